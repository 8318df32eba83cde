//! A node rebuilds its own shares from helpers that it does not trust, without the client's key.

use std::collections::BTreeSet;
use std::io;
use std::sync::Mutex;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;

use super::calls::Refusal;
use super::share_file::ShareWriter;
use super::{Disk, Node, Source};
use crate::code::PathSet;
use crate::link::MessageWriter;
use crate::store::code::{Finding, Matrix, MixError, random_projection};
use crate::store::error::{DiskError, StoreError};
use crate::store::nodes::cluster::Cluster;
use crate::store::nodes::earlier::Earlier;
use crate::store::nodes::message::{self, RepairOrder};
use crate::store::nodes::reader::{Plan, Reader};
use crate::store::nodes::record::Record;
use crate::store::nodes::survey::Survey;
use crate::store::packet::{self, Decoded};
use crate::store::record::{Object, ObjectId};
use crate::store::report::{Blame, RepairTally};
use crate::sync::Lock;
use crate::wire::random_bytes;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

struct Repair<'a> {
    node: &'a Node,
    helpers: Cluster,
    order: RepairOrder,
    tally: Mutex<RepairTally>,
}

/// One stripe of the new share.
struct Rebuilt {
    packet: Vec<Bytes>,
    object_bytes: usize,
    /// The carry bits of its rows, if they are mixed.
    growth_bits: Option<usize>,
}

impl Node {
    /// Carries out `order` for as long as the caller listens to its progress.
    pub(super) async fn repair(
        &self,
        order: RepairOrder,
        writer: &mut MessageWriter,
    ) -> Result<(), Refusal> {
        let mut others = self.store.shape().all_nodes();
        others.remove(self.index);
        let helpers = (self.reach)(&self.settings.locked().roster, others);
        let repair = Repair { node: self, helpers, order, tally: Mutex::default() };
        let mut work = std::pin::pin!(repair.run());
        loop {
            let outcome = timeout(PROGRESS_INTERVAL, &mut work).await.ok();
            let tally = RepairTally {
                finished: outcome.is_some(),
                down: repair.helpers.down().0,
                ..repair.tally.locked().clone()
            };
            let has_ended = outcome.transpose().map_err(Refusal::Repair)?.is_some();
            message::answer(writer, tally).await?;
            if has_ended {
                return Ok(());
            }
        }
    }
}

