//! Sizes, durations and addresses, as people type them.

use std::net::Ipv6Addr;
use std::time::Duration;

use bytesize::ByteSize;

use crate::link::Transport;

pub(crate) const MIN_TIMEOUT: Duration = Duration::from_millis(100);
pub(crate) const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// What is wrong with a value. The caller that shows this error names the value, and where it stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BadValue {
    #[error("a small b means bits; give bytes, such as 12.5MB for 100Mb")]
    Bits,
    #[error("expected a number of bytes above zero, such as 500k, 5MB or 5 MiB")]
    Size,
    #[error("expected a duration of up to a year, such as 90s or 2m")]
    Duration,
    #[error("expected a duration, such as 12h, 30d or 2y")]
    Retention,
    #[error("a time-out must be at least 100ms")]
    ShortTimeout,
    #[error("expected HOST:PORT, such as example.org:4400, 192.0.2.1:4400 or [2001:db8::1]:4400")]
    Address,
    #[error("expected HOST:PORT for QUIC, or tcp://HOST:PORT for TLS over TCP")]
    Scheme,
    #[error(
        "expected [BIND:]PORT, such as 8080 or 192.0.2.1:8080, with an IPv6 address in brackets"
    )]
    Local,
    #[error("a port cannot be 0")]
    PortZero,
    #[error("a target needs one host and one port, and * is neither")]
    Wildcard,
    /// What was expected, for a kind of value that only one flag takes.
    #[error("{0}")]
    Expected(&'static str),
}

pub(crate) const DAY: u64 = 24 * 3600;

/// `90s`, `2m`, `1h 30m`, `250ms`, or a bare number of seconds.
fn any_duration(text: &str) -> Option<Duration> {
    let text = text.trim();
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.or_else(|| humantime::parse_duration(text).ok())
}

pub(crate) fn duration(text: &str) -> Result<Duration, BadValue> {
    any_duration(text).filter(|d| *d <= MAX_TIMEOUT).ok_or(BadValue::Duration)
}

/// How long something is kept, which may be years.
pub(crate) fn retention(text: &str) -> Result<Duration, BadValue> {
    any_duration(text).ok_or(BadValue::Retention)
}

/// Whole days stay days, where `humantime` would make months of 30.44 days of them.
pub(crate) fn show_retention(time: Duration) -> String {
    match time.as_secs() / DAY {
        days @ 1.. if time == Duration::from_secs(days * DAY) => format!("{days}d"),
        _ => humantime::format_duration(time).to_string(),
    }
}

pub(crate) fn timeout(text: &str) -> Result<Duration, BadValue> {
    Some(duration(text)?).filter(|d| *d >= MIN_TIMEOUT).ok_or(BadValue::ShortTimeout)
}

/// `5MB`, `5 MiB`, `1.5g` or `4096`. A rate may end in `/s`.
pub(crate) fn size(text: &str) -> Result<u64, BadValue> {
    let text = text.trim();
    let text = text.strip_suffix("/s").unwrap_or(text);
    if text.ends_with('b') && text.contains(char::is_uppercase) {
        return Err(BadValue::Bits);
    }
    match text.parse::<ByteSize>() {
        Ok(size) if size.0 > 0 => Ok(size.0),
        _ => Err(BadValue::Size),
    }
}

/// `HOST:PORT`, with an IPv6 address in brackets. The name is resolved when it is used.
pub(crate) fn host_and_port(text: &str) -> Result<String, BadValue> {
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
        _ => Err(BadValue::Address),
    }
}

/// As `host_and_port`, with `tcp://` before it for TLS over TCP.
pub(crate) fn link_address(text: &str) -> Result<String, BadValue> {
    let (transport, place) = Transport::of(text.trim());
    match host_and_port(place) {
        Ok(place) => Ok(transport.address(place)),
        Err(_) if place.contains("://") => Err(BadValue::Scheme),
        Err(expected) => Err(expected),
    }
}
