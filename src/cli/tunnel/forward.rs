//! The value of `-L` and `-R`: where to listen, and the one target that connections or datagrams go to.

use std::net::IpAddr;
use std::str::FromStr;

use crate::cli::values;
use crate::config::{Local, Target};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Forward {
    pub place: Local,
    /// Where a multicast group is joined.
    pub interface: Option<String>,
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
        let place = format!("{host}:{port}").parse().map_err(|_| EXPECTED)?;
        Ok(Self { place, interface, target: target.parse()? })
    }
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
                place: Local { host: host.into(), port },
                interface: None,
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
            assert_eq!((&*forward.place.host, forward.interface.as_deref()), (host, Some("eth1")));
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
