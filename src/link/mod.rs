//! QUIC with pinned keys: listening, dialling, and messages on streams.

mod buffers;
mod congestion;
mod dialer;
mod endpoint;
pub(crate) mod key_file;
mod keys;
mod listener;
mod messages;
mod peer;
mod route;
pub(crate) mod shape;
mod socket;
mod tls;

pub(crate) use congestion::Congestion;
pub(crate) use dialer::{Backoff, DialSpec, Dialer};
pub(crate) use endpoint::Tuning;
pub(crate) use keys::PublicKey;
pub(crate) use listener::{ListenSpec, Listener};
pub(crate) use messages::{MessageReader, MessageWriter, Stream};
pub(crate) use peer::Peer;

use std::io;

use quinn::ConnectionError;

use crate::text::escape;
use crate::wire::Malformed;

/// What a connection is for. The two ends must agree.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Service {
    Transfer,
    /// A transfer, at a hop that passes it on.
    Relay,
    Store,
}

impl Service {
    /// The unread bytes that a connection may hold however slow it is.
    fn min_unread(self) -> u32 {
        match self {
            Self::Relay => buffers::MIN_UNREAD_AT_RELAY,
            Self::Transfer | Self::Store => buffers::MIN_UNREAD,
        }
    }
}

/// Closes a connection whose key, or a key further along the path, was refused.
const CLOSE_REFUSED: u32 = 1;

#[derive(Debug, thiserror::Error)]
pub(crate) enum LinkError {
    #[error("cannot open a UDP socket on {address}: {source}")]
    Bind { address: String, source: io::Error },
    #[error("cannot resolve the address: {0}")]
    Resolve(io::Error),
    #[error("no answer")]
    NoAnswer,
    /// One end's key is not pinned at the other. Trying again will not help.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Closed(String),
    /// The connection stands.
    #[error("the other end closed the stream")]
    StreamEnded,
    #[error("a message of {len} bytes is above the limit of {limit}")]
    TooLong { len: usize, limit: usize },
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

impl LinkError {
    /// What a user can do about a path that fails in this way.
    pub fn cure(&self) -> Option<&'static str> {
        const SILENCE: &str = "check that vpec is running at that address, and that no firewall on \
                               the way blocks its UDP port";
        match self {
            Self::Bind { .. } => Some(
                "check the path's `interface` and `local_address` against what `ip address` lists",
            ),
            Self::Resolve(_) => Some("check the host's name in the path's `address`"),
            Self::NoAnswer => Some(SILENCE),
            // A relay passes on its own trouble as text.
            Self::Closed(text) if text.ends_with(&Self::NoAnswer.to_string()) => Some(SILENCE),
            Self::Refused(_) => Some(
                "each end of a hop must list the other's public key, which `vpec key show` prints",
            ),
            Self::Closed(_) | Self::StreamEnded | Self::TooLong { .. } | Self::Malformed(_) => None,
        }
    }
}

impl From<ConnectionError> for LinkError {
    fn from(error: ConnectionError) -> Self {
        let is_tls = |code: quinn::TransportErrorCode| u64::from(code) >> 8 == 1;
        match error {
            ConnectionError::TimedOut => Self::NoAnswer,
            ConnectionError::TransportError(ours) if is_tls(ours.code) => {
                Self::Refused(escape(ours.reason.trim_start_matches("unexpected error: ")))
            }
            ConnectionError::ConnectionClosed(theirs) if is_tls(theirs.error_code) => Self::Refused(
                "the other end refused our key: its configuration must list our public key as a \
                 peer"
                    .to_owned(),
            ),
            ConnectionError::ApplicationClosed(close)
                if close.error_code == CLOSE_REFUSED.into() =>
            {
                Self::Refused(escape(&close.reason))
            }
            ConnectionError::ApplicationClosed(close) if !close.reason.is_empty() => {
                Self::Closed(escape(&close.reason))
            }
            ConnectionError::ApplicationClosed(_) => {
                Self::Closed("closed by the other end".to_owned())
            }
            other => Self::Closed(escape(other.to_string())),
        }
    }
}
