//! Which paths a session uses, and how often it is heard on them.

use std::time::{Duration, Instant};

use super::Session;
use crate::code::PathSet;
use crate::session::inbound::Inbound;
use crate::session::outbound::Outbound;
use crate::session::roster::Health;
use crate::session::status::Cadence;
use crate::session::{Application, Carriage, Standing};
use crate::wire::control::Tempo;

impl<A: Application> Session<A> {
    /// Tells the flows the paths in use and the tempo, and returns when either may next change.
    pub(super) fn review_duty(&mut self, now: Instant) -> Option<Instant> {
        // A restarted sender takes over a transfer's files once the old sender is silent, so a transfer is never quiet.
        let has_work = A::CARRIAGE == Carriage::Sequence
            || self.ending.is_some()
            || !self.is_established()
            || self.standing() == Standing::Comparing
            || self.outbound.as_ref().is_some_and(Outbound::has_work);
        let silence = self.roster.silence(self.round_trip());
        let (tempo, tempo_due) = self.conductor.tick(has_work, silence, now);
        let (is_quiet, excused_until) = (tempo == Tempo::Quiet, self.conductor.excused_until);
        let passed_over = self.inbound.as_mut().map(|flow| flow.review_oldest(silence, now));
        let health = Health {
            unreliable: self.inbound.as_ref().map(|flow| flow.unreliable(now)).unwrap_or_default(),
            is_stuck: self.is_stuck(silence) || passed_over > Some(silence * 2),
            excused_until,
        };
        let roster_due = self.roster.tick(&self.paths, &health, is_quiet, now);
        let duty = self.roster.duty;
        // After the end, paths close in any order.
        if self.ending.is_none() {
            self.silent = self.roster.silent(&self.paths);
        }
        // The last word goes on every path, since the other end must hang up on each.
        let paths = if self.ending.is_some() { self.params.all_paths() } else { duty.in_use };
        let cadence = Cadence { paths, is_quiet, excused_until };
        self.inbound.iter_mut().for_each(|flow| flow.set_duty(duty, cadence, now));
        self.outbound.iter_mut().for_each(|flow| flow.set_duty(duty, cadence, tempo));
        roster_due.into_iter().chain([tempo_due]).filter(|at| now < *at).min()
    }

    /// The paths in use that have stopped carrying anything.
    pub fn silent(&self) -> PathSet {
        self.silent
    }

    /// The paths in use on which the other end has never been heard.
    pub fn unheard(&self) -> PathSet {
        // At the end that dials, a stream shows only that a relay is there.
        let has_dialled = self.paths.iter().any(|path| path.has_answered);
        self.paths
            .with(|path| if has_dialled { !path.has_answered } else { path.heard_at.is_none() })
            & self.roster.duty.in_use
    }

    /// Whether the other end may rightly have been silent for long, so that its death would not have shown.
    pub fn is_quiet(&self) -> bool {
        self.now < self.conductor.excused_until
    }

    /// Whether the paths in use do not get the work done. That must show before a quorum would be lowered.
    fn is_stuck(&self, silence: Duration) -> bool {
        let inbound = self.inbound.iter().map(|flow| flow.statuses.unbacked_for());
        let mut unbacked =
            inbound.chain(self.outbound.iter().map(|flow| flow.statuses.unbacked_for()));
        self.now > self.slowest_flow(|flow| flow.progress_at) + silence * 2
            || unbacked.any(|time| time > silence)
            || self.inbound.as_ref().is_some_and(Inbound::needs_idle_paths)
    }
}
