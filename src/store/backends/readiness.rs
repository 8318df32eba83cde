//! Which back ends are what they should be, and whether all have gone back in time together.

use std::io::{self, Write};
use std::time::Duration;

use tokio::time::Instant;

use super::BackendClient;
use super::backend::NO_LABEL;
use super::label::Label;
use super::layout::{LABEL, NAMES, Record};
use crate::code::PathSet;
use crate::store::blocking;
use crate::store::error::StoreError;
use crate::store::rounds::Wait;
use crate::sync::Lock;
use crate::sys::Staged;
use crate::text::escape_path;

/// A service looks again this often.
const RECHECK: Duration = Duration::from_secs(10);
const SEEN_MAGIC: &str = "vpec-seen 1 ";
const BAD_LABEL: &str = "its label is damaged; run `vpec store scrub --mend`";

#[derive(Clone, Copy)]
pub(super) struct Readiness {
    /// All but those that are known to be something else. One without a label may still have its shares.
    pub readable: PathSet,
    /// Those that have their label. An empty folder may be where a disk should be mounted.
    pub writable: PathSet,
    /// Those that have none, or a damaged one.
    pub unlabelled: PathSet,
    checked_at: Instant,
}

impl BackendClient {
    pub(super) async fn ready(&self) -> Result<Readiness, StoreError> {
        let mut known = self.readiness.lock().await;
        let is_enough = |it: &Readiness| it.writable.len() >= self.shape().write_quorum();
        if let Some(ready) = known.filter(|it| it.checked_at.elapsed() < RECHECK && is_enough(it)) {
            return Ok(ready);
        }
        // Unlike an empty folder, an empty bucket cannot be a disk that is not mounted.
        let buckets = self.rounds.nodes.iter().filter(|&node| !self.backends[node].is_folder());
        Ok(*known.insert(Box::pin(self.check(self.brisk(), buckets.collect())).await?))
    }

    /// If the store is new, it labels those of `to_label` that `init` could not reach.
    async fn check(&self, wait: Wait, to_label: PathSet) -> Result<Readiness, StoreError> {
        let (mut ready, seen) = (self.read_labels(wait).await, self.read_seen());
        let seen = seen.map_err(|error| {
            StoreError::Backend(format!("cannot read {}: {error}", escape_path(&self.seen_file)))
        })?;
        let may_be_new = seen.is_none() && !(ready.unlabelled & to_label).is_empty();
        if may_be_new && self.survey(ready.readable, NAMES, wait).await?.floor() == 0 {
            ready = self.label(ready, ready.unlabelled & to_label).await;
        }
        self.rounds.require(
            ready.writable,
            self.shape().tolerate() + 1,
            "have this store's label",
        )?;
        let Some(seen) = seen else { return Ok(ready) };
        if self.survey(ready.readable, &seen.folder, wait).await?.floor() >= seen.version.number {
            return Ok(ready);
        }
        let time = humantime::format_rfc3339_seconds(seen.version.time()).to_string();
        Err(StoreError::RolledBack { time, file: escape_path(&self.seen_file) })
    }

    /// As `ready`, for upkeep: it waits for every back end, and labels those of `nodes` that need it.
    pub(super) async fn ready_with(&self, nodes: PathSet) -> Result<Readiness, StoreError> {
        let ready = self.check(self.thorough(), nodes).await?;
        let ready = self.label(ready, ready.unlabelled & nodes).await;
        Ok(*self.readiness.lock().await.insert(ready))
    }

    /// Labels the back ends of a new store, and returns those that could not be.
    pub async fn initialize(&self) -> PathSet {
        let ready = self.read_labels(Wait::All).await;
        self.rounds.nodes - self.label(ready, ready.unlabelled).await.writable
    }

    async fn read_labels(&self, wait: Wait) -> Readiness {
        let get = |node: usize| self.rounds.persist(node, move || self.backends[node].get_label());
        let answers = self.rounds.each(self.rounds.reachable(), wait, get).await;
        let (none, checked_at) = (PathSet::default(), Instant::now());
        let mut ready = Readiness { readable: none, writable: none, unlabelled: none, checked_at };
        for node in answers.nodes().iter() {
            let label = Label::parse(answers.values[node].as_ref().and_then(Option::as_deref));
            if let Some(objection) = label.objection(&self.store, node) {
                self.rounds.explain(node, objection);
                continue;
            }
            ready.readable.insert(node);
            match label {
                Label::Of { .. } => ready.writable.insert(node),
                Label::Absent => self.rounds.explain(node, NO_LABEL.to_owned()),
                _ => self.rounds.explain(node, BAD_LABEL.to_owned()),
            }
        }
        ready.unlabelled = ready.readable - ready.writable;
        // One that has not answered may yet be needed. What it shows vouches for itself.
        let silent = answers.faults.iter().filter(|(_, fault)| fault.is_silence());
        let silent: PathSet = silent.map(|(node, _)| *node).collect();
        self.rounds.note_missed(self.rounds.nodes - ready.readable);
        Readiness { readable: ready.readable | silent, ..ready }
    }

    async fn label(&self, ready: Readiness, nodes: PathSet) -> Readiness {
        let label = |node| vec![Label::write(&self.store, &self.keys, node).into()];
        let labelled = self.put_each(nodes, Wait::All, LABEL, label).await;
        let (writable, unlabelled) = (ready.writable | labelled, ready.unlabelled - labelled);
        Readiness { writable, unlabelled, ..ready }
    }

    /// Call it only for a record that a write quorum has.
    pub(super) fn note_seen(&self, record: &Record) {
        let mut newest = self.newest.locked();
        if newest.as_ref().is_none_or(|it| it.version < record.version) {
            *newest = Some(record.clone());
        }
    }

    fn read_seen(&self) -> io::Result<Option<Record>> {
        let bytes = match std::fs::read(&self.seen_file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read?,
        };
        let text = String::from_utf8_lossy(&bytes);
        Ok(text.strip_prefix(SEEN_MAGIC).and_then(|key| Record::parse(&self.keys, key.trim_end())))
    }

    pub(in crate::store) async fn remember(&self) {
        let (Some(newest), client) = (self.newest.locked().take(), self.clone()) else { return };
        let write = move || {
            if client.read_seen()?.is_some_and(|seen| seen.version >= newest.version) {
                return Ok(());
            }
            // It holds no secret, and root's run must not shut the store's owner out.
            let mut file = Staged::with_mode(&client.seen_file, 0o644)?;
            writeln!(file, "{SEEN_MAGIC}{}", newest.key(&client.keys))?;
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
