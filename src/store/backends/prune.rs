//! Deletes what is no longer kept: old versions, the records of removals, and the shares of puts that
//! were interrupted.
//!
//! A prune writes a fence, lists the records, writes a checkpoint of those that stay, and looks for a higher
//! fence. Only then does it delete. Every writer does the same, a write and then a look, so of any two
//! that overlap, one sees the other.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, stream};

use super::BackendClient;
use super::calendar::{Calendar, NOTICE_PERIOD};
use super::checkpoint::{Checkpoint, tag};
use super::layout::{Mark, NAMES, SHARES, Segment};
use super::place::{Entry, MAX_BODY, Purpose};
use super::survey::{History, NAMES_AT_ONCE, Shown, Survey};
use super::verdict::{Rules, Verdict};
use crate::code::PathSet;
use crate::store::error::StoreError;
use crate::store::record::Version;
use crate::store::report::Pruned;

/// The floor stays this far in the past, for the sake of writes that have only just begun.
const MARGIN: Duration = Duration::from_secs(3600);
/// Shares without a record are taken for a put under way, until none has come for this long.
const LONGEST_PAUSE: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Clone, Copy)]
pub(super) struct Held {
    pub size: u64,
    stamp: u64,
}

/// The segments that each back end holds.
pub(super) type Holdings = Vec<Option<BTreeMap<Segment, Held>>>;

impl BackendClient {
    pub(super) async fn holdings(&self, nodes: PathSet) -> Holdings {
        let list = |node: usize| {
            self.rounds.persist(node, move || async move {
                let parse = |it: &Entry| {
                    Some((
                        Segment::parse(&self.keys, &it.key)?,
                        Held { size: it.size, stamp: it.stamp },
                    ))
                };
                Ok(self.backends[node].list_as(SHARES, parse).await?.into_iter().collect())
            })
        };
        self.rounds.each(nodes & self.rounds.reachable(), self.thorough(), list).await.values
    }

    /// `keep` replaces the store's own, and needs no notice. A `sweep` also ends the puts that are under
    /// way, which then fail.
    pub async fn prune(&self, keep: Option<Duration>, sweep: bool) -> Result<Pruned, StoreError> {
        let (began, ready) = (self.machine.now(), self.ready().await?);
        let ago =
            |time: Duration| began.saturating_sub(if sweep { 0 } else { time.as_micros() as u64 });
        let calendar = self.calendar(ready.writable).await?;
        let notice = if keep.is_some() { Duration::ZERO } else { NOTICE_PERIOD.min(self.keep) };
        let rules = Rules {
            shape: self.shape(),
            calendar: &calendar,
            keep: keep.unwrap_or(self.keep),
            notice,
        };
        let holdings = self.holdings(ready.writable).await;
        let survey = self.survey(ready.readable, NAMES, self.thorough()).await?;

        let (last, orphans) = (survey.marks.last().map(|it| it.floor), orphans(&survey, &holdings));
        // Under a floor that a wrong clock has put ahead, a version's number no longer tells its age.
        let older_than =
            |time| if last.is_some_and(|it| it.number > began) { u64::MAX } else { ago(time) };
        let is_over = |put: &&Version| {
            let is_abandoned = || {
                put.number < older_than(LONGEST_PAUSE) && has_paused(**put, &holdings, &calendar)
            };
            sweep || last.is_some_and(|it| put.number < it.number) || is_abandoned()
        };
        let (over, running): (Vec<&Version>, Vec<_>) = orphans.iter().partition(is_over);
        // The writer of a recent record may not have looked for a fence yet.
        let records = survey.histories.iter().flat_map(|it| &it.0).map(|it| &it.record);
        let recent = records.filter(|it| !sweep && it.written >= ago(MARGIN) / 1_000_000);
        let running = running.into_iter().chain(recent.map(|it| &it.version));
        let ceiling = running.map(|it| it.number).min().unwrap_or(u64::MAX);
        // The floor rises only as far as there is something to delete, so the clock alone never lifts it.
        let verdict = rules.judge(&survey, ceiling.min(older_than(MARGIN)), &HashSet::new());
        let removals = verdict.removals.iter().map(|it| &it.record.version);
        let to_void = over.into_iter().chain(removals).chain(&verdict.unacknowledged);
        let needed =
            to_void.map(|it| it.number).filter(|it| *it < ceiling).max().map_or(0, |it| it + 1);
        let floor = self.floor_above(last, needed);

        let expired = verdict.expired.iter().map(|it| tag(it.record.version)).collect();
        self.renew_notices(&calendar, ready.writable, &verdict.waiting, expired).await;
        let drafts_before = SystemTime::UNIX_EPOCH + Duration::from_micros(ago(LONGEST_PAUSE));
        let drop_drafts = async |node: usize| self.backends[node].drop_drafts(drafts_before).await;
        futures_util::future::join_all(PathSet::filled(&holdings).iter().map(drop_drafts)).await;
        let swept = orphans.iter().filter(|put| put.number < floor.number).count() as u64;
        let pruned = Pruned {
            swept,
            unfinished: orphans.len() as u64 - swept,
            waiting: verdict.waiting.len() as u64,
            down: self.rounds.nodes - PathSet::filled(&holdings),
            ..Pruned::default()
        };
        let has_work = swept > 0 || !verdict.expired.is_empty() || !verdict.removals.is_empty();
        drop(survey);
        let pruned = if has_work {
            Box::pin(self.clear_below(floor, &rules, &holdings, pruned)).await?
        } else {
            pruned
        };
        self.keep_reserves(ready.writable).await;
        Ok(pruned)
    }

