//! What the user's ssh configuration says of a host.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::sys::opened_by;
use crate::sys::sockets::{Connection, connections, is_loopback_host};

#[derive(Default)]
pub(super) struct Settings {
    /// What `ssh -G` prints.
    lines: String,
    has_proxied_master: bool,
}

/// How ssh gets to the far host. A copy's data must leave in the same way.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Way {
    Straight {
        local_address: Option<IpAddr>,
        interface: Option<String>,
    },
    /// Through a proxy or a jump host, or from an address that is known only by name.
    OnlySsh,
    /// The command is not OpenSSH, and cannot be asked.
    Unknown,
}

impl Settings {
    pub fn from_lines(lines: &str) -> Self {
        Self { lines: lines.to_owned(), has_proxied_master: false }
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.lines.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
    }

    /// The host that ssh really connects to.
    pub fn host(&self) -> Option<&str> {
        self.get("hostname")
    }

    pub fn port(&self) -> Option<u16> {
        self.get("port")?.parse().ok()
    }

    pub fn is_proxied(&self) -> bool {
        self.has_proxied_master || self.get("proxyjump").or(self.get("proxycommand")).is_some()
    }

    pub fn way(&self) -> Way {
        let any_of_family = match self.get("addressfamily") {
            Some("inet") => Some(Ipv4Addr::UNSPECIFIED.into()),
            Some("inet6") => Some(Ipv6Addr::UNSPECIFIED.into()),
            _ => None,
        };
        match self.get("bindaddress").map(str::parse).transpose() {
            _ if self.host().is_none() => Way::Unknown,
            Ok(address) if !self.is_proxied() => Way::Straight {
                local_address: address.or(any_of_family),
                interface: self.get("bindinterface").map(str::to_owned),
            },
            _ => Way::OnlySsh,
        }
    }

    pub fn may_use_master(&self) -> bool {
        self.get("controlpath").is_some()
    }

    /// A running master keeps the way that it was started with. Unless the master has its own connection
    /// to the host's port, something lies between, whatever the configuration says.
    pub fn follow_master(&mut self, pid: u32) {
        let own = opened_by(pid);
        let is_straight = |it: &Connection| {
            self.get("port") == Some(&it.remote.port().to_string())
                && (!it.remote.ip().is_loopback() || self.host().is_some_and(is_loopback_host))
                && own.contains(&format!("socket:[{}]", it.inode).into())
        };
        self.has_proxied_master = !connections().iter().any(is_straight);
    }

    /// Whether this ssh may become the master of the user's later connections, and stay in the foreground.
    pub fn may_become_master(&self) -> bool {
        self.may_use_master()
            && self.get("controlmaster").is_some_and(|it| it != "false")
            && self.get("controlpersist") == Some("no")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_way_follows_what_ssh_prints() {
        let way = |lines: &str| Settings::from_lines(&format!("hostname far\n{lines}")).way();
        let straight = |address: &str, interface: Option<&str>| Way::Straight {
            local_address: address.parse().ok(),
            interface: interface.map(Into::into),
        };
        assert_eq!(way("addressfamily any\nproxyusefdpass no"), straight("", None));
        assert_eq!(way("addressfamily inet6"), straight("::", None));
        assert_eq!(way("addressfamily inet\nbindaddress 192.0.2.7"), straight("192.0.2.7", None));
        assert_eq!(way("bindinterface wwan0"), straight("", Some("wwan0")));
        for lines in ["proxyjump gate", "proxycommand nc %h %p", "bindaddress near.example.org"] {
            assert_eq!(way(lines), Way::OnlySsh, "{lines}");
        }
        assert_eq!(Settings::default().way(), Way::Unknown);
    }
}
