//! What one session adds to its service's counters.

use std::time::{Instant, UNIX_EPOCH};

use super::{Counters, LIE_MEMORY, Monitor, find_sender};
use crate::code::PathSet;
use crate::service::senders::SenderSnapshot;
use crate::service::snapshot::PathState;
use crate::sync::Lock;
use crate::wire::control::Tally;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SessionKind {
    Transfer,
    Tunnel,
    Drill,
}

pub(crate) struct Active {
    monitor: Monitor,
    kind: SessionKind,
    seen: Tally,
    silent: PathSet,
    sender: Option<String>,
    pub done: bool,
    /// The transfer has failed by the operator's wish, which says nothing of the service.
    pub is_revoked: bool,
}

impl Active {
    pub(super) fn new(monitor: &Monitor, kind: SessionKind) -> Self {
        let (seen, silent, sender, done, is_revoked) = Default::default();
        Self { monitor: monitor.clone(), kind, seen, silent, sender, done, is_revoked }
    }

    /// Counts this under its sender too.
    pub fn of_sender(mut self, name: &str) -> Self {
        if let Some(it) = find_sender(&mut self.monitor.0.locked().totals.senders, Some(name)) {
            *if self.kind == SessionKind::Tunnel {
                &mut it.tunnels
            } else {
                &mut it.transfers_active
            } += 1;
            self.sender = Some(name.to_owned());
        }
        self
    }

    /// Says which paths this session hears nothing on now.
    pub fn note_silence(&mut self, silent: PathSet) {
        let before = std::mem::replace(&mut self.silent, silent);
        let Counters { totals, paths, .. } = &mut *self.monitor.0.locked();
        for (index, (path, watch)) in totals.paths.iter().zip(paths).enumerate() {
            let (was, is) = (before.contains(index), silent.contains(index));
            // A path without a link is told of where it is dialled.
            if is && self.kind == SessionKind::Tunnel && watch.state(true, true) == PathState::Up {
                tracing::warn!(
                    path = path.path,
                    "path {} ({}) is connected but silent, so fewer faults are tolerated",
                    path.path,
                    path.address
                );
            }
            watch.silent_in = watch.silent_in + usize::from(is) - usize::from(was);
        }
    }

    /// Says which paths a session that has ended did without.
    pub fn note_missed(&self, missed: PathSet) {
        let paths = &mut self.monitor.0.locked().paths;
        paths
            .iter_mut()
            .enumerate()
            .for_each(|(index, watch)| watch.missed |= missed.contains(index));
    }

    /// Adds what is new in this transfer's tally, and warns when a path starts to lie.
    pub fn update(&mut self, tally: &Tally) {
        let seen = std::mem::replace(&mut self.seen, tally.clone());
        let add = |total: &mut u64, now: u64, before: u64| {
            *total = total.saturating_add(now.saturating_sub(before));
            now > before
        };
        let Counters { totals, paths, .. } = &mut *self.monitor.0.locked();
        let decoded = tally.blocks.saturating_sub(seen.blocks);
        add(&mut totals.blocks_decoded, tally.blocks, seen.blocks);
        if let Some(sender) = find_sender(&mut totals.senders, self.sender.as_deref()) {
            add(&mut sender.blocks_decoded, tally.blocks, seen.blocks);
        }
        add(&mut totals.blocks_repaired, tally.repaired_blocks, seen.repaired_blocks);
        add(&mut totals.blocks_erased, tally.erased_blocks, seen.erased_blocks);
        let (now, before) = (tally.protection, seen.protection);
        add(&mut totals.audited_blocks, now.audited_blocks, before.audited_blocks);
        if add(&mut totals.quorums_lowered, now.was_lowered.into(), before.was_lowered.into()) {
            tracing::warn!(
                "fewer than {} paths agree, so this session goes on with a lowered quorum: a liar who has \
                 the secret could now alter data, and a transfer will remove and delete no file",
                totals.tolerate + 1
            );
        }
        let is_unprotected =
            add(&mut totals.unprotected_blocks, now.unprotected_blocks, before.unprotected_blocks);
        if is_unprotected && before.unprotected_blocks == 0 && !now.was_lowered {
            tracing::warn!(
                "blocks are unprotected: they were decoded without every path, and not audited, since \
                 --pure is in use"
            );
        }
        for (index, (path, watch)) in totals.paths.iter_mut().zip(paths).enumerate() {
            let (now, before) = (tally.paths[index], seen.paths[index]);
            add(&mut path.suspicions, now.suspicions, before.suspicions);
            if add(&mut path.late_blocks, now.late_blocks, before.late_blocks) {
                // A transfer reports a late path in its summary, but a tunnel has no summary.
                if self.kind == SessionKind::Tunnel
                    && watch.last_late.is_none_or(|at| at.elapsed() > LIE_MEMORY)
                {
                    tracing::warn!(
                        path = path.path,
                        "path {} ({}) is late or silent, so fewer faults are tolerated",
                        path.path,
                        path.address
                    );
                }
                watch.last_late = Some(Instant::now());
            }
            if decoded > 0 {
                watch.missed = now.late_blocks.saturating_sub(before.late_blocks) >= decoded;
            }
            if add(&mut path.lies, now.lies, before.lies) {
                if watch.state(true, true) != PathState::Lying {
                    tracing::warn!(
                        path = path.path,
                        "path {} ({}) is lying",
                        path.path,
                        path.address
                    );
                }
                watch.last_lie = Some(Instant::now());
            }
        }
    }
}

impl Drop for Active {
    fn drop(&mut self) {
        self.note_silence(PathSet::default());
        if self.kind == SessionKind::Drill {
            return;
        }
        let Counters { totals, tunnels, .. } = &mut *self.monitor.0.locked();
        let mut unlisted = SenderSnapshot::default();
        let sender =
            find_sender(&mut totals.senders, self.sender.as_deref()).unwrap_or(&mut unlisted);
        // A sender that was removed and listed again has begun its counts afresh.
        if self.kind == SessionKind::Tunnel {
            (*tunnels, sender.tunnels) = (*tunnels - 1, sender.tunnels.saturating_sub(1));
            return;
        }
        totals.transfers_active -= 1;
        sender.transfers_active = sender.transfers_active.saturating_sub(1);
        if self.done || !self.is_revoked {
            totals.delivering = Some(self.done);
        }
        if self.done {
            totals.transfers_done += 1;
            sender.transfers_done += 1;
            totals.last_success = UNIX_EPOCH.elapsed().ok().map(|since| since.as_secs());
            sender.last_success = totals.last_success;
        } else {
            totals.transfers_failed += 1;
            sender.transfers_failed += 1;
        }
    }
}
