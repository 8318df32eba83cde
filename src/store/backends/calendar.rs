//! Tells how old a key is, without trusting any one clock.
//!
//! Each back end has one vote, by its own stamps, and a key that was just written tells its time. Folders
//! all have this machine's clock. So a folder votes only for what a *notice* has listed for a day.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use bytes::Bytes;

use super::BackendClient;
use super::checkpoint::{Tag, tag};
use super::layout::{BODY_PART, NOTICES, cipher, notice_key, parse_notice_key};
use super::place::{Entry, Purpose};
use super::survey::Stamps;
use crate::code::PathSet;
use crate::store::error::StoreError;
use crate::store::keys::Keys;
use crate::store::record::Version;
use crate::wire::serialize;

pub(super) const NOTICE_PERIOD: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Calendar {
    /// The time at each back end.
    now: Stamps,
    folders: PathSet,
    /// The votes that it takes to agree that a time has passed.
    quorum: usize,
    tolerate: usize,
    notices: BTreeMap<Version, Notice>,
}

#[derive(Default)]
struct Notice {
    stamps: Stamps,
    tags: HashSet<Tag>,
}

/// An earlier version that stays only for want of an older notice.
pub(super) struct Waiting {
    version: Version,
    notices: Vec<Version>,
}

impl Calendar {
    /// Whether enough back ends say that `time` has passed since the stamp that `since` gives for each.
    pub fn has_passed(&self, time: Duration, since: impl Fn(usize) -> Option<u64>) -> bool {
        self.votes(time, since).len() >= self.quorum
    }

    /// As `has_passed`, but a folder also wants a notice of `version` that is `period` old.
    pub fn has_passed_with_notice(
        &self,
        time: Duration,
        period: Duration,
        version: Version,
        since: impl Fn(usize) -> Option<u64>,
    ) -> bool {
        let served = self.notices_of(version, time, &since).fold(
            PathSet::default(),
            |all, (id, holders)| {
                all | holders & self.votes(period, |node| self.notices[&id].stamps.at(node))
            },
        );
        let unserved = if period.is_zero() { PathSet::default() } else { self.folders - served };
        (self.votes(time, since) - unserved).len() >= self.quorum
    }

    /// A `version` that has expired by `has_passed`, with the notices that will let it go once they are older.
    pub fn waiting(
        &self,
        time: Duration,
        version: Version,
        since: impl Fn(usize) -> Option<u64>,
    ) -> Waiting {
        let useful = self
            .notices_of(version, time, since)
            .filter(|(_, holders)| holders.len() >= self.quorum);
        Waiting { version, notices: useful.map(|(id, _)| id).collect() }
    }

    /// The notices of `version`, each with the back ends that do not date it ahead. A notice counts only if some honest
    /// back end dates it after the version's expiry, since a clock that has gone back makes a new notice look old.
    fn notices_of(
        &self,
        version: Version,
        time: Duration,
        since: impl Fn(usize) -> Option<u64>,
    ) -> impl Iterator<Item = (Version, PathSet)> {
        let listing = self.notices.iter().filter(move |(_, it)| it.tags.contains(&tag(version)));
        listing.filter_map(move |(id, notice)| {
            let is_after_expiry = |&(node, stamp): &(usize, u64)| {
                since(node).is_some_and(|it| it.saturating_add(time.as_secs()) < stamp)
            };
            let is_past =
                |&(node, stamp): &(usize, u64)| self.now.at(node).is_some_and(|now| stamp <= now);
            let holders = notice.stamps.iter().filter(is_past).map(|(node, _)| node).collect();
            (notice.stamps.iter().filter(is_after_expiry).count() > self.tolerate)
                .then_some((*id, holders))
        })
    }

    fn votes(&self, time: Duration, since: impl Fn(usize) -> Option<u64>) -> PathSet {
        let agrees = |&(node, now): &(usize, u64)| {
            since(node).is_some_and(|it| it.saturating_add(time.as_secs()) < now)
        };
        self.now.iter().filter(agrees).map(|(node, _)| node).collect()
    }
}

