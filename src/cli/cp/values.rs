//! The values of flags, as rsync reads them.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::cli::values;
use crate::config::values::{BadValue, MAX_TIMEOUT};

/// The owner and the group of `--chown`.
#[derive(Clone, Default)]
pub(super) struct Ownership {
    pub owner: Option<Vec<u8>>,
    pub group: Option<Vec<u8>>,
}

pub(super) fn ownership(text: &str) -> Result<Ownership, BadValue> {
    let (owner, group) = text.split_once(':').unwrap_or((text, ""));
    match [owner, group].map(|name| (!name.is_empty()).then(|| name.into())) {
        [None, None] => Err(BadValue::Expected("write USER, USER:GROUP or :GROUP")),
        [owner, group] => Ok(Ownership { owner, group }),
    }
}

/// As in rsync, a number below 0 is 0.
pub(super) fn most(text: &str) -> Result<u64, BadValue> {
    text.parse::<i64>()
        .map(|it| it.max(0).unsigned_abs())
        .map_err(|_| BadValue::Expected("write a whole number"))
}

/// As in rsync, 0 is no time-out.
pub(super) fn patience(text: &str) -> Result<Duration, BadValue> {
    if text.trim() == "0" { Ok(MAX_TIMEOUT) } else { values::timeout(text) }
}

pub(super) fn ports(text: &str) -> Result<RangeInclusive<u16>, BadValue> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.parse(), last.parse()) {
        (Ok(first @ 1..), Ok(last)) if first <= last => Ok(first..=last),
        _ => {
            Err(BadValue::Expected("write a port, or the first and the last, such as 60000-60010"))
        }
    }
}

pub(super) fn bandwidth(text: &str) -> Result<u64, BadValue> {
    let rate = rsync_size(text, "k").map(|it| it.ceil() as u64);
    rate.ok_or(BadValue::Expected("write KiB a second, or a size such as 500K, 1.5M or 2MB"))
}

/// A size may end in `+1` or `-1`, for a byte more or less.
pub(super) fn file_size(text: &str) -> Result<u64, BadValue> {
    let (text, offset) = match text.split_at_checked(text.len().saturating_sub(2)) {
        Some((size, "+1")) => (size, 1),
        Some((size, "-1")) => (size, -1),
        _ => (text, 0),
    };
    let size = rsync_size(text, "b").and_then(|it| (it as u64).checked_add_signed(offset));
    size.ok_or(BadValue::Expected("write bytes, or a size such as 500K, 1.5G or 2MB"))
}

/// K, M and G are powers of 1,024, and KB, MB and GB of 1,000. A bare number has the `usual` unit.
fn rsync_size(text: &str, usual: &str) -> Option<f64> {
    let text = text.to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = if unit.is_empty() { usual } else { unit };
    let power = unit.chars().next().and_then(|letter| "bkmgt".find(letter));
    match (number.parse::<f64>(), power, unit.get(1..)) {
        (Ok(number @ 0.0..), Some(power), Some(end @ ("" | "ib" | "b"))) => {
            let base: f64 = if end == "b" { 1000.0 } else { 1024.0 };
            Some(number * base.powi(power as i32))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_may_be_a_byte_off() {
        assert_eq!(
            ["7", "1.5k", "1KB-1", "1m+1"].map(|it| file_size(it).unwrap()),
            [7, 1536, 999, 1_048_577]
        );
    }

    #[test]
    fn a_rate_has_rsyncs_units() {
        let rates =
            ["0", "100", "1.5m", "2MB", "1KiB", "700b"].map(|text| bandwidth(text).unwrap());
        assert_eq!(rates, [0, 102_400, 1_572_864, 2_000_000, 1024, 700]);
        assert!(["", "-1", "5x", "1mbit", "é"].iter().all(|text| bandwidth(text).is_err()));
    }
}
