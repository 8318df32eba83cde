//! Which back ends are what they should be, and whether all have gone back in time together.

use std::io::{self, Write};
use std::time::Duration;

use tokio::time::Instant;

use super::BackendClient;
use super::label::Label;
use super::layout::{LABEL, NAMES};
use super::place::{Entry, Purpose};
use super::record::Record;
use crate::code::PathSet;
use crate::store::blocking;
use crate::store::error::StoreError;
use crate::store::record::time_of;
use crate::store::rounds::Wait;
use crate::sync::Lock;
use crate::sys::Staged;
use crate::text::escape_path;

/// A long-running client reads the labels again after this long.
const RECHECK: Duration = Duration::from_secs(10);
const SEEN_MAGIC: &str = "vpec-seen 1 ";
const BAD_LABEL: &str = "its label is damaged; run `vpec store scrub --mend`";

#[derive(Clone, Copy)]
pub(super) struct Readiness {
    /// All back ends but those that are known to be something else. A back end without a label may
    /// still have its shares.
    pub readable: PathSet,
    /// The back ends that have their label. An empty folder may be where a disk should be mounted.
    pub writable: PathSet,
    /// The back ends that have no label, or a damaged one.
    pub unlabelled: PathSet,
    /// The back ends that have no label at all.
    bare: PathSet,
    /// The `writable` back ends whose label is of version 1.
    outdated: PathSet,
    checked_at: Instant,
}

impl BackendClient {
    pub(super) async fn ready(&self) -> Result<Readiness, StoreError> {
        let is_enough = |it: &Readiness| it.writable.len() >= self.shape().write_quorum();
        let is_fresh = |it: &Readiness| it.checked_at.elapsed() < RECHECK && is_enough(it);
        let before = *self.readiness.lock().await;
        if let Some(ready) = before.filter(is_fresh) {
            // A back end that another command has just repaired must get the next write.
            let out = self.rounds.prompt() - ready.writable;
            if out.is_empty()
                || Box::pin(self.read_labels(out, Wait::Brisk(0))).await.writable.is_empty()
            {
                return Ok(ready);
            }
        }
        let mut known = self.readiness.lock().await;
        if let Some(ready) = known
            .filter(|it| is_fresh(it) && before.is_none_or(|old| old.checked_at < it.checked_at))
        {
            return Ok(ready);
        }
        // Unlike an empty folder, an empty bucket cannot be a disk that is not mounted.
        let buckets = self.rounds.nodes.iter().filter(|&node| !self.backends[node].is_folder());
        Ok(*known.insert(
            Box::pin(self.check(self.brisk(), buckets.collect(), PathSet::default())).await?,
        ))
    }

    /// Checks the labels, and for a roll-back. In a new store, it labels the back ends in `to_label` that
    /// `init` could not reach.
    async fn check(
        &self,
        wait: Wait,
        to_label: PathSet,
        named: PathSet,
    ) -> Result<Readiness, StoreError> {
        let (mut ready, seen) = (self.read_labels(self.rounds.nodes, wait).await, self.read_seen());
        let seen = seen.map_err(|error| StoreError::SeenFile {
            file: escape_path(&self.seen_file),
            source: error,
        })?;
        let may_be_new = seen.is_empty() && !(ready.unlabelled & to_label).is_empty();
        if may_be_new && self.survey(ready.readable, NAMES, wait).await?.floor() == 0 {
            ready = self.label(ready, to_label, named).await;
        }
        self.rounds.require(
            ready.writable,
            self.shape().tolerate() + 1,
            "have this store's label",
        )?;
        for seen in seen {
            if self.survey(ready.readable, &seen.folder, wait).await?.floor() < seen.version.number
            {
                let time = humantime::format_rfc3339_seconds(time_of(seen.written)).to_string();
                return Err(StoreError::RolledBack { time, file: escape_path(&self.seen_file) });
            }
        }
        Ok(ready)
    }

