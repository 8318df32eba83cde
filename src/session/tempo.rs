//! When a tunnel falls quiet, so that it spends next to nothing of a metered link while it is idle.
//!
//! An end is quiet only while neither end has work. A quiet end's silence is *excused* until its next long
//! heartbeat, or until this end has work, which the other end must then answer at once.

use std::time::{Duration, Instant};

use crate::wire::control::Tempo;

/// An end stays busy for this long after its last work, which bridges the pauses of someone who types.
const AFTER_WORK: Duration = Duration::from_secs(2);

pub(super) struct Conductor {
    pub long_heartbeat: Duration,
    busy_until: Instant,
    theirs: Tempo,
    /// When the other end's last status was believed.
    heard_at: Instant,
    /// No wait for the other end counts before this time.
    pub excused_until: Instant,
}

impl Conductor {
    pub fn new(now: Instant) -> Self {
        let (long_heartbeat, theirs) = Default::default();
        Self {
            long_heartbeat,
            busy_until: now + AFTER_WORK,
            theirs,
            heard_at: now,
            excused_until: now,
        }
    }

    /// `theirs` is from a status that has just been believed.
    pub fn on_status(&mut self, theirs: Tempo, now: Instant) {
        let is_excused = theirs == Tempo::Quiet && now >= self.busy_until;
        self.excused_until =
            if is_excused { now + self.long_heartbeat } else { self.excused_until.min(now) };
        (self.theirs, self.heard_at) = (theirs, now);
    }

    /// This end's tempo, and when that changes by itself. An end that the other has kept waiting for longer than
    /// `silence` is busy too, since only frequent statuses can lower a quorum or call a spare path.
    pub fn tick(&mut self, has_work: bool, silence: Duration, now: Instant) -> (Tempo, Instant) {
        let overdue_at = self.excused_until.max(self.heard_at) + silence;
        if has_work || self.theirs != Tempo::Busy && now >= overdue_at {
            (self.busy_until, self.excused_until) = (now + AFTER_WORK, self.excused_until.min(now));
        }
        match self.theirs {
            _ if now < self.busy_until => (Tempo::Busy, self.busy_until),
            Tempo::Busy => (Tempo::Following, overdue_at),
            _ => (Tempo::Quiet, overdue_at),
        }
    }
}