    /// A prune ranks above the `last` by its salt, if it needs no higher number.
    fn floor_above(&self, last: Option<Version>, needed: u64) -> Version {
        let chance = u128::from_be_bytes(self.machine.salt()) >> 32;
        let Some(last) = last.filter(|it| it.number >= needed) else {
            return Version { number: needed, salt: chance.to_be_bytes() };
        };
        match u128::from_be_bytes(last.salt).checked_add(chance + 1) {
            Some(salt) => Version { salt: salt.to_be_bytes(), ..last },
            None => Version { number: last.number + 1, salt: chance.to_be_bytes() },
        }
    }

    /// The steps from the fence on. The `holdings` were listed before it.
    async fn clear_below(
        &self,
        floor: Version,
        rules: &Rules<'_>,
        holdings: &Holdings,
        pruned: Pruned,
    ) -> Result<Pruned, StoreError> {
        let ready = self.ready().await?;
        let (writable, fence) =
            (self.for_writing(ready.writable)?, Mark { floor, is_checkpoint: false });
        let fenced = self
            .put_at_quorum(writable, &fence.key(&self.keys), Purpose::Upkeep, |_| Vec::new())
            .await?;
        let survey = self.survey(ready.readable, NAMES, self.thorough()).await?;
        let verdict = rules.judge(&survey, floor.number, &self.settle_all(&survey, writable).await);
        let checkpointed = self.write_checkpoint(&verdict, floor, writable).await?;
        if self.highest_fence(writable).await? > Some(floor) {
            return Err(StoreError::OtherPrune);
        }

        let kept: HashSet<Version> =
            verdict.current.iter().chain(&verdict.earlier).copied().collect();
        let expired: HashSet<Version> =
            verdict.expired.iter().map(|it| it.record.version).collect();
        let goes = |put| expired.contains(put) || put.number < floor.number && !kept.contains(put);
        let segments =
            |node: usize| holdings[node].iter().flatten().filter(move |(it, _)| goes(&it.put));
        let keys_at = |node, records: &[&Shown]| -> Vec<String> {
            let held = records.iter().filter(|it| it.nodes().contains(node));
            held.map(|it| it.record.key(&self.keys)).collect()
        };
        // A mark goes only where a higher one of its kind stands, or a listing could pass between the two.
        let marks_at = |node| {
            let is_passed =
                |it: &&Mark| it.floor < floor && (it.is_checkpoint || fenced.contains(node));
            survey.marks.iter().filter(is_passed).map(|it| it.key(&self.keys)).collect()
        };
        // A reader who misses a record must find the checkpoint in the same place.
        let cleared = self.delete_each(checkpointed, |node| keys_at(node, &verdict.expired)).await;
        let cleared = self
            .delete_each(cleared, |node| segments(node).map(|(it, _)| it.key(&self.keys)).collect())
            .await;
        let finished = self
            .delete_each(cleared, |node| {
                [keys_at(node, &verdict.removals), marks_at(node)].concat()
            })
            .await;
        Ok(Pruned {
            down: pruned.down | (self.rounds.nodes - finished),
            freed_bytes: cleared
                .iter()
                .flat_map(segments)
                .map(|(_, it)| it.size)
                .fold(0, u64::saturating_add),
            versions: verdict.expired.iter().filter(|it| it.record.size.is_some()).count() as u64,
            removals: verdict.removals.len() as u64,
            ..pruned
        })
    }

    /// Returns the current records that a write quorum still lacks.
    async fn settle_all(&self, survey: &Survey, writable: PathSet) -> HashSet<Version> {
        let settle = async |history: &History| {
            let current = history.current()?;
            let holders = self.settle(history, writable).await;
            (holders.len() < self.shape().write_quorum()).then_some(current.record.version)
        };
        let unsettled: Vec<_> = stream::iter(&survey.histories)
            .map(settle)
            .buffer_unordered(NAMES_AT_ONCE)
            .collect()
            .await;
        unsettled.into_iter().flatten().collect()
    }

    /// Returns the back ends that have the checkpoint.
    async fn write_checkpoint(
        &self,
        verdict: &Verdict<'_>,
        floor: Version,
        writable: PathSet,
    ) -> Result<PathSet, StoreError> {
        let sealed = Checkpoint::new(floor, &verdict.current, &verdict.earlier).seal(&self.keys);
        let (key, body) =
            sealed.filter(|(_, body)| body.len() <= MAX_BODY).ok_or(StoreError::TooManyVersions)?;
        self.put_at_quorum(writable, &key, Purpose::Upkeep, |_| vec![body.clone()]).await
    }
}

/// The puts that have shares and no record.
pub(super) fn orphans(survey: &Survey, holdings: &Holdings) -> HashSet<Version> {
    let records = survey.histories.iter().flat_map(|it| &it.0);
    let recorded: HashSet<Version> = records.map(|it| it.record.version).collect();
    let puts = holdings.iter().flatten().flat_map(BTreeMap::keys).map(|segment| segment.put);
    puts.filter(|put| !recorded.contains(put)).collect()
}

fn has_paused(put: Version, holdings: &Holdings, calendar: &Calendar) -> bool {
    let segments = Segment { put, number: 0 }..=Segment { put, number: u64::MAX };
    let last_came = |node: usize| {
        Some(
            holdings[node]
                .as_ref()?
                .range(segments.clone())
                .map(|(_, it)| it.stamp)
                .max()
                .unwrap_or(0),
        )
    };
    calendar.has_passed(LONGEST_PAUSE, last_came)
}
