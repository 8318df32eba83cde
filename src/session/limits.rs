//! The sizes and times on which both ends of a flow rely.

use std::time::Duration;

use crate::code::Params;

/// The most notes that the receiver may have sent beyond those that the sender has used.
pub(super) const NOTE_WINDOW: u64 = 8;

/// A path whose round trip is longer than this is treated as if it were this long.
pub(super) const MAX_ROUND_TRIP: Duration = Duration::from_secs(2);

/// On long, fast links a window may grow to this many times its usual size.
pub(crate) const MAX_WINDOW_GROWTH: u64 = 8;

/// The usual number of blocks in flight: about 32 MiB of packets, whatever N is.
pub(crate) fn max_window(params: Params) -> u64 {
    (128 / params.paths() as u64).min(64)
}

/// The most blocks under repair at once. A repair can be N − T times the size of a packet.
pub(crate) fn max_repairs(params: Params) -> usize {
    (max_window(params) / 8) as usize
}

/// The most blocks in flight in a flow of messages, however short they are.
pub(crate) const MAX_MESSAGES: u64 = 1024;

/// In a flow of messages, the bytes of unconfirmed packets on each path, given the `limit` that the
/// handshake granted.
pub(super) fn byte_credit(params: Params, limit: u64) -> usize {
    limit.min(max_window(params)) as usize * (512 << 10)
}

/// The time between heartbeats: short enough that several fit in the shorter of the two ends' time-outs.
pub(super) fn heartbeat(ours: Duration, theirs: Duration) -> Duration {
    (ours.min(theirs) / 5).clamp(Duration::from_millis(10), Duration::from_millis(400))
}

/// The time between the heartbeats of a quiet session, and between those on a path that is not in use. Address
/// translators keep a mapping for longer.
pub(super) fn long_heartbeat(ours: Duration, theirs: Duration) -> Duration {
    (ours.min(theirs) / 3).clamp(heartbeat(ours, theirs), Duration::from_secs(10))
}
