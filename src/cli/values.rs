//! Parsers for the kinds of value that only flags have, as people type them.

use crate::code::Ratio;
pub(crate) use crate::config::values::{
    BadValue, duration, host_and_port, retention, show_retention, size, timeout,
};
use crate::transfer::socket::SocketAddress;

/// Parses a share such as `0.25`, `25%` or `1/4`. Digits past the ninth decimal place are dropped,
/// which only asks for less loss.
pub(crate) fn share(text: &str) -> Result<Ratio, BadValue> {
    let decimal = |number: &str, places: usize| {
        let (whole, fraction) = number.trim().split_once('.').unwrap_or((number.trim(), ""));
        let digits = [whole, fraction].concat();
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        Ratio::new(format!("{whole}{fraction:0<places$.places$}").parse().ok()?, 1_000_000_000)
    };
    let ratio = match (text.split_once('/'), text.trim().strip_suffix('%')) {
        (Some((part, whole)), _) => part
            .trim()
            .parse()
            .ok()
            .zip(whole.trim().parse().ok())
            .and_then(|(p, w)| Ratio::new(p, w)),
        (None, Some(percent)) => decimal(percent, 7),
        (None, None) => decimal(text, 9),
    };
    ratio
        .filter(|r| *r <= Ratio::ONE)
        .ok_or(BadValue::Expected("expected a share from 0 to 1, such as 0.25, 25% or 1/4"))
}

/// As `host_and_port`, where a bare port means loopback.
pub(crate) fn local_address(text: &str) -> Result<String, BadValue> {
    match text.trim().trim_start_matches(':').parse::<u16>() {
        Ok(port) => Ok(format!("127.0.0.1:{port}")),
        Err(_) => Ok(host_and_port(text)?.replace('*', "[::]")),
    }
}

/// As `local_address`, or the path of a Unix socket, which has a slash or starts with `unix:`.
pub(crate) fn socket_address(text: &str) -> Result<SocketAddress, BadValue> {
    match text.strip_prefix("unix:").or(text.contains('/').then_some(text)) {
        Some(path) => Ok(SocketAddress::Unix(path.into())),
        None => local_address(text).map(SocketAddress::Tcp).map_err(|_| {
            BadValue::Expected(
                "expected HOST:PORT, such as 192.0.2.1:4400, or a path such as ./vpec.sock",
            )
        }),
    }
}

/// Parses a rate into bytes a second. Links are sold in bits, so rates in bits are taken too.
pub(crate) fn link_rate(text: &str) -> Result<u64, BadValue> {
    /// Below this a block takes so long that a drill would count it as hung.
    const MIN_BYTES_PER_SECOND: u64 = 12_500;
    let text = &text.replace("Bps", "B/s");
    let lower = text.trim().to_lowercase();
    let in_bits = ["bit/s", "bit", "bps"].iter().find_map(|unit| lower.strip_suffix(unit));
    let bytes = in_bits.map_or_else(|| size(text), |bits| Ok(size(bits)? / 8));
    let expected = "expected a rate of at least 100kbit, such as 20Mbit or 2.5MB";
    bytes.ok().filter(|&bytes| bytes >= MIN_BYTES_PER_SECOND).ok_or(BadValue::Expected(expected))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn sizes() {
        for (text, bytes) in [
            ("5MB", 5_000_000),
            ("5 MiB", 5 << 20),
            ("1.5k", 1500),
            (" 7 ", 7),
            ("2mb/s", 2_000_000),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        assert!(
            ["0", "-1", "fast", "", "5 Mbit", "100Mb/s", "1 Gib"]
                .iter()
                .all(|text| size(text).is_err())
        );
    }

    #[test]
    fn a_link_rate_is_in_bytes_only_with_a_capital() {
        let rates = ["8Mbps", "8Mbit", "1MBps", "1MB/s"].map(|text| link_rate(text).unwrap());
        assert_eq!(rates, [1_000_000; 4]);
    }

    #[test]
    fn a_retention_is_shown_as_it_was_given() {
        for text in ["0s", "12h", "365d", "2years"] {
            assert_eq!(show_retention(retention(text).unwrap()), text);
        }
    }

    #[test]
    fn durations() {
        for (text, ms) in [
            ("90s", 90_000),
            ("2m", 120_000),
            ("1m 30s", 90_000),
            ("2.5", 2500),
            ("1.5s", 1500),
            ("2 min", 120_000),
        ] {
            assert_eq!(timeout(text), Ok(Duration::from_millis(ms)), "{text}");
        }
        assert!(
            ["0", "-1", "soon", "inf", "nan", "1e18", "5000 years"]
                .iter()
                .all(|text| timeout(text).is_err())
        );
    }

    #[test]
    fn shares() {
        for text in ["0.25", "25%", "1/4", " 25.0 % ", ".25", "2 / 8", "0.2500000009"] {
            assert_eq!(share(text).ok(), Ratio::new(1, 4), "{text}");
        }
        assert_eq!((share("0"), share("100%")), (Ok(Ratio::ZERO), Ok(Ratio::ONE)));
        assert!(
            ["25", "1/0", "-0.1", "101%", "0,25", "", ".", "%", "0.2x"]
                .iter()
                .all(|text| share(text).is_err())
        );
    }

    #[test]
    fn addresses() {
        assert!(
            ["a.example:1", "[::1]:4400", "*:4400"].iter().all(|text| host_and_port(text).is_ok())
        );
        assert!(
            ["host", "::1:4400", "h:70000", ":1", "a\"b:1"]
                .iter()
                .all(|text| host_and_port(text).is_err())
        );
        assert_eq!(local_address("9100").unwrap(), "127.0.0.1:9100");
    }
}