impl Repair<'_> {
    async fn run(&self) -> Result<(), StoreError> {
        let (mut wanted, mut unfinished) = (Vec::new(), Vec::new());
        let surveys = self.surveys().await?;
        let earlier = self.lacking_earlier().await?;
        self.tally.locked().total_bytes += earlier.iter().map(|it| it.object.size).sum::<u64>();
        for survey in surveys {
            self.note(Blame { liars: survey.liars, ..Blame::default() });
            unfinished.extend(survey.unfinished.iter().copied());
            let Some(record) = &survey.record else { continue };
            // A name that cannot be looked at fails again below, and is counted there.
            let lack = self.lack(record).await.unwrap_or(Lack { record: true, ..Lack::default() });
            self.tally.locked().total_bytes += lack.share.map_or(0, |object| object.size);
            if lack.has_superseded {
                // Space is freed before any is needed. A record proves that others have its shares.
                let _ = self.commit(record.clone()).await;
            }
            if lack.share.is_some() || lack.record {
                wanted.push(survey);
            }
        }
        // A helper has a checkpoint before it drops the removals that the surveys may lack.
        self.helpers.in_every_bucket(|bucket| self.take_checkpoint(bucket)).await?;
        if let Some(fence) = self.helpers.fence(0).await? {
            self.node.on_disk(move |disk| disk.keep_fence(&fence)).await?;
        }
        for survey in wanted {
            self.count(survey.id, self.mend(&survey).await)?;
        }
        for (object, holders) in unfinished {
            self.keep_staged(object, holders).await?;
        }
        for version in earlier {
            self.count(version.object.id, self.mend_earlier(version).await)?;
        }
        Ok(())
    }

    /// One object that is beyond repair must not keep the node from having the rest.
    fn count(&self, id: ObjectId, mended: Result<(), StoreError>) -> Result<(), StoreError> {
        let mut tally = self.tally.locked();
        tally.steps += 1;
        match mended {
            Ok(()) => {}
            Err(error @ StoreError::Disk(DiskError::Full(_))) => return Err(error),
            Err(error) => {
                tracing::warn!("cannot rebuild the object {}: {error}", hex::encode(id));
                tally.failed += 1;
                tally.over_limit += u64::from(matches!(error, StoreError::Growth(_)));
                tally.first_failure.get_or_insert(error.to_string());
            }
        }
        Ok(())
    }

    async fn surveys(&self) -> Result<Vec<Survey>, StoreError> {
        let Some(ids) = &self.order.only else { return self.helpers.list(None, 0).await };
        let mut surveys = Vec::new();
        for &id in ids {
            surveys.push(self.helpers.lookup(id, 0).await?);
            self.tally.locked().steps += 1;
        }
        Ok(surveys)
    }

    fn concerns(&self, bucket: u8) -> bool {
        self.order.only.as_ref().is_none_or(|ids| ids.iter().any(|id| id[0] == bucket))
    }

    async fn take_checkpoint(&self, bucket: u8) -> Result<(), StoreError> {
        if self.concerns(bucket)
            && let Some(checkpoint) =
                self.helpers.checkpoint(bucket, self.helpers.reachable()).await?
        {
            self.node.on_disk(move |disk| disk.prune(checkpoint)).await?;
            self.tally.locked().steps += 1;
        }
        Ok(())
    }

    /// The earlier versions that the order covers, and that the node should have.
    async fn lacking_earlier(&self) -> Result<Vec<Earlier>, StoreError> {
        let keep = self.node.settings.locked().keep;
        let lacking = |bucket| async move {
            if keep.is_zero() || !self.concerns(bucket) {
                return Ok(Vec::new());
            }
            let mut versions = self.helpers.earlier(bucket).await?;
            let own = self.node.on_disk(move |disk| disk.shelf(bucket, keep)).await?.versions;
            let own: BTreeSet<Vec<u8>> = own.into_iter().map(|(record, _)| record).collect();
            versions.retain(|it| {
                it.is_due(keep.as_secs())
                    && (self.order.again || !own.contains(&it.record.bytes))
                    && self.order.only.as_ref().is_none_or(|ids| ids.contains(&it.object.id))
            });
            Ok(versions)
        };
        Ok(self.helpers.in_every_bucket(lacking).await?.into_iter().flatten().collect())
    }

    async fn mend_earlier(
        &self,
        Earlier { record, object, age, holders, .. }: Earlier,
    ) -> Result<(), StoreError> {
        let turn = self.turn(object.id).await;
        let built = self.build(object, holders, turn, Disk::resume_earlier).await?;
        let publish = move |disk: &Disk| {
            let (file, _turn) = built;
            disk.publish_earlier(&record, age, &object, file).map_err(|error| disk.failure(error))
        };
        self.node.on_disk(publish).await?;
        self.tally.locked().rebuilt += 1;
        Ok(())
    }

    /// What the node needs before it is as current as `record`.
    async fn lack(&self, record: &Record) -> Result<Lack, DiskError> {
        let id = record.id;
        let entry = self.node.on_disk(move |disk| disk.entry(id)).await?;
        let other = entry.record.as_ref().filter(|&bytes| *bytes != record.bytes);
        let other = other.and_then(|bytes| Record::verify(&self.node.store, bytes));
        if other.is_some_and(|held| held.id == id && held.version > record.version) {
            return Ok(Lack::default());
        }
        let is_wanted = |object: &Object| self.order.again || !entry.shares.contains(object);
        // A node that was killed in the middle of a commit still has the share that it replaced.
        let unswept = entry.shares.iter().any(|held| record.supersedes(held.put));
        let record_differs = entry.record.as_ref() != Some(&record.bytes);
        let share = record.object().filter(is_wanted);
        Ok(Lack { share, record: record_differs || unswept, has_superseded: unswept })
    }

    /// Brings one name up to date. A write that overtakes the repair is followed.
    async fn mend(&self, survey: &Survey) -> Result<(), StoreError> {
        let Err(error) = self.mend_to(survey).await else { return Ok(()) };
        match self.helpers.lookup(survey.id, 0).await {
            Ok(later) if later.record != survey.record => self.mend_to(&later).await,
            _ => Err(error),
        }
    }

    async fn mend_to(&self, survey: &Survey) -> Result<(), StoreError> {
        let Some(record) = survey.record.clone() else { return Ok(()) };
        let turn = self.turn(record.id).await;
        if let Some(object) = self.lack(&record).await?.share {
            self.rebuild(object, survey.holders, turn).await?;
            self.tally.locked().rebuilt += 1;
        }
        Ok(self.commit(record).await?)
    }

    async fn commit(&self, record: Record) -> Result<(), DiskError> {
        let keeps = self.node.keeps();
        self.node.on_disk(move |disk| disk.commit(&record, keeps)).await
    }

    /// Rebuilds the share of an unfinished put. If it were left out, each repair would lose one
    /// more of them, and a liar could then show the put's record when it can no longer be read.
    async fn keep_staged(&self, object: Object, holders: PathSet) -> Result<(), StoreError> {
        let turn = self.turn(object.id).await;
        if self.node.on_disk(move |disk| disk.entry(object.id)).await?.shares.contains(&object) {
            return Ok(());
        }
        self.tally.locked().total_bytes += object.size;
        match self.rebuild(object, holders, turn).await {
            // The put never reached a write quorum, or a later write has replaced it.
            Err(StoreError::Unreadable { .. } | StoreError::Disk(DiskError::Superseded)) => Ok(()),
            outcome => outcome,
        }
    }

    /// The lock travels with the file, so a write that outlives a dropped repair still holds it.
    async fn turn(&self, id: ObjectId) -> OwnedMutexGuard<()> {
        self.node.rebuilding[usize::from(id[0])].clone().lock_owned().await
    }

    async fn rebuild(
        &self,
        object: Object,
        holders: PathSet,
        turn: OwnedMutexGuard<()>,
    ) -> Result<(), StoreError> {
        let built = self.build(object, holders, turn, Disk::resume_share).await?;
        let publish = move |disk: &Disk| {
            let (file, _turn) = built;
            disk.publish(&object, file, Source::Repair)
        };
        Ok(self.node.on_disk(publish).await?)
    }

    /// Fills the file that `resume` opens with the node's share.
    async fn build(
        &self,
        object: Object,
        holders: PathSet,
        turn: OwnedMutexGuard<()>,
        resume: fn(&Disk, &Object) -> io::Result<(ShareWriter, u64)>,
    ) -> Result<(ShareWriter, OwnedMutexGuard<()>), StoreError> {
        let node = self.node;
        let resume = move |disk: &Disk| match resume(disk, &object) {
            Ok((file, stripes)) => Ok(((file, turn), stripes)),
            Err(error) => Err(disk.failure(error)),
        };
        let (mut file, done) = node.on_disk(resume).await?;
        let kept = object.size.min(done * object.capacity(&node.store.code) as u64);
        self.tally.locked().bytes += kept;

        let index = node.index;
        let plan = self.plan(&object, holders);
        let finish = move |decoded: Decoded<'_>| rebuild_stripe(decoded, index);
        let mut reader =
            Reader::new(&self.helpers, object, holders, plan, finish).starting_at(done);
        loop {
            let next = reader.next().await;
            self.note(reader.blame);
            self.tally.locked().wire_bytes += std::mem::take(&mut reader.wire_bytes);
            let Some(Rebuilt { packet, object_bytes, growth_bits }) = next? else { break };
            let append = move |disk: &Disk| {
                let mut held = file;
                held.0.append(&packet).map(|()| held).map_err(|error| disk.failure(error))
            };
            file = node.on_disk(append).await?;
            let mut tally = self.tally.locked();
            tally.bytes += object_bytes as u64;
            tally.mixed_stripes += u64::from(growth_bits.is_some());
            tally.growth_bits = tally.growth_bits.max(growth_bits.unwrap_or(0));
        }
        Ok(file)
    }

    fn plan(&self, object: &Object, holders: PathSet) -> Plan {
        let shape = self.helpers.shape();
        if self.order.whole || holders.len() + shape.tolerate() < shape.counts().helpers {
            Plan::Every
        } else if object.pure {
            Plan::Repair(random_projection(shape, &mut unpredictable()))
        } else {
            // An exact repair needs no more than rows that span, and these cost no carry bits.
            Plan::Repair(Matrix::selection(shape.beta(), shape.alpha()))
        }
    }

    fn note(&self, blame: Blame) {
        let mut tally = self.tally.locked();
        tally.liars |= blame.liars.0;
        tally.suspects = (tally.suspects | blame.suspects.0) & !tally.liars;
    }
}

#[derive(Default)]
struct Lack {
    share: Option<Object>,
    record: bool,
    has_superseded: bool,
}

/// The lost share itself where one candidate is left, and otherwise a mix of V\*.
fn rebuild_stripe(decoded: Decoded<'_>, node: usize) -> Result<Option<Rebuilt>, StoreError> {
    let Decoded { place, header, shares, finding } = decoded;
    let code = &place.store.code;
    let share = match finding {
        Finding::Source(source) => code.share(&source.into(), node),
        Finding::Certified(nodes) => match shares.mix(nodes, node, &mut unpredictable()) {
            Ok(share) => share,
            Err(MixError::Rank) => return Ok(None),
            Err(MixError::Growth(bits)) => return Err(StoreError::Growth(bits)),
        },
    };
    Ok(Some(Rebuilt {
        packet: packet::join(&header, &share),
        object_bytes: place.object.stripe_len(code, place.stripe),
        growth_bits: share.is_mixed().then(|| share.weights().carry_bits()),
    }))
}

fn unpredictable() -> fastrand::Rng {
    fastrand::Rng::with_seed(u64::from_le_bytes(random_bytes()))
}
