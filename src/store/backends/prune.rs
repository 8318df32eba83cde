//! Deletes what is no longer kept: old versions, the records of removals, and the shares of puts that
//! were interrupted.
//!
//! It writes a fence, lists the records, and writes a checkpoint of those that stay. Only then does it
//! delete. A write that ended before the fence is in that listing, and any other sees the fence.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use super::BackendClient;
use super::checkpoint::{Checkpoint, Standing};
use super::http::MAX_BODY;
use super::layout::{Mark, NAMES, SHARES, Segment};
use super::survey::{Shown, Survey};
use crate::code::PathSet;
use crate::store::error::StoreError;
use crate::store::record::Version;
use crate::store::report::Pruned;
use crate::store::rounds::Wait;
use crate::wire::random_bytes;

/// In microseconds. The fence stays this far in the past, for the sake of writes that have only just
/// begun, and of clocks that are behind.
const MARGIN: u64 = 3600 * 1_000_000;
/// Shares without a record are taken for a put under way, until they are this old.
const LONGEST_PUT: u64 = 7 * 24 * MARGIN;

/// By back end, the size of each segment that it holds.
pub(super) type Holdings = Vec<Option<BTreeMap<Segment, u64>>>;

/// What stays and what goes, given a floor.
#[derive(Default)]
struct Verdict<'a> {
    current: Vec<Version>,
    earlier: Vec<Version>,
    expired: Vec<&'a Shown>,
    /// Records of removals that nothing needs any more.
    removals: Vec<&'a Shown>,
}

impl BackendClient {
    pub(super) async fn holdings(&self, nodes: PathSet) -> Holdings {
        let list = |node: usize| {
            self.rounds.persist(node, move || async move {
                let parse = |key: &str, size| Some((Segment::parse(&self.keys, key)?, size));
                Ok(self.backends[node].list(SHARES, parse).await?.into_iter().collect())
            })
        };
        self.rounds.each(nodes & self.rounds.reachable(), self.thorough(), list).await.values
    }

    pub(super) fn thorough(&self) -> Wait {
        Wait::Thorough(self.shape().write_quorum())
    }

    /// `keep` replaces the store's own. A `sweep` also ends the puts that are under way, which then fail.
    pub async fn prune(&self, keep: Option<Duration>, sweep: bool) -> Result<Pruned, StoreError> {
        let (ready, keep) = (self.ready().await?, keep.unwrap_or(self.keep));
        let holdings = self.holdings(ready.writable).await;
        let survey = self.survey(ready.readable, NAMES, self.thorough()).await?;
        let (now, orphans) = (Version::now(), orphans(&survey, &holdings));
        let running = orphans.iter().map(|it| it.number).filter(|it| it + LONGEST_PUT > now);
        let wanted = if sweep { now } else { running.fold(now.saturating_sub(MARGIN), u64::min) };
        let past = survey.marks.last().map_or(0, |mark| mark.floor.number + 1);
        let floor = Version { number: wanted.max(past), salt: random_bytes() };
        for node in ready.writable.iter() {
            self.backends[node].drop_unfinished_files(floor.time()).await;
        }
        let swept = orphans.iter().filter(|put| put.number < floor.number).count() as u64;
        let mut pruned =
            Pruned { swept, unfinished: orphans.len() as u64 - swept, ..Pruned::default() };
        pruned.down = self.rounds.nodes - PathSet::filled(&holdings);
        let verdict = self.judge(&survey, keep, floor);
        if swept == 0 && verdict.expired.is_empty() && verdict.removals.is_empty() {
            return Ok(pruned);
        }

        let (writable, fence) =
            (self.for_writing(ready.writable)?, Mark { floor, is_checkpoint: false });
        self.put_at_quorum(writable, &fence.key(&self.keys), |_| Vec::new()).await?;
        let survey = self.survey(ready.readable, NAMES, self.thorough()).await?;
        let verdict = self.judge(&survey, keep, floor);
        let checkpointed = self.write_checkpoint(&survey, &verdict, floor, writable).await?;

        let kept: HashSet<Version> =
            verdict.current.iter().chain(&verdict.earlier).copied().collect();
        let expired: HashSet<Version> =
            verdict.expired.iter().map(|it| it.record.version).collect();
        let goes = |put| expired.contains(put) || put.number < floor.number && !kept.contains(put);
        let segments = |node: usize| {
            let held = holdings[node].iter().flatten();
            held.filter(move |(segment, _)| goes(&segment.put))
        };
        let keys_at = |node, records: &[&Shown]| -> Vec<String> {
            let held = records.iter().filter(|it| it.nodes.contains(node));
            held.map(|it| it.record.key(&self.keys)).collect()
        };
        let cleared = self.delete_each(writable, |node| keys_at(node, &verdict.expired)).await;
        let shares = |node| segments(node).map(|(it, _)| it.key(&self.keys)).collect();
        let cleared = self.delete_each(cleared, shares).await;
        // Only where the checkpoint stands in for them.
        let marks = survey.marks.iter().chain([&fence]).filter(|it| it.floor <= floor);
        let marks: Vec<String> = marks.map(|it| it.key(&self.keys)).collect();
        let last = |node| [keys_at(node, &verdict.removals), marks.clone()].concat();
        pruned.down |= self.rounds.nodes - self.delete_each(cleared & checkpointed, last).await;
        pruned.freed_bytes =
            cleared.iter().flat_map(segments).map(|(_, size)| *size).fold(0, u64::saturating_add);
        pruned.versions =
            verdict.expired.iter().filter(|it| it.record.size.is_some()).count() as u64;
        pruned.removals = verdict.removals.len() as u64;
        Ok(pruned)
    }