    /// As `ready`, for upkeep: it waits for every back end, and labels those of `nodes` that need it. An
    /// empty folder must be `named` for that.
    pub(super) async fn ready_with(
        &self,
        nodes: PathSet,
        named: PathSet,
    ) -> Result<Readiness, StoreError> {
        let ready = self.check(self.thorough(), nodes, named).await?;
        let ready = self.label(ready, nodes, named).await;
        Ok(*self.readiness.lock().await.insert(ready))
    }

    pub(super) fn cannot_mend(&self, ready: Readiness, node: usize) -> StoreError {
        if ready.bare.contains(node)
            && self.backends[node].is_folder()
            && self.rounds.prompt().contains(node)
        {
            self.rounds.explain(node, no_label(node));
        }
        let reason = self.rounds.reason(node).unwrap_or_default();
        StoreError::Backend { action: "repair", node, reason }
    }

    /// Labels the back ends of a new store, and returns those that could not be.
    pub async fn initialize(&self) -> PathSet {
        let all = self.rounds.nodes;
        all - self.label(self.read_labels(all, Wait::All).await, all, all).await.writable
    }

    async fn read_labels(&self, nodes: PathSet, wait: Wait) -> Readiness {
        let get =
            |node: usize| self.rounds.persist(node, move || self.backends[node].get(LABEL, None));
        let answers = self.rounds.each(nodes & self.rounds.reachable(), wait, get).await;
        let (none, checked_at) = (PathSet::default(), Instant::now());
        let mut ready = Readiness {
            readable: none,
            writable: none,
            unlabelled: none,
            bare: none,
            outdated: none,
            checked_at,
        };
        for node in answers.nodes().iter() {
            let label = Label::parse(answers.values[node].as_ref().and_then(Option::as_deref));
            if let Some(objection) = label.objection(&self.store, node) {
                self.rounds.explain(node, objection);
                continue;
            }
            ready.readable.insert(node);
            match label {
                Label::Of { is_outdated, .. } => {
                    ready.writable.insert(node);
                    ready.outdated |= is_outdated.then_some(node).into_iter().collect();
                }
                Label::Absent => {
                    ready.bare.insert(node);
                    self.rounds.explain(node, no_label(node));
                }
                _ => self.rounds.explain(node, BAD_LABEL.to_owned()),
            }
        }
        ready.unlabelled = ready.readable - ready.writable;
        // A back end that has not answered may yet be needed. What it shows vouches for itself.
        let silent = answers.faults.iter().filter(|(_, fault)| fault.is_silence());
        let silent: PathSet = silent.map(|(node, _)| *node).collect();
        self.rounds.note_missed(nodes - ready.readable);
        Readiness { readable: ready.readable | silent, ..ready }
    }

    /// Labels those of `nodes` that lack a label and can be listed. A place that cannot be listed is of no
    /// use, and its URL may lead somewhere else.
    async fn label(&self, ready: Readiness, nodes: PathSet, named: PathSet) -> Readiness {
        let parse = |it: &Entry| Record::parse(&self.keys, &it.key).map(drop);
        let list = |node: usize| {
            self.rounds.persist(node, move || self.backends[node].list_as(NAMES, parse))
        };
        let records = self.rounds.each(ready.unlabelled & nodes, Wait::All, list).await.values;
        let may_be_mount_point =
            |node: usize| (ready.bare - named).contains(node) && self.backends[node].is_folder();
        let is_fit = |node: &usize| {
            records[*node].as_ref().is_some_and(|it| !it.is_empty() || !may_be_mount_point(*node))
        };
        let nodes = nodes.iter().filter(is_fit).collect();
        let labelled = self.write_labels(nodes, Wait::All).await;
        let (writable, unlabelled) = (ready.writable | labelled, ready.unlabelled - labelled);
        // A back end that could not be labelled has failed for a reason of its own, so it is no longer `bare`.
        Readiness { writable, unlabelled, bare: ready.bare - nodes, ..ready }
    }

