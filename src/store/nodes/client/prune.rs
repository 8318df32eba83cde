//! Has the nodes forget removed names. `proto/store.md` says why each step is safe.

use std::time::Duration;

use super::NodeClient;
use crate::code::PathSet;
use crate::store::error::StoreError;
use crate::store::nodes::checkpoint::{Checkpoint, Fence};
use crate::store::nodes::message::{self, Call, MAX_MESSAGE_LEN};
use crate::store::nodes::record::Record;
use crate::store::nodes::survey::Survey;
use crate::store::report::Pruned;
use crate::store::rounds::Wait;

/// Puts that have only just begun, or whose clock is behind, stay above the floor by this much.
const MARGIN: Duration = Duration::from_secs(3600);

/// The removals that hide no staged put.
fn removals(surveys: &[Survey]) -> impl Iterator<Item = &Record> {
    let records = surveys.iter().filter(|it| it.unfinished.is_empty()).flat_map(|it| &it.record);
    records.filter(|it| it.content.is_none())
}

fn count_spent(surveys: &[Survey], floor: u64) -> u64 {
    removals(surveys).filter(|it| it.version.number < floor).count() as u64
}

impl NodeClient {
    /// A `sweep` also drops unfinished puts, and spares no removal for being recent.
    pub async fn prune(&self, sweep: bool) -> Result<Pruned, StoreError> {
        let (cluster, shape) = (&self.cluster, self.cluster.shape());
        let (surveys, mut pruned) = (cluster.list(None, shape.nodes()).await?, Pruned::default());
        for survey in &surveys {
            if sweep {
                pruned.swept += u64::from(self.sweep_name(survey).await?);
            } else {
                pruned.unfinished += u64::from(!survey.unfinished.is_empty());
            }
            if survey.unfinished.is_empty() {
                self.file_under_folders(survey).await?;
            }
        }
        let margin = if sweep { 0 } else { MARGIN.as_micros() as u64 };
        let past = cluster.fence(shape.nodes()).await?.map_or(0, |fence| fence.floor);
        let before = self.machine.now().saturating_sub(margin);
        // After a clock was ahead, a removal's number is far above the time at which it was written.
        let old = removals(&surveys).filter(|it| sweep || it.written < before / 1_000_000);
        let floor =
            old.map(|it| it.version.number).fold(past, u64::max).saturating_add(1).max(before);
        let spent = count_spent(&surveys, floor);
        pruned.recent_removals = count_spent(&surveys, u64::MAX) - spent;
        let has_void = |it: &Survey| it.record.is_none() && it.current != it.answered;
        if pruned.swept == 0 && spent == 0 && !surveys.iter().any(has_void) {
            return Ok(pruned);
        }

        let own = Fence::sign(&cluster.store, &self.keys, floor, self.machine.salt());
        let fence = Call::Fence(own.bytes.clone());
        let fenced = cluster.ask::<()>(shape.all_nodes(), &fence, Wait::All).await.nodes();
        cluster.require(fenced, shape.nodes(), "agree to a prune")?;
        let surveys = cluster.list(None, shape.nodes()).await?;
        // The checkpoint will void what each record has replaced, so a write quorum must have it first.
        let unsettled = surveys.iter().filter(|it| it.current.len() < shape.write_quorum());
        for record in unsettled.filter_map(|it| it.record.clone()).collect::<Vec<_>>() {
            self.hand_out(record).await?;
        }
        // A later checkpoint must come of a later listing, or it could list what this one lets nodes forget.
        if cluster.fence(shape.nodes()).await? != Some(own) {
            return Err(StoreError::OtherPrune);
        }
        pruned.removals = count_spent(&surveys, floor);
        let outcomes = cluster.in_every_bucket(|bucket| {
            let named = &surveys[surveys.partition_point(|it| it.id[0] < bucket)..];
            self.hand_over(bucket, floor, &named[..named.partition_point(|it| it.id[0] == bucket)])
        });
        for (freed_bytes, takers) in outcomes.await? {
            pruned.freed_bytes = pruned.freed_bytes.saturating_add(freed_bytes);
            pruned.down |= shape.all_nodes() - takers;
        }
        Ok(pruned)
    }

    /// Signs a record again with its folders. A record of format 1 may name none, and is then
    /// part of every listing.
    async fn file_under_folders(&self, survey: &Survey) -> Result<(), StoreError> {
        let unfiled =
            survey.record.as_ref().filter(|it| it.folders.is_none() && it.content.is_some());
        let Some(record) = unfiled else { return Ok(()) };
        self.hand_out(self.sign_again(survey, record.version.next())).await.map(drop)
    }

    /// Signs the current content again, just above the unfinished puts, so that nodes drop their shares.
    /// Simply deleting those would not do: a liar may be holding a record of them back.
    pub(super) async fn sweep_name(&self, listed: &Survey) -> Result<bool, StoreError> {
        let staged = listed.unfinished.iter().map(|(object, _)| object.put).max();
        // A sweep that was interrupted may have barred a record that only some nodes have.
        let unsettled = listed.record.as_ref().filter(|_| listed.current != listed.answered);
        let Some(top) = staged.or(unsettled.map(|it| it.version)) else { return Ok(false) };
        let (cluster, shape) = (&self.cluster, self.cluster.shape());
        // A node that is down may have committed the put. Each must answer, or none is barred.
        let look = async || {
            let survey = cluster.lookup(listed.id, shape.nodes()).await?;
            cluster.require(survey.answered, shape.nodes(), "answer a sweep").map(|()| survey)
        };
        look().await?;
        // A put that ended between the next look and the new record would otherwise be undone.
        let barred =
            cluster.ask::<()>(shape.all_nodes(), &Call::Bar(listed.id, top), Wait::All).await;
        cluster.require(barred.nodes(), shape.nodes(), "agree to a sweep")?;
        let survey = look().await?;
        if survey.record.as_ref().is_none_or(|it| it.version <= top) {
            self.hand_out(self.sign_again(&survey, top.next())).await?;
        }
        Ok(!survey.unfinished.is_empty())
    }

    /// Signs one bucket's checkpoint. Returns the bytes that it freed, and the nodes that took it.
    async fn hand_over(
        &self,
        bucket: u8,
        floor: u64,
        surveys: &[Survey],
    ) -> Result<(u64, PathSet), StoreError> {
        let cluster = &self.cluster;
        let current = surveys.iter().filter_map(|it| it.record.as_ref()?.object());
        let staged = surveys.iter().flat_map(|it| &it.unfinished).map(|(object, _)| *object);
        let checkpoint =
            &Checkpoint::sign(&cluster.store, &self.keys, bucket, floor, current.chain(staged));
        let send = |node| {
            cluster.persist(node, move || async move {
                let mut stream = cluster.open(node, Call::Prune).await?;
                stream.writer.write(vec![checkpoint.bytes.clone().into()]).await?;
                message::receive::<u64>(&mut stream.reader, MAX_MESSAGE_LEN).await
            })
        };
        let quorum = cluster.shape().write_quorum();
        let answers = cluster.each(cluster.reachable(), Wait::Thorough(quorum), send).await;
        cluster.require(answers.nodes(), quorum, "take the checkpoint")?;
        Ok((
            answers.values.iter().flatten().fold(0, |sum, it| it.saturating_add(sum)),
            answers.nodes(),
        ))
    }
}
