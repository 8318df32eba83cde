use std::io;

use super::spec::Transport;
use crate::text::{escape, shorten};
use crate::wire::Malformed;

/// The code of a close after a refused key, at this hop or further along the path.
const CLOSE_REFUSED: u8 = 1;
const MAX_REASON: usize = 500;
const NO_RECEIVER: &str = "the receiver has not dialled the relay";

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum LinkError {
    #[error("cannot open a {transport} socket on {address}: {cause}")]
    Bind { transport: Transport, address: String, cause: String },
    #[error("cannot resolve the address: {0}")]
    Resolve(String),
    #[error("cannot connect over TCP: {0}")]
    Connect(String),
    #[error("the path's command {0}")]
    Command(String),
    #[error("no answer")]
    NoAnswer,
    #[error(
        "this host drops the replies that come in on {0}, as rp_filter is strict there; run: sysctl -w \
         net/ipv4/conf/{0}/rp_filter=2"
    )]
    Filtered(String),
    /// One end's key is not pinned at the other. Trying again will not help.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Closed(String),
    /// Only the stream has ended, and not the link.
    #[error("the other end closed the stream")]
    StreamEnded,
    #[error("a message of {len} bytes is above the limit of {limit}")]
    TooLong { len: usize, limit: usize },
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

impl LinkError {
    pub(super) fn bind(transport: Transport, address: &str, cause: &io::Error) -> Self {
        Self::Bind { transport, address: address.to_owned(), cause: cause.to_string() }
    }

    pub(super) fn stream_reset() -> Self {
        Self::Closed("the other end reset the stream".to_owned())
    }

    pub fn stopped_reading() -> Self {
        Self::Closed("the other end stopped reading".to_owned())
    }

    pub(super) fn unpinned() -> Self {
        Self::Refused("our key is no longer pinned at the other end".to_owned())
    }

    pub(super) fn no_receiver() -> Self {
        Self::Closed(NO_RECEIVER.to_owned())
    }

    pub(super) fn our_key_refused() -> Self {
        let why =
            "the other end refused our key: its configuration must list our public key as a peer";
        Self::Refused(why.to_owned())
    }

    /// `why` is the text of a TLS error that this end raised.
    pub(super) fn their_key_refused(why: &str) -> Self {
        Self::Refused(escape(why.trim_start_matches("unexpected error: ")))
    }

    /// The code and the reason with which a link is closed for this error.
    pub(super) fn to_close(&self) -> (u8, String) {
        let code = if matches!(self, Self::Refused(_)) { CLOSE_REFUSED } else { 0 };
        (code, shorten(&self.to_string(), MAX_REASON))
    }

    pub(super) fn from_close(code: u64, reason: &[u8]) -> Self {
        match reason {
            _ if code == u64::from(CLOSE_REFUSED) => Self::Refused(escape(reason)),
            [] => Self::Closed("closed by the other end".to_owned()),
            _ => Self::Closed(escape(reason)),
        }
    }

    /// What a user can do about a path that fails in this way.
    pub fn cure(&self) -> Option<&'static str> {
        const SILENCE: &str = "check that vpec is running at that address, and that no firewall on \
                               the way blocks its UDP port";
        const NO_TCP: &str = "check that vpec listens at that address with tcp://, \
                              and that no firewall on the way blocks its TCP port";
        match self {
            Self::Bind { .. } => Some(
                "check the path's `interface` and `local_address` against what `ip address` lists",
            ),
            Self::Resolve(_) => Some("check the host's name in the path's `address`"),
            Self::Connect(_) => Some(NO_TCP),
            Self::Command(_) => Some(
                "run it by hand; it must lead to a tcp:// listener or to `vpec relay --stdio`, \
                 and print nothing of its own on standard output",
            ),
            Self::NoAnswer => Some(SILENCE),
            // A relay passes on its own trouble as text.
            Self::Closed(text) if text.ends_with(NO_RECEIVER) => {
                Some("start the receiver, and read in its log why it cannot reach this relay")
            }
            Self::Closed(text) if text.contains("cannot connect over TCP") => Some(NO_TCP),
            Self::Closed(text) if text.ends_with(&Self::NoAnswer.to_string()) => Some(SILENCE),
            Self::Refused(_) => Some(
                "each end of a hop must list the other's public key, which `vpec key show` prints; a sender may also be revoked, or \
                 invited and the receiver not reloaded",
            ),
            Self::Closed(_)
            | Self::Filtered(_)
            | Self::StreamEnded
            | Self::TooLong { .. }
            | Self::Malformed(_) => None,
        }
    }
}