    /// Returns the back ends that may take a new record. A vpec that knows only version 1 would miss such
    /// a record, and prune its shares, so the labels must first shut it out.
    pub(super) async fn renew_labels(&self) -> Result<PathSet, StoreError> {
        let ready = self.ready().await?;
        let mut known = self.readiness.lock().await;
        let ready = known.get_or_insert(ready);
        let lacking =
            self.shape().write_quorum().saturating_sub((ready.writable - ready.outdated).len());
        let outdated = ready.outdated & self.rounds.reachable();
        ready.outdated =
            ready.outdated - self.write_labels(outdated, Wait::Thorough(lacking)).await;
        Ok(ready.writable - ready.outdated)
    }

    async fn write_labels(&self, nodes: PathSet, wait: Wait) -> PathSet {
        let label = |node| vec![Label::write(&self.store, &self.keys, node).into()];
        let labelled = self.put_each(nodes, wait, LABEL, Purpose::Upkeep, label).await;
        self.keep_reserves(labelled).await;
        labelled
    }

    /// A place that has no room for its reserve does without, until the next prune.
    pub(super) async fn keep_reserves(&self, nodes: PathSet) {
        let keep =
            |node: usize| async move { Ok(self.backends[node].keep_reserve().await.is_ok()) };
        self.rounds.each(nodes & self.rounds.prompt(), self.thorough(), keep).await;
    }

    /// Notes `record` for `remember`. Call this only for a record that a write quorum has.
    pub(super) fn note_seen(&self, record: &Record) {
        let mut newest = self.newest.locked();
        if newest.iter().all(|it| it.version != record.version) {
            newest.push(record.clone());
            *newest = self.witnesses(std::mem::take(&mut newest));
        }
    }

    /// Picks the last record that was written, and the last of any that are dated ahead. A record that is
    /// dated ahead must not stand in for later writes.
    fn witnesses(&self, records: Vec<Record>) -> Vec<Record> {
        let now = self.machine.seconds();
        let (past, ahead): (Vec<_>, Vec<_>) = records.into_iter().partition(|it| it.written <= now);
        [past, ahead]
            .into_iter()
            .filter_map(|it| it.into_iter().max_by_key(|it| (it.written, it.version)))
            .collect()
    }

    fn read_seen(&self) -> io::Result<Vec<Record>> {
        let bytes = match std::fs::read(&self.seen_file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            read => read?,
        };
        let parse =
            |line: &str| Record::parse(&self.keys, line.strip_prefix(SEEN_MAGIC)?.trim_end());
        Ok(String::from_utf8_lossy(&bytes).lines().filter_map(parse).collect())
    }

    pub(in crate::store) async fn remember(&self) {
        let (newest, client) = (std::mem::take(&mut *self.newest.locked()), self.clone());
        if newest.is_empty() {
            return;
        }
        let write = move || {
            let seen = client.read_seen()?;
            let witnesses = client.witnesses([&newest[..], &seen].concat());
            if witnesses == seen {
                return Ok(());
            }
            // The file holds no secret, and root's run must not shut the store's owner out.
            let mut file = Staged::with_mode(&client.seen_file, 0o644)?;
            witnesses
                .iter()
                .try_for_each(|it| writeln!(file, "{SEEN_MAGIC}{}", it.key(&client.keys)))?;
            file.sync()?;
            file.commit(&client.seen_file)
        };
        if let Err(error) = blocking(write).await {
            static WARNING: std::sync::Once = std::sync::Once::new();
            let file = escape_path(&self.seen_file);
            WARNING.call_once(|| {
                tracing::warn!(
                    "cannot write {file}, so a roll-back of all back ends would go unseen: {error}"
                );
            });
        }
    }
}

fn no_label(node: usize) -> String {
    let cure = format!("if it is new, run `vpec store repair --backend {}`", node + 1);
    format!("it has no label, so it is empty or not mounted; {cure}")
}
