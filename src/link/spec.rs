//! Where a link goes, as whom, and with what settings.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use serde::Deserialize;
use socket2::{Domain, Socket, Type};

use super::keys::PublicKey;
use crate::sys::{bind_to_interface, uplink_of};
use crate::wire::Secret;

/// A dead path looks like loss, so only silence reveals it. A link is dead once what it has sent has had no answer
/// for this long, and on a long path a few round trips longer. Redialling is cheap.
pub(super) const SILENCE: Duration = Duration::from_secs(4);
/// How often a link checks for that silence, and a busy link shows that it is alive.
pub(super) const BUSY_KEEP_ALIVE: Duration = Duration::from_millis(500);
/// An idle link may be metered, so it shows that it is alive only if no session has for this long. It is dead if
/// nothing at all comes for `IDLE_TIMEOUT`.
pub(super) const IDLE_KEEP_ALIVE: Duration = Duration::from_secs(11);
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// Long enough for any round trip on Earth. After this time, the retries are so far apart that a new
/// attempt finds a path that has come back sooner.
pub(super) const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
/// What a peer without a key can make a listener hold: this many handshakes, for this long.
pub(super) const MAX_HANDSHAKES: usize = 64;
pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The most sessions that one link carries at once.
pub(super) const MAX_STREAMS: u32 = 256;

/// What a link is for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Service {
    Transfer,
    /// A transfer, at a hop that passes it on.
    Relay,
    /// A transfer, at a receiver that has dialled a relay.
    Meeting,
    Store,
    /// A path of `cp`, where the end that dials may be the receiver. `sends` is about this end.
    Copy {
        sends: bool,
    },
    /// The ssh connection of `cp`, which cannot be made again without the user.
    Login,
}

impl Service {
    /// Whether the link stays open while there is nothing to do. Any other link is always treated as busy.
    pub(super) fn may_idle(self) -> bool {
        matches!(self, Self::Transfer | Self::Relay | Self::Meeting)
    }
}

/// A path's `use` setting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Usage {
    #[default]
    Always,
    /// Only while the other paths are full, or too few of them work.
    Overflow,
    /// Only while too few other paths work.
    Backup,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Transport {
    Udp,
    Tcp,
}

impl Transport {
    const TCP_SCHEME: &str = "tcp://";

    /// Splits `[tcp://]HOST:PORT`.
    pub fn of(address: &str) -> (Self, &str) {
        match address.strip_prefix(Self::TCP_SCHEME) {
            Some(rest) => (Self::Tcp, rest),
            None => (Self::Udp, address),
        }
    }

    /// The reverse of `of`.
    pub fn address(self, host_and_port: impl fmt::Display) -> String {
        format!("{}{host_and_port}", if self == Self::Tcp { Self::TCP_SCHEME } else { "" })
    }

    fn bind(self, address: SocketAddr, interface: Option<&str>) -> io::Result<Socket> {
        let kind = if self == Self::Tcp { Type::STREAM } else { Type::DGRAM };
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        if let Some(name) = interface {
            bind_to_interface(&socket, name)?;
        }
        // A restarted listener must not wait for its old connections to be forgotten.
        socket.set_reuse_address(self == Self::Tcp && address.port() != 0)?;
        socket.bind(&address.into())?;
        Ok(socket)
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Tcp { "TCP" } else { "UDP" })
    }
}

/// The `congestion` setting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Congestion {
    /// Keeps its pace through random loss.
    #[default]
    Adaptive,
    /// Another name for `Adaptive`, which stored configuration files may have.
    Bbr,
    /// Takes every loss for congestion, as TCP does.
    Cubic,
}

/// Settings for QUIC. The defaults suit most networks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tuning {
    pub socket_buffer: u64,
    pub congestion: Congestion,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { socket_buffer: 4 << 20, congestion: Congestion::default() }
    }
}

/// Whom to dial, as whom, and by which way out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DialSpec {
    /// `[tcp://]HOST:PORT`, or the command as people read it.
    pub address: String,
    /// A program and its arguments, to run in place of opening a socket.
    pub command: Vec<String>,
    pub key: Secret,
    pub peers: Vec<PublicKey>,
    pub local_address: Option<IpAddr>,
    pub interface: Option<String>,
    pub usage: Usage,
    pub tuning: Tuning,
}

impl DialSpec {
    pub fn new(address: String, key: Secret, peers: Vec<PublicKey>) -> Self {
        Self {
            address,
            command: Vec::new(),
            key,
            peers,
            local_address: None,
            interface: None,
            usage: Usage::Always,
            tuning: Tuning::default(),
        }
    }

    fn local_ip(&self, remote: SocketAddr) -> IpAddr {
        self.local_address.unwrap_or(match remote {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        })
    }

    /// A socket from which to reach `remote`.
    pub(super) fn bind_towards(&self, remote: SocketAddr) -> io::Result<Socket> {
        let transport = Transport::of(&self.address).0;
        let bind = |interface| transport.bind((self.local_ip(remote), 0).into(), interface);
        match bind(self.uplink(remote).as_deref()) {
            // Before Linux 5.7 only root may bind to an interface, and the user has asked only for an address.
            Err(error)
                if error.kind() == io::ErrorKind::PermissionDenied && self.interface.is_none() =>
            {
                bind(None)
            }
            outcome => outcome,
        }
    }

    /// The interface that the path must leave by, if it names one or the address of one.
    pub(super) fn uplink(&self, remote: SocketAddr) -> Option<String> {
        self.interface.clone().or_else(|| uplink_of(self.local_address?, remote.ip()))
    }

    /// The interface or the local address from which `remote` is reached, for messages.
    pub(super) fn way_out(&self, remote: SocketAddr) -> String {
        self.interface.clone().unwrap_or(self.local_ip(remote).to_string())
    }
}

/// Where to listen, as whom, and for whom.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ListenSpec {
    /// `[tcp://]HOST:PORT`. The host `*` is every address, of IPv4 and IPv6.
    pub address: String,
    pub key: Secret,
    pub peers: Vec<PublicKey>,
    /// At a relay that the receiver dials, the receiver's keys. This end opens the streams of their links.
    pub receivers: Vec<PublicKey>,
    /// The receiver is not there to say who its senders are, so an unknown key is asked to come back later.
    pub awaits_receiver: bool,
    pub tuning: Tuning,
}

impl ListenSpec {
    pub fn new(address: String, key: Secret, peers: Vec<PublicKey>) -> Self {
        let (receivers, awaits_receiver, tuning) = Default::default();
        Self { address, key, peers, receivers, awaits_receiver, tuning }
    }

    pub(super) fn pins(&self, key: &PublicKey) -> bool {
        self.peers.contains(key) || self.receivers.contains(key)
    }

    /// Binds the first address that this host has. IPv4 goes first, since more peers can reach it.
    pub(super) fn bind(&self) -> io::Result<Socket> {
        let (transport, address) = Transport::of(&self.address);
        let addresses = match address.strip_prefix("*:").map(str::parse::<u16>) {
            Some(Ok(port)) => {
                vec![(Ipv6Addr::UNSPECIFIED, port).into(), (Ipv4Addr::UNSPECIFIED, port).into()]
            }
            _ => {
                let mut resolved: Vec<SocketAddr> = address.to_socket_addrs()?.collect();
                resolved.sort_by_key(SocketAddr::is_ipv6);
                resolved
            }
        };
        let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
        for address in addresses {
            outcome = transport.bind(address, None);
            if !outcome.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::AddrInUse) {
                break;
            }
        }
        outcome
    }
}
