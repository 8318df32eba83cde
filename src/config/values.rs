//! Sizes and addresses, as people type them.

use std::net::Ipv6Addr;
use std::time::Duration;

use bytesize::ByteSize;

use crate::link::Transport;

pub(crate) const MIN_TIMEOUT: Duration = Duration::from_millis(100);
pub(crate) const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// `5MB`, `5 MiB`, `1.5g` or `4096`. A rate may end in `/s`.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let text = text.strip_suffix("/s").unwrap_or(text);
    if text.ends_with('b') && text.contains(char::is_uppercase) {
        return Err("a small b means bits; give bytes, such as 12.5MB for 100Mb".to_owned());
    }
    match text.parse::<ByteSize>() {
        Ok(size) if size.0 > 0 => Ok(size.0),
        _ => Err("expected a number of bytes above zero, such as 500k, 5MB or 5 MiB".to_owned()),
    }
}

/// `HOST:PORT`, with an IPv6 address in brackets. The name is resolved when it is used.
pub(crate) fn host_and_port(text: &str) -> Result<String, String> {
    let is_host = |host: &str| match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'))
    {
        Some(inner) => inner.split('%').next().is_some_and(|ip| ip.parse::<Ipv6Addr>().is_ok()),
        None => {
            host == "*"
                || !host.is_empty()
                    && host.chars().all(|c| c.is_alphanumeric() || "-._".contains(c))
        }
    };
    match text.trim().rsplit_once(':') {
        Some((host, port)) if is_host(host) && port.parse::<u16>().is_ok() => {
            Ok(text.trim().to_owned())
        }
        _ => Err(
            "expected HOST:PORT, such as example.org:4400, 192.0.2.1:4400 or [2001:db8::1]:4400"
                .to_owned(),
        ),
    }
}

/// As `host_and_port`, with `tcp://` before it for TLS over TCP.
pub(crate) fn link_address(text: &str) -> Result<String, String> {
    let (transport, place) = Transport::of(text.trim());
    match host_and_port(place) {
        Ok(place) => Ok(transport.address(place)),
        Err(_) if place.contains("://") => {
            Err("expected HOST:PORT for QUIC, or tcp://HOST:PORT for TLS over TCP".to_owned())
        }
        Err(expected) => Err(expected),
    }
}
