//! Looks names up and lists them, and finishes the interrupted writes that it meets.

use futures_util::{StreamExt, TryStreamExt, stream};

use super::BackendClient;
use super::layout::{Record, folder_of, folder_of_prefix};
use super::place::Purpose;
use super::survey::{History, NAMES_AT_ONCE, Shown, Survey};
use crate::code::PathSet;
use crate::store::error::StoreError;
use crate::store::record::{Name, Version};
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

    /// A long name is only in the bodies of its records, and any of them will do.
    pub(super) async fn name_of(&self, history: &History) -> Option<Name> {
        for Shown { record, nodes, .. } in history.0.iter().rev() {
            let name = match &record.name {
                None => {
                    self.first_true_body(*nodes, &record.key(&self.keys), |it| {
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
            None if bodies.len() > self.shape().tolerate() => {
                Err(StoreError::Backend("an object's name is damaged on too many back ends to be listed; `get` still reads it".to_owned()))
            }
            None => self.rounds.require(answers.nodes(), self.lookup_quorum(), "answer").map(|()| None),
            name => Ok(name),
        }
    }

    /// Finishes the current record's write if that was interrupted, so that later readers see what this one
    /// saw. It returns the back ends that have the record.
    pub(super) async fn settle(&self, history: &History, writable: PathSet) -> PathSet {
        let Some(Shown { record, nodes, .. }) = history.current() else {
            return PathSet::default();
        };
        let missing = self.shape().write_quorum().saturating_sub(nodes.len());
        if missing == 0 {
            self.note_seen(record);
            return *nodes;
        }
        // A copy of the record without its name could replace a whole one.
        let Some(name) = self.name_of(history).await else { return *nodes };
        let record = Record { name: Some(name), ..record.clone() };
        let (key, body) = (record.key(&self.keys), record.body(&self.keys));
        let behind = (writable - *nodes) & self.rounds.reachable();
        *nodes
            | self
                .put_each(behind, Wait::Thorough(missing), (&key, Purpose::Upkeep), |_| {
                    vec![body.clone()]
                })
                .await
    }

    /// Surveys one name, and returns that with the back ends that may be written to.
    pub(super) async fn lookup(&self, name: &Name) -> Result<(Survey, PathSet), StoreError> {
        let ready = self.ready().await?;
        let mut survey =
            self.survey(ready.readable, &folder_of(&self.keys, name), self.brisk()).await?;
        let records = survey.histories.iter_mut().flat_map(|it| &mut it.0);
        records.for_each(|shown| shown.record.name = Some(name.clone()));
        Ok((survey, ready.writable))
    }

    pub(in crate::store) async fn find(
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
        let object = shown.and_then(|it| it.record.object(&self.store.code));
        Ok(object.map(|object| Found { object, holders, blame: history.blame(survey.answered) }))
    }

    /// The objects in the folders of `prefix`. Not all of them need start with the rest of it.
    pub(in crate::store) async fn list(
        &self,
        prefix: &[u8],
        with_earlier: bool,
    ) -> Result<(Vec<Listed>, Blame), StoreError> {
        let (ready, folder) = (self.ready().await?, folder_of_prefix(&self.keys, prefix));
        let survey = self.survey(ready.readable, &folder, self.brisk()).await?;
        let mut blame = Blame::default();
        survey.histories.iter().for_each(|history| blame |= history.blame(survey.answered));
        let list = |history: History| self.list_one(history, with_earlier, ready.writable);
        let listed = stream::iter(survey.histories).map(list).buffer_unordered(NAMES_AT_ONCE);
        Ok((listed.try_concat().await?, self.rounds.with_down(blame)))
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
            let stored_at =
                Version { number: it.written.saturating_mul(1_000_000), ..it.version }.time();
            Some(Listed {
                name: name.clone()?,
                object: it.object(&self.store.code)?,
                stored_at,
                is_current: it.version == current.version,
            })
        };
        Ok(records.into_iter().filter_map(listed).collect())
    }
}
