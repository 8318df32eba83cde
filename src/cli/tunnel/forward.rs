//! `tunnel -L`: a local port whose connections or datagrams go to one target.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, lookup_host};

use crate::cli::{Failure, values};
use crate::config::Target;
use crate::mux::Cause;
use crate::sync::Lock;
use crate::throttled_log::ThrottledLog;
use crate::tunnel::{Entrance, join_socket};

/// The length of the listening socket's queue, where connections beyond a session's limit wait.
const BACKLOG: u32 = 4096;
/// The pause after `accept` has failed, as it does when no descriptor is free.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Forward {
    /// A name, an address, or `*` for all.
    host: String,
    /// Where a multicast group is joined.
    pub interface: Option<String>,
    port: u16,
    pub target: Target,
}

impl FromStr for Forward {
    type Err = values::BadValue;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: values::BadValue = values::BadValue::Expected(
            "expected [udp:][BIND:]PORT:HOST:PORT, such as 8080:localhost:80, with \
                                an IPv6 address in brackets",
        );
        let mut is_in_brackets = false;
        let is_separator = |c: char| {
            is_in_brackets = c == '[' || is_in_brackets && c != ']';
            c == ':' && !is_in_brackets
        };
        let text = text.trim();
        let (kind, text) = text.strip_prefix("udp:").map_or(("", text), |rest| ("udp:", rest));
        let (host, port, target) = match text.split(is_separator).collect::<Vec<_>>()[..] {
            [port, to, to_port] => ("localhost", port, format!("{kind}{to}:{to_port}")),
            ["", port, to, to_port] => ("*", port, format!("{kind}{to}:{to_port}")),
            [host, port, to, to_port] => (host, port, format!("{kind}{to}:{to_port}")),
            _ => return Err(EXPECTED),
        };
        let is_group = |host: &str| {
            host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_multicast())
        };
        // An IPv6 address usually has its zone inside the brackets.
        let zoned = host.strip_suffix(']').and_then(|it| it.split_once('%'));
        let host = &match zoned.filter(|(group, _)| is_group(group)) {
            Some((group, zone)) => format!("{group}]%{zone}"),
            None => host.to_owned(),
        }[..];
        let (host, interface) = match host.rsplit_once('%').filter(|(group, _)| is_group(group)) {
            Some((group, name)) if !name.is_empty() && !name.ends_with(']') => {
                (group, Some(name.to_owned()))
            }
            _ => (host, None),
        };
        if is_group(host) && kind.is_empty() {
            return Err(values::BadValue::Expected(
                "a multicast group carries datagrams; start the forward with udp:",
            ));
        }
        values::host_and_port(&format!("{host}:{port}")).map_err(|_| EXPECTED)?;
        let port = port.parse().map_err(|_| EXPECTED)?;
        Ok(Self { host: host.to_owned(), interface, port, target: target.parse()? })
    }
}

impl Forward {
    /// Calls `listen` on every local address of `host`, and returns the first that was bound.
    /// `listen` returns the address that it bound, with its port.
    pub(super) async fn bind(
        &self,
        mut listen: impl FnMut(SocketAddr) -> io::Result<SocketAddr>,
    ) -> Result<SocketAddr, Failure> {
        let Self { host, port, .. } = self;
        let failed =
            |error| Failure::failed(format_args!("cannot listen on {host}:{port}: {error}"));
        let mut addresses: Vec<SocketAddr> = match host.as_str() {
            "*" => vec![(Ipv4Addr::UNSPECIFIED, 0).into(), (Ipv6Addr::UNSPECIFIED, 0).into()],
            "localhost" => vec![(Ipv4Addr::LOCALHOST, 0).into(), (Ipv6Addr::LOCALHOST, 0).into()],
            _ => lookup_host(format!("{host}:0")).await.map_err(failed)?.collect(),
        };
        addresses.sort();
        addresses.dedup();
        let mut first = None::<SocketAddr>;
        let mut failure = ErrorKind::AddrNotAvailable.into();
        for mut address in addresses {
            address.set_port(first.map_or(*port, |first| first.port()));
            match listen(address) {
                Ok(bound) => first = first.or(Some(bound)),
                // A port in use is fatal, or another program would get some of the connections that
                // are meant for us.
                Err(error) if error.kind() == ErrorKind::AddrInUse && *port != 0 => {
                    return Err(failed(error));
                }
                Err(error) if address.is_ipv4() || host.starts_with('[') => failure = error,
                Err(_) => {}
            }
        }
        first.ok_or_else(|| failed(failure))
    }

    pub(super) async fn serve(self, listener: TcpListener, entrance: Arc<Entrance>) {
        let failures = Arc::new(Mutex::new(ThrottledLog::default()));
        loop {
            let socket = match listener.accept().await {
                Ok((socket, _)) => socket,
                Err(error) => {
                    failures.locked().warn(format_args!("cannot accept a connection: {error}"));
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let counted = entrance.client.monitor.connection();
            let (tunnel, label) = (entrance.tunnel(), Bytes::from(self.target.to_string()));
            let Ok(mut stream) = tunnel.mux.open(label.clone()).await else { continue };
            let (failures, entrance) = (failures.clone(), entrance.clone());
            tokio::spawn(async move {
                // The session may have had little of its time-out left when this connection came.
                // Nothing has been read yet, so the connection can wait for the next session.
                if tunnel.established().await.is_err_and(|error| error.is_outage()) {
                    let Ok(next) = entrance.tunnel().mux.open(label).await else { return };
                    stream = next;
                }
                if let Err(why) = join_socket(socket, stream, counted).await
                    && matches!(why.cause, Cause::NotPermitted | Cause::Unreachable)
                {
                    failures.locked().warn(format_args!("a connection failed: {why}"));
                }
            });
        }
    }
}

pub(super) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    if address.is_ipv6() {
        SockRef::from(&socket).set_only_v6(true)?;
    }
    // Accepted connections inherit the linger time of zero, which `join_socket` needs.
    SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forward_is_written_as_in_ssh() {
        for (text, host, port, target) in [
            ("8080:db:80", "localhost", 8080, "db:80"),
            (":1:db:80", "*", 1, "db:80"),
            ("udp:53:db:53", "localhost", 53, "udp:db:53"),
            ("udp::53:[::1]:53", "*", 53, "udp:[::1]:53"),
            ("*:1:[::1]:80", "*", 1, "[::1]:80"),
            ("[::1]:0:[2001:db8::1]:80", "[::1]", 0, "[2001:db8::1]:80"),
        ] {
            let expected = Forward {
                host: host.into(),
                interface: None,
                port,
                target: target.parse().unwrap(),
            };
            assert_eq!(text.parse(), Ok(expected));
        }
        for (text, host) in [
            ("udp:239.1.1.1%eth1:1:db:1", "239.1.1.1"),
            ("udp:[ff02::fb]%eth1:1:db:1", "[ff02::fb]"),
            ("udp:[ff02::fb%eth1]:1:db:1", "[ff02::fb]"),
        ] {
            let forward: Forward = text.parse().unwrap();
            assert_eq!((&*forward.host, forward.interface.as_deref()), (host, Some("eth1")));
        }
        for bad in [
            "239.1.1.1:1:db:80",
            "8080",
            "db:80",
            "x:db:80",
            "70000:db:80",
            "1:db:0",
            "1:*:80",
            "1:::1:80",
        ] {
            assert!(bad.parse::<Forward>().is_err(), "{bad}");
        }
    }
}
