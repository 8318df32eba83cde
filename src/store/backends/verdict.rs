//! Which records a prune keeps. This module only judges, and makes no request.

use std::collections::HashSet;
use std::time::Duration;

use super::calendar::{Calendar, Waiting};
use super::checkpoint::Standing;
use super::survey::{History, Shown, Survey};
use crate::store::code::Shape;
use crate::store::record::Version;

pub(super) struct Rules<'a> {
    pub shape: Shape,
    pub calendar: &'a Calendar,
    pub keep: Duration,
    /// How long a folder wants to have known that a version has expired.
    pub notice: Duration,
}

#[derive(Default)]
pub(super) struct Verdict<'a> {
    pub current: Vec<Version>,
    pub earlier: Vec<Version>,
    /// The `earlier` versions that stay only for want of an older notice.
    pub waiting: Vec<Waiting>,
    pub expired: Vec<&'a Shown>,
    /// The `expired` versions that go because too few back ends have them, which is certain only below the floor.
    pub unacknowledged: Vec<Version>,
    /// Records of removals that nothing needs any more.
    pub removals: Vec<&'a Shown>,
}

impl Rules<'_> {
    /// A removal, or a record that too few have, can go only below `floor`. A name whose current record is `unsettled` keeps all that it has.
    pub fn judge<'a>(
        &self,
        survey: &'a Survey,
        floor: u64,
        unsettled: &HashSet<Version>,
    ) -> Verdict<'a> {
        // A back end that is not listed now may have had its part in an acknowledged write.
        let doubted =
            self.shape.tolerate().saturating_sub(self.shape.nodes() - survey.answered.len());
        let mut verdict = Verdict::default();
        for history in &survey.histories {
            let current = history.current().map(|it| it.record.version);
            if current.is_some_and(|it| unsettled.contains(&it)) {
                let of = |standing| {
                    history
                        .0
                        .iter()
                        .filter(move |it| it.standing == standing)
                        .map(|it| it.record.version)
                };
                verdict.current.extend(of(Standing::Open));
                verdict.earlier.extend(of(Standing::Earlier));
                continue;
            }
            let mut earlier = self.kept(history, doubted, &mut verdict.waiting);
            let rare = history
                .0
                .iter()
                .filter(|it| it.nodes().len() <= doubted && it.standing != Standing::Void);
            for version in rare
                .map(|it| it.record.version)
                .filter(|it| Some(*it) != current && !self.keep.is_zero())
            {
                match version.number < floor {
                    true => verdict.unacknowledged.push(version),
                    // The record's writer may still be at work, and no fence would tell it.
                    false => _ = earlier.insert(version),
                }
            }
            for shown in &history.0 {
                let (version, is_removal) = (shown.record.version, shown.record.size.is_none());
                match Some(version) == current {
                    true if is_removal && earlier.is_empty() && version.number < floor => {
                        verdict.removals.push(shown)
                    }
                    true => verdict.current.push(version),
                    false if earlier.contains(&version) => {}
                    // A void removal may be all that hides an older record, where there is no checkpoint.
                    false if is_removal && shown.standing == Standing::Void => {
                        verdict.removals.push(shown)
                    }
                    false => {
                        // A back end that is silent now may answer the next listing, and make the record rare.
                        let may_be_rare = shown.nodes().len() <= self.shape.tolerate()
                            && shown.standing != Standing::Void;
                        if may_be_rare && version.number < floor && !self.keep.is_zero() {
                            verdict.unacknowledged.push(version);
                        }
                        verdict.expired.push(shown)
                    }
                }
            }
            verdict.earlier.extend(earlier);
        }
        verdict
    }

    fn kept(
        &self,
        history: &History,
        doubted: usize,
        waiting: &mut Vec<Waiting>,
    ) -> HashSet<Version> {
        let mut kept = HashSet::new();
        for (shown, successors) in history.earlier(doubted).filter(|_| !self.keep.is_zero()) {
            // A record is replaced when the next comes, and no sooner than it has come itself.
            let replaced = |node| {
                let next = successors
                    .iter()
                    .filter(|it| it.standing != Standing::Void)
                    .find_map(|it| it.stamps.at(node))?;
                Some(next.max(shown.stamps.at(node).unwrap_or(0)))
            };
            let version = shown.record.version;
            if !self.calendar.has_passed_with_notice(self.keep, self.notice, version, replaced) {
                kept.insert(version);
                if self.calendar.has_passed(self.keep, replaced) {
                    waiting.push(self.calendar.waiting(self.keep, version, replaced));
                }
            }
        }
        kept
    }
}
