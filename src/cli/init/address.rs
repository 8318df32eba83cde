//! Where a receiver or a relay is dialled, as `init` and `invite` take it.

use std::fmt;

use crate::cli::values::{self, BadValue};
use crate::link::{DialSpec, PublicKey, Transport};
use crate::wire::Secret;

const EXPECTED: BadValue = BadValue::Expected(
    "expected HOST:PORT, such as example.org:4400 or [2001:db8::1]:4400, with tcp:// before it for TCP, and \
     %INTERFACE after it to choose the uplink",
);

#[derive(Clone, PartialEq, Eq)]
pub(in crate::cli) struct Address {
    pub transport: Transport,
    pub host: String,
    pub port: u16,
    /// The uplink by which the hop before leaves.
    pub interface: Option<String>,
}

impl Address {
    pub fn parse(text: &str) -> Result<Self, BadValue> {
        let (transport, place) = Transport::of(text.trim());
        let (place, interface) =
            match place.rsplit_once('%').filter(|(_, name)| !name.contains(']')) {
                Some((place, name)) => (place, Some(name.to_owned())),
                None => (place, None),
            };
        let is_name = |name: &String| {
            !name.is_empty() && !name.contains(|c: char| c.is_whitespace() || "/:".contains(c))
        };
        let checked = values::host_and_port(place)
            .ok()
            .filter(|_| interface.iter().all(is_name))
            .ok_or(EXPECTED)?;
        let (host, port) = checked.rsplit_once(':').unwrap_or_default();
        Ok(Self {
            transport,
            host: host.to_owned(),
            port: port.parse().unwrap_or_default(),
            interface,
        })
    }

    pub(super) fn loopback(port: u16) -> Self {
        Self { transport: Transport::Udp, host: "127.0.0.1".to_owned(), port, interface: None }
    }

    pub fn can_be_dialled(&self) -> bool {
        self.host != "*" && self.port != 0
    }

    /// The address to listen on. A host behind NAT does not have its public address, so it listens on all its
    /// addresses, unless this one is loopback or one of `neighbours` has the same port on another address.
    /// TCP and UDP each have their own ports.
    pub(super) fn to_listen_on(&self, neighbours: &[Self]) -> Self {
        let is_loopback = crate::sys::sockets::is_loopback_host(&self.host);
        let shares_port = neighbours.iter().any(|other| {
            !other.host.eq_ignore_ascii_case(&self.host)
                && (other.transport, other.port) == (self.transport, self.port)
        });
        let host = if is_loopback || shares_port { &self.host } else { "*" };
        Self { host: host.to_owned(), interface: None, ..*self }
    }

    /// The lines of a table that dials this address. `key` is the value of its `key`.
    pub fn hop(&self, key: &str, peers: &[PublicKey]) -> String {
        let interface = self
            .interface
            .iter()
            .map(|name| format!("interface = {}\n", toml::Value::from(&**name)));
        format!(
            "address = \"{self}\"\n{}key = \"{key}\"\npeer = {}\n",
            String::from_iter(interface),
            one_or_more(peers)
        )
    }

    /// A way to dial this address that is good only for comparing.
    pub fn route(&self) -> DialSpec {
        let spec = DialSpec::new(self.to_string(), Secret::from([0; 32]), Vec::new());
        DialSpec { interface: self.interface.clone(), ..spec }
    }
}

pub(in crate::cli) fn one_or_more(keys: &[PublicKey]) -> toml::Value {
    match keys {
        [key] => key.to_string().into(),
        _ => Vec::from_iter(keys.iter().map(PublicKey::to_string)).into(),
    }
}

/// Leaves out the interface.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.transport.address(format_args!("{}:{}", self.host, self.port)))
    }
}
