//! Gives the readers of labels, keys and URLs whatever a back end or a user may write.

use super::Location;
use super::label::Label;
use super::layout::{Mark, Segment, notice_key, parse_notice_key};
use super::record::Record;
use crate::store::Keys;

pub(in crate::store) fn backends(keys: &Keys, input: &[u8]) {
    let (_label, text) = (Label::parse(Some(input)), String::from_utf8_lossy(input));
    let _ = text.parse::<Location>();
    assert!(Record::parse(keys, &text).is_none_or(|it| it.key(keys) == text));
    assert!(Mark::parse(keys, &text).is_none_or(|it| it.key(keys) == text));
    assert!(parse_notice_key(keys, &text).is_none_or(|it| notice_key(keys, it) == text));
    assert!(Segment::parse(keys, &text).is_none_or(|it| it.key(keys) == text));
}
