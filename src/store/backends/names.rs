//! Looks names up and lists them, and finishes the interrupted writes that it meets.

use std::collections::HashMap;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::BackendClient;
use super::layout::{folder_of, folder_of_prefix};
use super::place::Purpose;
use super::record::{Record, split_last_part};
use super::survey::{History, NAMES_AT_ONCE, Shown, Survey};
use crate::code::PathSet;
use crate::store::error::StoreError;
use crate::store::keys::MAX_DEPTH;
use crate::store::record::{Name, time_of};
use crate::store::report::{Blame, Found, Listed};
use crate::store::rounds::Wait;

impl BackendClient {
    /// Every record that counts, from the oldest.
    pub(super) fn kept<'a>(
        &self,
        history: &'a History,
    ) -> impl Iterator<Item = &'a Shown> + use<'a> {
        let keeps_any = !self.keep.is_zero();
        let earlier = history.earlier(self.shape().tolerate()).filter(move |_| keeps_any);
        earlier.map(|(shown, _)| shown).chain(history.current())
    }

    /// Finds most long names at the cost of one body for each folder, and of none for the folder of `prefix`.
    pub(super) async fn complete_names(&self, histories: Vec<&mut History>, prefix: &[u8]) {
        let mut folders = HashMap::<_, Vec<&mut History>>::new();
        for history in histories {
            if !self.name_within(history, split_last_part(prefix).0)
                && let Some(folder) = history.0.iter().find_map(|it| likely_folder(&it.record))
            {
                folders.entry(folder).or_default().push(history);
            }
        }
        let completing: Vec<_> =
            folders.into_values().map(|it| self.name_by_the_first(it)).collect();
        stream::iter(completing).buffer_unordered(NAMES_AT_ONCE).collect().await
    }

    async fn name_by_the_first(&self, neighbours: Vec<&mut History>) {
        let Some(name) = self.name_of(neighbours[0]).await else { return };
        for history in neighbours {
            self.name_within(history, split_last_part(name.as_bytes()).0);
        }
    }

    /// Gives all the records their name, if any has it or the name is directly in `folder`.
    /// Returns whether it did.
    fn name_within(&self, history: &mut History, folder: &[u8]) -> bool {
        let name = |it: &Shown| {
            it.record.name.clone().or_else(|| it.record.name_within(&self.keys, folder))
        };
        let name = history.0.iter().find_map(name);
        history.0.iter_mut().for_each(|it| it.record.name = name.clone());
        name.is_some()
    }

    /// A whole long name is only in the bodies of its records, and any of them will do.
    pub(super) async fn name_of(&self, history: &History) -> Option<Name> {
        for shown @ Shown { record, .. } in history.0.iter().rev() {
            let name = match &record.name {
                None => {
                    self.first_true_body(shown.nodes(), &record.key(&self.keys), |it| {
                        record.name_in(&self.keys, it)
                    })
                    .await
                }
                known => known.clone(),
            };
            if name.is_some() {
                return name;
            }
        }
        None
    }

    /// As `name_of`, but it fails unless a name that no one can show was never stored, or has been pruned.
    async fn sure_name_of(
        &self,
        history: &History,
        record: &Record,
    ) -> Result<Option<Name>, StoreError> {
        if let Some(name) = self.name_of(history).await {
            return Ok(Some(name));
        }
        let key = &record.key(&self.keys);
        let get =
            |node: usize| self.rounds.persist(node, move || self.backends[node].get(key, None));
        let answers = self.rounds.each(self.rounds.nodes, self.brisk(), get).await;
        let bodies: Vec<_> = answers.values.iter().flatten().flatten().collect();
        match bodies.iter().find_map(|body| record.name_in(&self.keys, body)) {
            None if bodies.len() > self.shape().tolerate() => Err(StoreError::DamagedName),
            None => {
                self.rounds.require(answers.nodes(), self.lookup_quorum(), "answer").map(|()| None)
            }
            name => Ok(name),
        }
    }

    /// Finishes the current record's write if that was interrupted, so that later readers see what this one
    /// saw. It returns the back ends that have the record.
    pub(super) async fn settle(&self, history: &History, writable: PathSet) -> PathSet {
        let Some((record, nodes)) = history.current().map(|it| (&it.record, it.nodes())) else {
            return PathSet::default();
        };
        let missing = self.shape().write_quorum().saturating_sub(nodes.len());
        if missing == 0 {
            self.note_seen(record);
            return nodes;
        }
        // A copy of the record without its name could replace a whole one.
        let Some(name) = self.name_of(history).await else { return nodes };
        let record = Record { name: Some(name), ..record.clone() };
        let (key, body) = (record.key(&self.keys), record.body(&self.keys));
        let behind = (writable - nodes) & self.rounds.reachable();
        nodes
            | self
                .put_each(behind, Wait::Thorough(missing), &key, Purpose::Upkeep, |_| {
                    vec![body.clone()]
                })
                .await
    }

    /// Surveys one name, and returns the survey with the back ends that may be written to.
    pub(super) async fn lookup(&self, name: &Name) -> Result<(Survey, PathSet), StoreError> {
        let ready = self.ready().await?;
        let mut survey =
            self.survey(ready.readable, &folder_of(&self.keys, name), self.brisk()).await?;
        let records = survey.histories.iter_mut().flat_map(|it| &mut it.0);
        records.for_each(|shown| shown.record.name = Some(name.clone()));
        Ok((survey, ready.writable))
    }

    pub(super) async fn find_version(
        &self,
        name: &Name,
        version: Option<u64>,
    ) -> Result<Option<Found>, StoreError> {
        let (mut survey, holders) = self.lookup(name).await?;
        let history = survey.histories.pop().unwrap_or_default();
        let Some(current) = history.current() else { return Ok(None) };
        self.settle(&history, holders).await;
        let shown = match version {
            Some(version) => self
                .kept(&history)
                .find(|it| it.record.version.number == version && it.record.size.is_some()),
            None => Some(current),
        };
        let blame = history.blame(survey.answered);
        let found = |it: &Record| {
            Some(Found {
                object: it.object(&self.store.code)?,
                attributes: it.attributes,
                holders,
                blame,
            })
        };
        Ok(shown.and_then(|it| found(&it.record)))
    }

    pub(super) async fn list_folder(
        &self,
        prefix: &[u8],
        with_earlier: bool,
    ) -> Result<(Vec<Listed>, Blame), StoreError> {
        let (ready, folder) = (self.ready().await?, folder_of_prefix(&self.keys, prefix));
        let mut survey = self.survey(ready.readable, &folder, self.brisk()).await?;
        let is_listed =
            |it: &History| it.current().is_some_and(|it| with_earlier || it.record.size.is_some());
        let listed: Vec<_> = survey.histories.iter_mut().filter(|it| is_listed(it)).collect();
        self.complete_names(listed, prefix).await;
        let mut blame = Blame::default();
        survey.histories.iter().for_each(|history| blame |= history.blame(survey.answered));
        let list = |history: History| self.list_one(history, with_earlier, ready.writable);
        let listed = stream::iter(survey.histories).map(list).buffer_unordered(NAMES_AT_ONCE);
        Ok((listed.try_concat().await?, blame))
    }

    async fn list_one(
        &self,
        history: History,
        with_earlier: bool,
        writable: PathSet,
    ) -> Result<Vec<Listed>, StoreError> {
        let Some(current) = history.current().map(|it| &it.record) else { return Ok(Vec::new()) };
        self.settle(&history, writable).await;
        let records = self.kept(&history).map(|it| &it.record);
        let is_wanted =
            |it: &&Record| it.size.is_some() && (with_earlier || it.version == current.version);
        let records: Vec<&Record> = records.filter(is_wanted).collect();
        let name =
            if records.is_empty() { None } else { self.sure_name_of(&history, current).await? };
        if name.is_none() && !records.is_empty() {
            // The record may have been replaced and pruned since it was listed.
            let mut again = self.survey(self.rounds.nodes, &current.folder, self.brisk()).await?;
            let later = again.histories.pop().unwrap_or_default();
            if later.current().is_some_and(|it| it.record.version != current.version) {
                return Box::pin(self.list_one(later, with_earlier, writable)).await;
            }
        }
        let listed = |it: &Record| {
            Some(Listed {
                name: name.clone()?,
                object: it.object(&self.store.code)?,
                attributes: it.attributes,
                stored_at: time_of(it.written),
                is_current: it.version == current.version,
            })
        };
        Ok(records.into_iter().filter_map(listed).collect())
    }
}

/// A key that is the same for the records of one folder, and seldom for others. `None` unless the tail has all of
/// the name's last part.
fn likely_folder(record: &Record) -> Option<(String, Vec<u8>)> {
    let (tags, _) = record.folder.rsplit_once('/')?;
    let folders = split_last_part(record.tail.as_ref()?).0.strip_suffix(b"/")?;
    let is_too_deep_for_tags = tags.matches('/').count() == MAX_DEPTH;
    Some((
        tags.to_owned(),
        if is_too_deep_for_tags { split_last_part(folders).1.to_vec() } else { Vec::new() },
    ))
}
