//! Ends a connection that gets no answers. QUIC's own time-out cannot tell that from a connection that is idle.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::timeout;

use super::buffers::Buffers;
use crate::link::spec::{BUSY_KEEP_ALIVE, SILENCE};

const SPARE_ROUND_TRIPS: u32 = 4;

/// Counts its own looks and not the time, so a pause of this process is no silence.
pub(super) async fn watch(buffers: Arc<Buffers>) {
    let (connection, mut last, mut unanswered) = (&buffers.connection, (0, 0), None::<Duration>);
    while timeout(BUSY_KEEP_ALIVE, connection.closed()).await.is_err() {
        let stats = connection.stats();
        let asked = stats.frame_tx.stream + stats.frame_tx.datagram + stats.frame_tx.ping;
        let (was_asked, was_answered) = std::mem::replace(&mut last, (asked, stats.frame_rx.acks));
        // A frame that was sent just after an answer shows at the next look, when QUIC has sent it again.
        unanswered = match unanswered {
            _ if stats.frame_rx.acks != was_answered => None,
            None if asked == was_asked => None,
            time => Some(time.unwrap_or_default() + BUSY_KEEP_ALIVE),
        };
        if unanswered.is_some_and(|time| time >= SILENCE.max(stats.path.rtt * SPARE_ROUND_TRIPS)) {
            buffers.has_gone_silent.store(true, Ordering::Relaxed);
            return buffers.control.close(connection, 0, b"no answer");
        }
    }
}
