//! The sender and the receiver as state machines: events and the time go in, and frames and work
//! come out. Nothing here does I/O or reads a clock.

mod ballot;
mod channel;
mod credit;
mod gather;
mod motion;
mod pace;
mod receiver;
mod sender;
mod slot;

pub(crate) use gather::BlockSeen;
pub(crate) use receiver::{Delivery, Receiver};
pub(crate) use sender::{SendFailure, Sender};

use std::time::{Duration, Instant};

use crate::code::{Params, PathSet};
use crate::wire::control::Tally;
use crate::wire::frame::Frame;

/// How the text of a time-out begins, in every release.
pub(crate) const NO_PROGRESS: &str = "no progress";

/// The most notes that the receiver may have sent beyond those that the sender has used.
const NOTE_WINDOW: u64 = 8;

/// A path that takes longer than this is treated as if it took this long.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(2);

/// On long, fast links a window may grow to this many times its usual size.
pub(crate) const MAX_WINDOW_GROWTH: u64 = 8;

/// The usual number of blocks in flight: about 32 MiB of packets, whatever N is.
pub(crate) fn max_window(params: Params) -> u64 {
    (128 / params.paths() as u64).min(64)
}

/// The most blocks under repair at once. A repair can be N − T times the size of a packet.
fn max_repairs(params: Params) -> usize {
    (max_window(params) / 8) as usize
}

/// What the network does to either end.
pub(crate) trait Machine {
    /// A new stream carries `path`. Whatever was in the old one may have been lost.
    fn link_up(&mut self, path: usize, now: Instant);

    /// The shortest round trip so far of the hop at this end of `path`.
    fn set_round_trip(&mut self, path: usize, time: Duration);

    fn link_down(&mut self, path: usize, outage: Outage);

    /// A frame that is slow to arrive has grown by `bytes`. They are none if data came that a lost
    /// packet holds up.
    fn on_part(&mut self, _path: usize, _bytes: usize, _now: Instant) {}

    fn on_frame(&mut self, path: usize, frame: Frame, now: Instant);

    /// The next frame to write on `path`.
    fn poll_frame(&mut self, path: usize) -> Option<Frame>;

    /// Does what is due, and says when to call again. Call it after every event too.
    fn tick(&mut self, now: Instant) -> Instant;

    fn tally(&self) -> Tally;

    /// When the transfer last moved, or was known to have nothing to move.
    fn progress_at(&self) -> Instant;

    /// A round trip that no T paths can lengthen, for waits to be measured in.
    fn round_trip(&self) -> Duration;

    /// What the transfer is waiting for, in words.
    fn diagnosis(&self) -> String;
}

/// Why a path has no stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Outage {
    Down(String),
    /// The other end closed the stream, and the connection stands.
    Ended(String),
    /// A key was refused.
    Refused(String),
    /// The path sent something that is not a frame, which no honest one does.
    Garbled(String),
}

impl Outage {
    fn text(&self) -> &str {
        let (Self::Down(text) | Self::Ended(text) | Self::Refused(text) | Self::Garbled(text)) =
            self;
        text
    }
}

/// "path 2" or "paths 1, 3".
pub(crate) fn name_paths(paths: PathSet) -> String {
    format!("path{} {paths}", if paths.len() == 1 { "" } else { "s" })
}

fn describe_liars(tally: &Tally) -> Option<String> {
    let liars = tally.liars();
    (!liars.is_empty()).then(|| format!("{} lied", name_paths(liars)))
}

/// Often enough that several fit in the shorter of the two ends' time-outs.
fn heartbeat(ours: Duration, theirs: Duration) -> Duration {
    (ours.min(theirs) / 5).clamp(Duration::from_millis(10), Duration::from_millis(400))
}