impl BackendClient {
    /// Writes an empty notice, and reads them all. A back end that fails in this has no vote, and too few
    /// votes are an error, since a prune would otherwise keep everything without saying why.
    pub(super) async fn calendar(&self, nodes: PathSet) -> Result<Calendar, StoreError> {
        let (probe, nodes) = self.write_notice(nodes, &[]).await;
        self.rounds.require(nodes, self.shape().write_quorum(), "take a write")?;
        let list = |node: usize| {
            let parse = |it: &Entry| Some((parse_notice_key(&self.keys, &it.key)?, it.stamp));
            self.rounds.persist(node, move || self.backends[node].list_as(NOTICES, parse))
        };
        let mut notices = BTreeMap::<Version, Notice>::new();
        for (node, listed) in
            self.rounds.each(nodes, self.thorough(), list).await.values.into_iter().enumerate()
        {
            for (id, stamp) in listed.into_iter().flatten() {
                notices.entry(id).or_default().stamps.set(node, stamp);
            }
        }
        let is_shown = |it: &Notice| it.stamps.nodes().len() > self.shape().tolerate();
        for (&id, notice) in notices.iter_mut().filter(|(id, it)| **id != probe && is_shown(it)) {
            let (key, open) =
                (notice_key(&self.keys, id), |body: &[u8]| open(&self.keys, id, body));
            notice.tags =
                self.first_true_body(notice.stamps.nodes(), &key, open).await.unwrap_or_default();
        }
        Ok(Calendar {
            // A folder gives this stamp for a key that has just gone.
            now: notices.get(&probe).map(|it| it.stamps.without(u64::MAX)).unwrap_or_default(),
            folders: self
                .rounds
                .nodes
                .iter()
                .filter(|&node| self.backends[node].is_folder())
                .collect(),
            quorum: self.shape().write_quorum(),
            tolerate: self.shape().tolerate(),
            notices,
        })
    }

    /// Leaves notices of the versions that are `waiting` or `expired`, and of no others. So notices that a
    /// wrong clock has dated go once the clock is right, and a prune that fails to delete starts no new wait.
    pub(super) async fn renew_notices(
        &self,
        calendar: &Calendar,
        nodes: PathSet,
        waiting: &[Waiting],
        expired: HashSet<Tag>,
    ) {
        let useful: HashSet<&Version> = waiting.iter().flat_map(|it| &it.notices).collect();
        let is_spent = |(id, notice): &(&Version, &Notice)| {
            !useful.contains(id) && notice.tags.is_disjoint(&expired)
        };
        let spent: Vec<_> = calendar.notices.iter().filter(is_spent).collect();
        let news: Vec<Tag> =
            waiting.iter().filter(|it| it.notices.is_empty()).map(|it| tag(it.version)).collect();
        if !news.is_empty() {
            self.write_notice(nodes, &news).await;
        }
        let held = |node| spent.iter().filter(move |(_, it)| it.stamps.at(node).is_some());
        self.delete_each(nodes, |node| {
            held(node).map(|(id, _)| notice_key(&self.keys, **id)).collect()
        })
        .await;
    }

    /// Returns the new notice's id, and the back ends that have the notice.
    async fn write_notice(&self, nodes: PathSet, tags: &[Tag]) -> (Version, PathSet) {
        let id = self.machine.version_after(0);
        let (key, body) = seal_notice(&self.keys, id, tags);
        let nodes = nodes & self.rounds.reachable();
        (
            id,
            self.put_each(nodes, self.thorough(), &key, Purpose::Upkeep, |_| vec![body.clone()])
                .await,
        )
    }
}

/// Returns the key and the body of a notice that lists `tags`.
pub(super) fn seal_notice(keys: &Keys, id: Version, tags: &[Tag]) -> (String, Bytes) {
    let mut body = serialize(&tags);
    cipher(keys, NOTICES, id).seal(BODY_PART, &mut body);
    (notice_key(keys, id), body.into())
}

fn open(keys: &Keys, id: Version, body: &[u8]) -> Option<HashSet<Tag>> {
    postcard::from_bytes(&cipher(keys, NOTICES, id).open(BODY_PART, body.to_vec())?).ok()
}
