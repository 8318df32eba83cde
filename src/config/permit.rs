//! Where a tunnel connects or listens, and whether it may. Names are compared, never resolved.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use super::values::{BadValue, host_and_port};

const UDP: &str = "udp:";

/// `[udp:]HOST:PORT`, in one spelling for each address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Target {
    pub is_udp: bool,
    host: String,
    port: u16,
}

/// A target whose host or port may be `*`, for any.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Permit {
    is_udp: bool,
    host: Option<String>,
    port: Option<u16>,
}

/// `[BIND:]PORT`: where a tunnel listens. The host `*` is every address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Local {
    pub host: String,
    pub port: u16,
}

/// A place to listen, whose port may be `*`. Its host `*` allows any, and `localhost` any name of loopback.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LocalPermit {
    host: String,
    port: Option<u16>,
}

impl FromStr for Local {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let (host, port) = text.trim().rsplit_once(':').unwrap_or(("localhost", text.trim()));
        let host = if host.is_empty() { "*" } else { host };
        let port = host_and_port(&format!("{host}:{port}")).ok().and_then(|_| port.parse().ok());
        Ok(Self { host: plain_host(host), port: port.ok_or(BadValue::Local)? })
    }
}

impl fmt::Display for Local {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl FromStr for LocalPermit {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let any_port =
            text.trim().strip_suffix('*').filter(|it| it.is_empty() || it.ends_with(':'));
        let Local { host, port } =
            any_port.map_or(text.to_owned(), |it| format!("{it}0")).parse()?;
        Ok(Self { host, port: any_port.is_none().then_some(port) })
    }
}

impl LocalPermit {
    pub fn allows(&self, place: &Local) -> bool {
        let is_loopback = matches!(&*place.host, "127.0.0.1" | "[::1]");
        (self.host == "*" || self.host == place.host || self.host == "localhost" && is_loopback)
            && self.port.is_none_or(|port| port == place.port)
    }
}

fn plain_host(host: &str) -> String {
    match host.trim_matches(['[', ']']).parse::<IpAddr>().map(|ip| ip.to_canonical()) {
        Ok(IpAddr::V4(ip)) => ip.to_string(),
        Ok(IpAddr::V6(ip)) => format!("[{ip}]"),
        Err(_) => host.to_ascii_lowercase(),
    }
}

impl FromStr for Permit {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        // With only a port after it, "udp" is a host.
        let for_udp = text.trim().strip_prefix(UDP).filter(|rest| rest.contains(':'));
        let text = for_udp.unwrap_or(text);
        // ssh's `[%h]:%p` puts any host in brackets.
        let text = match text.trim().strip_prefix('[').and_then(|rest| rest.split_once("]:")) {
            Some((host, port)) if !host.contains([':', '[']) => &format!("{host}:{port}"),
            _ => text,
        };
        let any_port = text.trim().strip_suffix(":*");
        let checked = host_and_port(&any_port.map_or(text.to_owned(), |host| format!("{host}:1")))?;
        let (host, port) = checked.rsplit_once(':').unwrap_or_default();
        let port = port.parse().ok().filter(|&port| port > 0).ok_or(BadValue::PortZero)?;
        Ok(Self {
            is_udp: for_udp.is_some(),
            host: (host != "*").then(|| plain_host(host)),
            port: any_port.is_none().then_some(port),
        })
    }
}

impl FromStr for Target {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        match text.parse()? {
            Permit { is_udp, host: Some(host), port: Some(port) } => {
                Ok(Self { is_udp, host, port })
            }
            _ => Err(BadValue::Wildcard),
        }
    }
}

impl Permit {
    pub fn names_a_host(&self) -> bool {
        self.host.is_some()
    }

    pub fn allows(&self, target: &Target) -> bool {
        self.is_udp == target.is_udp
            && self.host.as_ref().is_none_or(|host| *host == target.host)
            && self.port.is_none_or(|port| port == target.port)
    }
}

impl Target {
    /// The target at which a receiver sends back what comes, for drills. No real host can have its name.
    pub fn echo(is_udp: bool) -> Self {
        Self { is_udp, .."echo.invalid:7".parse().expect("the name is valid") }
    }

    /// `HOST:PORT`.
    pub fn address(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.is_udp { UDP } else { "" }, self.address())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_permit_to_listen_is_for_loopback_unless_it_says_more() {
        for (permit, place, is_allowed) in [
            ("8080", "8080", true),
            ("8080", "[0::1]:8080", true),
            ("8080", "*:8080", false),
            ("8080", ":8080", false),
            ("8080", "0.0.0.0:8080", false),
            ("8080", "0", false),
            ("*", "0", true),
            ("*", "192.0.2.1:1", false),
            ("*:8080", "192.0.2.1:8080", true),
            ("*:8080", "8081", false),
            ("192.0.2.1:*", "192.0.2.1:1", true),
            ("192.0.2.1:*", "*:1", false),
        ] {
            let allows = permit.parse::<LocalPermit>().unwrap().allows(&place.parse().unwrap());
            assert_eq!(allows, is_allowed, "{permit} {place}");
        }
        for bad in ["", "x", "8*", "70000", "a b:1", "::1:80", "udp:a:1"] {
            assert!(bad.parse::<LocalPermit>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_permit_allows_only_other_spellings_of_what_it_names() {
        for (permit, target, is_allowed) in [
            ("db.example:5432", "DB.Example:5432", true),
            ("[::1]:22", "[0:0::1]:22", true),
            ("db.example:22", "[db.example]:22", true),
            ("[127.0.0.1]:*", "127.0.0.1:22", true),
            ("127.0.0.1:22", "[::ffff:127.0.0.1]:022", true),
            ("db.example:*", "db.example:1", true),
            ("*:22", "a.example:22", true),
            ("udp:*:53", "udp:[::1]:53", true),
            ("*:53", "udp:53", true),
            ("*:*", "udp:a.example:53", false),
            ("udp:*:*", "a.example:53", false),
            ("*:22", "a.example:23", false),
            ("db.example:*", "db.example.org:1", false),
            ("127.0.0.1:22", "localhost:22", false),
            ("127.0.0.1:22", "127.0.0.1:220", false),
            ("127.0.0.1:22", "127.1:22", false),
        ] {
            let allows = permit.parse::<Permit>().unwrap().allows(&target.parse().unwrap());
            assert_eq!(allows, is_allowed, "{permit} {target}");
        }
        for bad in ["*:22", "a:*", "a:0", "a", "a b:1", "a\n:1", ":1", "", "[]:1", "[*]:1"] {
            assert!(bad.parse::<Target>().is_err(), "{bad}");
        }
    }
}