    fn judge<'a>(&self, survey: &'a Survey, keep: Duration, floor: Version) -> Verdict<'a> {
        let mut verdict = Verdict::default();
        for history in &survey.histories {
            let version = |shown: &Shown| shown.record.version;
            // A back end that is not listed now may have had its part in an acknowledged write.
            let unheard = (self.rounds.nodes - survey.answered).len();
            let doubted = self.shape().tolerate().saturating_sub(unheard);
            let earlier: Vec<Version> = history.earlier(keep, doubted).map(version).collect();
            let current = history.current().map(version);
            for shown in &history.0 {
                let is_spent = shown.record.size.is_none()
                    && earlier.is_empty()
                    && version(shown).number < floor.number;
                match Some(version(shown)) == current {
                    true if is_spent => verdict.removals.push(shown),
                    true => verdict.current.push(version(shown)),
                    false if earlier.contains(&version(shown)) => {}
                    // It may be all that hides an older record, where there is no checkpoint.
                    false if shown.record.size.is_none() && shown.standing == Standing::Void => {
                        verdict.removals.push(shown);
                    }
                    false => verdict.expired.push(shown),
                }
            }
            verdict.earlier.extend(earlier);
        }
        verdict
    }

    /// Returns the back ends that have it.
    async fn write_checkpoint(
        &self,
        survey: &Survey,
        verdict: &Verdict<'_>,
        floor: Version,
        writable: PathSet,
    ) -> Result<PathSet, StoreError> {
        for current in survey.histories.iter().filter_map(|it| it.current()).collect::<Vec<_>>() {
            let holders = self.settle(current, writable).await;
            self.rounds.require(
                holders,
                self.shape().write_quorum(),
                "have every current record",
            )?;
        }
        if self.highest_fence(writable).await? > Some(floor) {
            return Err(StoreError::OtherPrune);
        }
        let sealed = Checkpoint::new(floor, &verdict.current, &verdict.earlier).seal(&self.keys);
        let too_many =
            || StoreError::Backend("the store has too many versions to prune".to_owned());
        let (key, body) = sealed.filter(|(_, body)| body.len() <= MAX_BODY).ok_or_else(too_many)?;
        self.put_at_quorum(writable, &key, |_| vec![body.clone()]).await
    }
}

/// The puts that have shares and no record.
pub(super) fn orphans(survey: &Survey, holdings: &Holdings) -> HashSet<Version> {
    let records = survey.histories.iter().flat_map(|it| &it.0);
    let recorded: HashSet<Version> = records.map(|it| it.record.version).collect();
    let puts = holdings.iter().flatten().flat_map(BTreeMap::keys).map(|segment| segment.put);
    puts.filter(|put| !recorded.contains(put)).collect()
}
