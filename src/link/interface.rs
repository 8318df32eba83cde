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

    /// Only the sender opens streams. It may be either end of a link for `Service::EitherWay`.
    fn open(&self) -> BoxFuture<'_, Result<Stream, LinkError>>;

    /// Cancel-safe.
    fn accept(&self) -> BoxFuture<'_, Result<Stream, LinkError>>;

    /// Waits until it has closed, and says why. The wait does not keep it open.
    fn closed(&self) -> BoxFuture<'static, LinkError>;

    fn is_open(&self) -> bool;

    /// The other end sees the same kind of error, with this text.
    fn close(&self, why: &LinkError);

    fn stats(&self) -> Stats;

    /// Asks it to hold no more unread bytes than this, since it shares a listener with others.
    fn limit_unread(&self, bytes: u32);
}

/// Who called a listener, and what came of it.
pub(super) type Handshake = (SocketAddr, Result<Arc<dyn Link>, LinkError>);

/// A link's totals. One that leaves packets to the kernel counts none.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stats {
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub sent_packets: u64,
    pub lost_packets: u64,
    pub round_trip: Duration,
    /// The other end closed it on purpose, which shows that it worked until then.
    pub was_closed_by_peer: bool,
}
