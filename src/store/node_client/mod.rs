//! The client of vpec's own nodes.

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
use super::record::{Content, Name, Record, Version};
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

    /// Every object, and perhaps every earlier version. Nodes know no names, so they list them all.
    pub async fn list(&self, with_earlier: bool) -> Result<(Vec<Listed>, Blame), StoreError> {
        let (mut listed, mut blame) = (Vec::new(), Blame::default());
        let mut add = |record: Option<Record>, is_current| {
            let Some(content) = record.and_then(|record| record.content) else { return };
            let object = content.object;
            listed.extend(content.name(&self.keys).map(|name| Listed { name, object, is_current }));
        };
        for survey in self.cluster.list().await? {
            self.settle(&survey).await;
            blame |= survey.blame();
            add(survey.record, true);
        }
        for bucket in (0..=u8::MAX).filter(|_| with_earlier) {
            let earlier = self.cluster.earlier(bucket).await?;
            earlier.into_iter().for_each(|(record, _)| add(Some(record), false));
        }
        Ok((listed, self.cluster.with_down(blame)))
    }

    /// Removes a name by giving it a record without content, which stays.
    pub async fn remove(&self, name: &Name) -> Result<Blame, StoreError> {
        let survey = self.survey_for_writing(name).await?;
        if survey.record.as_ref().and_then(Record::object).is_none() {
            self.settle(&survey).await;
            return Err(StoreError::NotFound(name.clone()));
        }
        let version = Version::after(survey.floor(), random_bytes());
        let holders = self.commit(&survey, version, None).await?;
        Ok(self.after_write(&survey, holders))
    }

    async fn survey_for_writing(&self, name: &Name) -> Result<Survey, StoreError> {
        let quorum = self.cluster.shape().write_quorum();
        let survey = self.cluster.lookup(self.keys.id(name), quorum).await?;
        self.cluster.require(survey.answered, quorum, "answer")?;
        Ok(survey)
    }

    /// Signs a record and hands it to the nodes. It returns those that have it on disk.
    async fn commit(
        &self,
        survey: &Survey,
        version: Version,
        content: Option<Content>,
    ) -> Result<PathSet, StoreError> {
        let (cluster, quorum) = (&self.cluster, self.cluster.shape().write_quorum());
        let record = Record::sign(&cluster.store, &self.keys, survey.id, version, content);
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
