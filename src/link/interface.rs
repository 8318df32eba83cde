//! What every kind of link offers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::error::LinkError;
use super::keys::PublicKey;
use super::stream::{BoxFuture, Stream};

/// A connection to the holder of a pinned key. It closes when it is dropped, and when the other end
/// has been silent for a few seconds.
pub(crate) trait Link: Send + Sync {
    /// The key that the other end has proved.
    fn key(&self) -> PublicKey;

    /// Where the other end is, for the log.
    fn remote(&self) -> String;

    /// Only the sender opens streams. The sender may be either end of a link for `Service::Copy`.
    fn open(&self) -> BoxFuture<'_, Result<Stream, LinkError>>;

    /// Waits for the next stream that the other end opens. Cancel-safe.
    fn accept(&self) -> BoxFuture<'_, Result<Stream, LinkError>>;

    /// Waits until the link has closed, and says why. The wait does not keep the link open.
    fn closed(&self) -> BoxFuture<'static, LinkError>;

    fn is_open(&self) -> bool;

    /// Closes the link. The other end sees the same kind of error, with the text of `why`.
    fn close(&self, why: &LinkError);

    fn stats(&self) -> Stats;

    /// Asks the link to hold at most `bytes` unread, since it shares a listener with others.
    fn limit_unread(&self, bytes: u32);
}

/// Who called a listener, and what came of it.
pub(super) type Handshake = (SocketAddr, Result<Arc<dyn Link>, LinkError>);

/// A link's totals. A link that leaves packets to the kernel counts no packets.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stats {
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub sent_packets: u64,
    pub lost_packets: u64,
    pub round_trip: Duration,
    /// Only a TCP link of `cp` can have this set.
    pub is_short_and_clean: bool,
    /// The other end closed the link on purpose, which shows that the link worked until then.
    pub was_closed_by_peer: bool,
}
