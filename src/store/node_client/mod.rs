//! The client of vpec's own nodes.

mod prune;
mod put;
mod read;
mod repair;
mod scrub;
mod upload;

use std::sync::Arc;

use super::cluster::{Cluster, Roster};
use super::error::StoreError;
use super::keys::Keys;
use super::message::Call;
use super::record::{Content, Name, Record, Version, folders_of};
use super::report::{Blame, Listed};
use super::rounds::Wait;
use super::survey::Survey;
use crate::code::PathSet;
use crate::wire::random_bytes;
pub(super) use put::Layout;
pub(crate) use repair::repair;

/// One command's view of the store.
#[derive(Clone)]
pub(crate) struct NodeClient {
    pub(super) cluster: Arc<Cluster>,
    keys: Arc<Keys>,
}

impl NodeClient {
    pub fn new(roster: &Roster, keys: Arc<Keys>) -> Result<Self, StoreError> {
        if keys.signing_key() != roster.store.signing_key {
            return Err(StoreError::WrongSecret);
        }
        Ok(Self { cluster: Arc::new(Cluster::new(roster, roster.store.shape().all_nodes())), keys })
    }

    /// The objects whose names start with `prefix`, and perhaps their earlier versions.
    pub async fn list(
        &self,
        prefix: &[u8],
        with_earlier: bool,
    ) -> Result<(Vec<Listed>, Blame), StoreError> {
        let (mut listed, mut blame) = (Vec::new(), Blame::default());
        let describe = |record: &Record, is_current| {
            let content = record.content.as_ref()?;
            let name = content.name(&self.keys).filter(|it| it.as_bytes().starts_with(prefix))?;
            Some(Listed {
                name,
                object: content.object,
                stored_at: content.object.stored_at(),
                is_current,
            })
        };
        let folder = folders_of(&self.keys, prefix).pop();
        for survey in self.cluster.list(folder, 0).await? {
            let found = survey.record.as_ref().and_then(|record| describe(record, true));
            let folders = survey.record.as_ref().and_then(|record| record.folders.as_ref());
            let is_inside = |folder| folders.map(|folders| folders.contains(&folder));
            let is_inside =
                folder.map_or(Some(true), is_inside).or(found.is_some().then_some(true));
            // A node is right to leave out a name that lies elsewhere.
            if is_inside != Some(false) {
                self.settle(&survey).await;
            }
            if is_inside == Some(true) || survey.record.is_none() {
                blame |= survey.blame();
            }
            listed.extend(found);
        }
        if with_earlier {
            let earlier = self.cluster.all_earlier().await?;
            listed.extend(earlier.iter().filter_map(|it| describe(&it.record, false)));
        }
        Ok((listed, self.cluster.with_down(blame)))
    }

    /// Removes a name by giving it a record without content, which stays until a prune.
    pub async fn remove(&self, name: &Name) -> Result<Blame, StoreError> {
        let survey = self.survey_for_writing(name).await?;
        if survey.record.as_ref().and_then(Record::object).is_none() {
            self.settle(&survey).await;
            return Err(StoreError::NotFound(name.clone()));
        }
        let version = Version::after(survey.floor(), random_bytes());
        let holders = self.commit(self.sign(name, version, None)).await?;
        Ok(self.after_write(&survey, holders))
    }

    async fn survey_for_writing(&self, name: &Name) -> Result<Survey, StoreError> {
        let quorum = self.cluster.shape().write_quorum();
        let survey = self.cluster.lookup(self.keys.id(name), quorum).await?;
        self.cluster.require(survey.answered, quorum, "answer")?;
        Ok(survey)
    }

    fn sign(&self, name: &Name, version: Version, content: Option<Content>) -> Record {
        let place = (self.keys.id(name), Some(folders_of(&self.keys, name.as_bytes())));
        Record::sign((&self.cluster.store, &self.keys), place, version, content)
    }

    /// A record that says what the current one of `survey` does, under another version.
    fn sign_again(&self, survey: &Survey, version: Version) -> Record {
        let (content, folders) =
            survey.record.clone().map_or((None, None), |it| (it.content, it.folders));
        match content.as_ref().and_then(|content| content.name(&self.keys)) {
            Some(name) => self.sign(&name, version, content),
            None => Record::sign(
                (&self.cluster.store, &self.keys),
                (survey.id, folders),
                version,
                content,
            ),
        }
    }

    /// Hands a record to the nodes. It returns those that have it on disk.
    async fn commit(&self, record: Record) -> Result<PathSet, StoreError> {
        let (cluster, quorum) = (&self.cluster, self.cluster.shape().write_quorum());
        let call = Call::Commit(record.bytes);
        let nodes =
            cluster.ask::<()>(cluster.reachable(), &call, Wait::Thorough(quorum)).await.nodes();
        let confirmed = cluster.require(nodes, quorum, "confirm it");
        confirmed.map_err(|error| StoreError::InDoubt(error.into()))?;
        Ok(nodes)
    }

    /// Finishes a write that was interrupted, so that later readers see what this one saw.
    async fn settle(&self, survey: &Survey) {
        let missing = self.cluster.shape().write_quorum().saturating_sub(survey.current.len());
        if let Some(record) = survey.record.as_ref().filter(|_| missing > 0) {
            let behind = (survey.answered - survey.current) & self.cluster.prompt();
            let call = Call::Commit(record.bytes.clone());
            self.cluster.ask::<()>(behind, &call, Wait::Thorough(missing)).await;
        }
    }

    fn after_write(&self, survey: &Survey, holders: PathSet) -> Blame {
        let stale = self.cluster.prompt() - holders - survey.liars;
        self.cluster.with_down(Blame { liars: survey.liars, stale, ..Blame::default() })
    }
}
