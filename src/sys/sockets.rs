//! The TCP connections of this network namespace, as `/proc` lists them.

use std::net::{IpAddr, SocketAddr};

pub(crate) struct Connection {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub user: u32,
    pub inode: u64,
}

/// The TCP connections that are established. The table is no snapshot, so a busy machine's may leave one out.
pub(crate) fn connections() -> Vec<Connection> {
    let tables = ["tcp", "tcp6"]
        .map(|it| std::fs::read_to_string(format!("/proc/net/{it}")).unwrap_or_default());
    tables.iter().flat_map(|table| table.lines()).filter_map(parse).collect()
}

/// The user whose program on this machine has connected from `peer` to `ours`.
pub(crate) fn user_behind(peer: SocketAddr, ours: SocketAddr) -> Option<u32> {
    let [peer, ours] = [peer, ours].map(|it| SocketAddr::new(it.ip().to_canonical(), it.port()));
    let look = |_| connections().into_iter().find(|it| it.local == peer && it.remote == ours);
    (0..3).find_map(look).map(|it| it.user)
}

fn parse(line: &str) -> Option<Connection> {
    let [_, local, remote, "01", _, _, _, user, _, inode, ..] =
        line.split_whitespace().collect::<Vec<_>>()[..]
    else {
        return None;
    };
    Some(Connection {
        local: address(local)?,
        remote: address(remote)?,
        user: user.parse().ok()?,
        inode: inode.parse().ok()?,
    })
}

/// An address is printed as words of four bytes, each in the machine's own order.
fn address(text: &str) -> Option<SocketAddr> {
    let (host, port) = text.split_once(':')?;
    let words = hex::decode(host).ok()?;
    let bytes: Vec<u8> =
        words.as_chunks().0.iter().flat_map(|it| u32::from_be_bytes(*it).to_ne_bytes()).collect();
    let host = <[u8; 4]>::try_from(&bytes[..])
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from));
    Some(SocketAddr::new(host.ok()?.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

/// Whether a name or an address stands for this host, without looking it up.
pub(crate) fn is_loopback_host(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host.rsplit('.').next() == Some("localhost") || address.is_ok_and(|it| it.is_loopback())
}
