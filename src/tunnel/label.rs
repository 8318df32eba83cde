//! What a stream asks of the exit, as its label says it.
//!
//! A plain label is a target, and for datagrams also a latency. Every other starts with a byte that no text has.

use std::time::Duration;

use bytes::Bytes;

use crate::text::escape;

const NOT_TEXT: u8 = 0xff;
const CONFIRMED: u8 = b'C';
const LISTEN: u8 = b'L';
const ACCEPTED: u8 = b'A';

/// Names a connection that the exit has accepted. It is random, so no other sender can claim the connection.
pub(super) type Token = [u8; 16];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ask {
    Connect,
    /// As `Connect`, and the exit writes one byte of its own once it has connected.
    ConnectAndConfirm,
    /// Carry datagrams, within this latency.
    Datagrams(Duration),
    /// Listen, write the port, and then write a token for each connection.
    Listen,
    /// Join this stream to a connection that the exit has accepted.
    Join(Token),
}

impl Ask {
    /// `place` is the target, or where to listen.
    pub fn label(self, place: &str) -> Bytes {
        let marked = |kind, rest: &[u8]| [&[NOT_TEXT, kind], rest].concat().into();
        match self {
            Self::Connect => place.to_owned().into(),
            Self::ConnectAndConfirm => marked(CONFIRMED, place.as_bytes()),
            Self::Datagrams(latency) => format!("{place} {}", latency.as_micros()).into(),
            Self::Listen => marked(LISTEN, place.as_bytes()),
            Self::Join(token) => marked(ACCEPTED, &token),
        }
    }

    /// The reverse of `label`, with the place escaped.
    pub fn parse(label: &[u8]) -> (Self, String) {
        match label {
            [NOT_TEXT, CONFIRMED, target @ ..] => (Self::ConnectAndConfirm, escape(target)),
            [NOT_TEXT, LISTEN, place @ ..] => (Self::Listen, escape(place)),
            [NOT_TEXT, ACCEPTED, token @ ..] if token.len() == size_of::<Token>() => {
                (Self::Join(token.as_chunks().0[0]), String::new())
            }
            _ => {
                let text = escape(label);
                let live = text.split_once(' ').filter(|_| text.starts_with("udp:"));
                match live.and_then(|(target, micros)| Some((target, micros.parse().ok()?))) {
                    Some((target, micros)) => {
                        (Self::Datagrams(Duration::from_micros(micros)), target.to_owned())
                    }
                    None => (Self::Connect, text),
                }
            }
        }
    }
}
