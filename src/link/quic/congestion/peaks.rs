//! Whether losses come at the peaks of the round trip.
//!
//! A short queue overflows in a burst and is empty a moment later, and jitter can hide it
//! altogether. Still, the packets next to a packet that the queue drops took longer than most. The packets
//! next to one that noise takes did not.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Packets that were sent within this time make one moment.
const MOMENT: Duration = Duration::from_millis(1);
/// Enough moments to reach back to a lost packet by the time that its loss is known.
const MAX_MOMENTS: usize = 1024;
/// The usual round trip is the mean of about this many windows.
const USUAL_WINDOWS: f64 = 8.0;
/// A peak is this many seconds above the usual round trip.
const MIN_PEAK: f64 = 0.001;
/// The share of losses at peaks is a mean over about this many losses. Chance puts under half at peaks.
const LOSSES: f64 = 12.0;
const TELLING_SHARE: f64 = 0.8;
const NEARLY_ALL: f64 = 0.9;

#[derive(Clone, Default)]
pub(super) struct Peaks {
    moments: VecDeque<Moment>,
    /// The usual round trip in seconds, and how many windows it is the mean of.
    usual: f64,
    windows: f64,
    share_at_peaks: f64,
}

#[derive(Clone, Copy)]
struct Moment {
    sent: Instant,
    /// The longest round trip in seconds, and the packets as a share of the window.
    longest: f64,
    windows: f64,
}

impl Peaks {
    /// Notes an acknowledgement that covers the share `windows` of the window. Only its newest packet, sent at
    /// `sent`, is timed, since the older packets waited for the acknowledgement.
    pub fn note_acks(&mut self, now: Instant, sent: Instant, windows: f64) {
        let longest = now.saturating_duration_since(sent).as_secs_f64();
        match self.moments.back_mut() {
            Some(last) if sent < last.sent => return,
            Some(last) if sent < last.sent + MOMENT => {
                (last.longest, last.windows) = (last.longest.max(longest), last.windows + windows);
                return;
            }
            Some(last) => {
                self.windows = (self.windows + last.windows).min(USUAL_WINDOWS);
                self.usual += (last.longest - self.usual) * (last.windows / self.windows).min(1.0);
            }
            None => {}
        }
        if self.moments.len() == MAX_MOMENTS {
            self.moments.pop_front();
        }
        self.moments.push_back(Moment { sent, longest, windows });
    }

    /// Returns whether this loss came at a peak, as most have lately.
    pub fn note_loss(&mut self, sent: Instant) -> bool {
        let before = self.moments.iter().rfind(|moment| moment.sent <= sent);
        let is_at_peak = before.is_some_and(|moment| moment.longest > self.usual + MIN_PEAK);
        self.share_at_peaks += (f64::from(is_at_peak) - self.share_at_peaks) / LOSSES;
        is_at_peak && self.share_at_peaks > TELLING_SHARE
    }

    /// Whether so many losses come at peaks that the link can have little noise.
    pub fn explain_losses(&self) -> bool {
        self.share_at_peaks > NEARLY_ALL
    }
}
