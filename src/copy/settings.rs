//! What the user's ssh configuration says of a host.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The lines that `ssh -G` prints.
pub(super) struct Settings(pub String);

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
    fn get(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
    }

    /// The host that ssh really connects to.
    pub fn host(&self) -> Option<&str> {
        self.get("hostname")
    }

    pub fn way(&self) -> Way {
        let is_proxied = self.get("proxyjump").or(self.get("proxycommand")).is_some();
        let any_of_family = match self.get("addressfamily") {
            Some("inet") => Some(Ipv4Addr::UNSPECIFIED.into()),
            Some("inet6") => Some(Ipv6Addr::UNSPECIFIED.into()),
            _ => None,
        };
        match self.get("bindaddress").map(str::parse).transpose() {
            _ if self.host().is_none() => Way::Unknown,
            Ok(address) if !is_proxied => Way::Straight {
                local_address: address.or(any_of_family),
                interface: self.get("bindinterface").map(str::to_owned),
            },
            _ => Way::OnlySsh,
        }
    }

    /// Whether this ssh may become the master of the user's later connections, and stay in the foreground.
    pub fn may_become_master(&self) -> bool {
        self.get("controlpath").is_some()
            && self.get("controlmaster").is_some_and(|it| it != "false")
            && self.get("controlpersist") == Some("no")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_way_follows_what_ssh_prints() {
        let way = |lines: &str| Settings(format!("hostname far\n{lines}")).way();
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
        assert_eq!(Settings(String::new()).way(), Way::Unknown);
    }
}
