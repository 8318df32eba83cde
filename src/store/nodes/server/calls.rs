//! Answers one call.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use serde::Serialize;
use tokio::time::timeout;

use super::share_file::ShareReader;
use super::turns::Turn;
use super::{Caller, Corruption, Disk, Node};
use crate::link::{Link, LinkError, MessageWriter, Stream};
use crate::store::code::Matrix;
use crate::store::error::DiskError;
use crate::store::nodes::checkpoint::{Checkpoint, Fence};
use crate::store::nodes::message::{
    self, Call, CallResult, Fetch, Looked, MAX_BUCKET_LEN, MAX_MESSAGE_LEN, OTHER_VERSION,
    PROTOCOL, Request,
};
use crate::store::nodes::record::{Folder, Record};
use crate::store::packet::{self, StripeOf};
use crate::store::{Store, StoreError, blocking};
use crate::sync::Lock;

/// Why a call is not carried out. The caller is told, unless it is gone.
#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error(transparent)]
    Net(#[from] LinkError),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(
        "{OTHER_VERSION} {PROTOCOL} of the store's protocol, and was asked in version {0}; upgrade the older vpec"
    )]
    Version(u8),
    #[error("it belongs to another store: the [store] sections of the two configurations differ")]
    OtherStore,
    #[error("it is node {}; check the order of the [[node]] entries", .0 + 1)]
    OtherNode(usize),
    #[error("only the client may write, and only the client or the node itself may order a repair")]
    Forbidden,
    #[error(transparent)]
    Repair(StoreError),
    #[error("it did not understand the request")]
    Malformed,
}

impl Node {
    pub(super) async fn serve_call(&self, caller: Caller, link: &dyn Link, mut stream: Stream) {
        if self.corruption.as_ref().is_some_and(|corruption| corruption.is_silent(self.index)) {
            return std::future::pending().await;
        }
        match self.carry_out(caller, link, &mut stream).await {
            Ok(()) => {}
            Err(Refusal::Net(error)) => tracing::debug!("a call was cut short: {error}"),
            Err(refusal) => {
                if let Refusal::Disk(error @ (DiskError::Io { .. } | DiskError::Full(_))) = &refusal
                {
                    tracing::error!("{error}");
                }
                let answer: CallResult<()> = match refusal {
                    Refusal::Disk(DiskError::Full(_)) => CallResult::Full(refusal.to_string()),
                    _ => CallResult::Refused(refusal.to_string()),
                };
                let _ = message::send(&mut stream.writer, &answer).await;
            }
        }
    }

    async fn carry_out(
        &self,
        caller: Caller,
        link: &dyn Link,
        stream: &mut Stream,
    ) -> Result<(), Refusal> {
        let call = self.read_call(stream).await?;
        let allowed = match call {
            Call::Lookup(_)
            | Call::List(_)
            | Call::Fetch(_)
            | Call::Earlier(_)
            | Call::Checkpoint(_) => true,
            Call::Stage
            | Call::Continue(_)
            | Call::Discard(..)
            | Call::Commit(_)
            | Call::Fence(_)
            | Call::Bar(..)
            | Call::Prune => caller == Caller::Client,
            Call::Repair(_) => caller == Caller::Client || caller == Caller::Node(self.index),
        };
        if !allowed {
            return Err(Refusal::Forbidden);
        }
        let writer = &mut stream.writer;
        match call {
            Call::Lookup(id) => {
                let look = async move |turn: Turn<'_>| -> Result<Looked, DiskError> {
                    Ok((turn.disk.entry_in(&turn.bucket, id)?, turn.disk.fence_bytes()?))
                };
                Ok(message::answer(writer, self.in_turn(id, look).await?).await?)
            }
            Call::List(folder) => self.list(folder, writer).await,
            Call::Fetch(fetch) => self.counted(self.fetch(fetch, writer)).await,
            Call::Stage => self.counted(self.stage(None, link, stream)).await,
            Call::Continue(tag) => self.counted(self.stage(Some(tag), link, stream)).await,
            Call::Earlier(bucket) => {
                let keep = self.settings.locked().keep;
                self.answer_from_disk(writer, move |disk| disk.shelf(bucket, keep)).await
            }
            Call::Fence(bytes) => {
                let fence = Fence::verify(&self.store, &bytes).ok_or(Refusal::Malformed)?;
                self.answer_from_disk(writer, move |disk| disk.raise_fence(&fence)).await
            }
            Call::Prune => {
                let bytes = stream.reader.read(MAX_BUCKET_LEN).await?.unwrap_or_default();
                let checkpoint =
                    Checkpoint::verify(&self.store, &bytes).ok_or(Refusal::Malformed)?;
                self.answer_from_disk(writer, move |disk| disk.prune(checkpoint)).await
            }
            Call::Checkpoint(bucket) => {
                let read = move |disk: &Disk| Ok(disk.checkpoint(bucket)?.map(|it| it.bytes));
                self.answer_from_disk(writer, read).await
            }
            Call::Bar(id, version) => {
                self.answer_from_disk(writer, move |disk| disk.bar(id, version)).await
            }
            Call::Discard(object) => {
                self.answer_from_disk(writer, move |disk| disk.discard(&object)).await
            }
            Call::Commit(bytes) => {
                let record = Record::verify(&self.store, &bytes).ok_or(Refusal::Malformed)?;
                let (id, keeps) = (record.id, self.keeps());
                let commit = async move |turn: Turn<'_>| {
                    let disk = turn.disk;
                    let is_current = turn.commit(&record, keeps).await?;
                    // Of two puts at once, the one that is not kept must not be told that it is stored.
                    let is_lost = |object| !is_current && disk.read_share(&object).is_err();
                    if keeps && record.object().is_some_and(is_lost) {
                        Err(DiskError::Superseded)
                    } else {
                        Ok(())
                    }
                };
                self.write_in_turn(id, commit).await?;
                Ok(message::answer(writer, ()).await?)
            }
            Call::Repair(order) => self.repair(order, writer).await,
        }
    }

    async fn read_call(&self, stream: &mut Stream) -> Result<Call, Refusal> {
        let limit = self.settings.locked().roster.timing.timeout;
        let bytes = timeout(limit, stream.reader.read(MAX_MESSAGE_LEN)).await;
        let bytes = bytes.map_err(|_| LinkError::NoAnswer)??.ok_or(Refusal::Malformed)?;
        if let Some(&other) = bytes.first().filter(|&&protocol| protocol != PROTOCOL) {
            return Err(Refusal::Version(other));
        }
        match postcard::from_bytes::<Request>(&bytes).map_err(|_| Refusal::Malformed)? {
            request if request.store != self.store.id => Err(Refusal::OtherStore),
            request if request.node != self.index => Err(Refusal::OtherNode(self.index)),
            request => Ok(request.call),
        }
    }

    async fn answer_from_disk<T: Serialize + Send + 'static>(
        &self,
        writer: &mut MessageWriter,
        work: impl FnOnce(&Disk) -> Result<T, DiskError> + Send + 'static,
    ) -> Result<(), Refusal> {
        let value = self.on_disk(work).await?;
        Ok(message::answer(writer, value).await?)
    }

    pub(super) async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Disk) -> Result<T, DiskError> + Send + 'static,
    ) -> Result<T, DiskError> {
        let disk = self.disk.clone();
        blocking(move || work(&disk)).await
    }

    /// Shows a share that moves as a transfer at the admin endpoint.
    async fn counted(
        &self,
        work: impl Future<Output = Result<(), Refusal>>,
    ) -> Result<(), Refusal> {
        let mut transfer = self.monitor.transfer();
        let outcome = work.await;
        transfer.done = outcome.is_ok();
        outcome
    }

    async fn list(
        &self,
        folder: Option<Folder>,
        writer: &mut MessageWriter,
    ) -> Result<(), Refusal> {
        let mut next = 0;
        while let Ok(first) = u8::try_from(next) {
            let buckets = self.on_disk(move |disk| disk.buckets_from(first, folder)).await?;
            next += buckets.len();
            for entries in buckets {
                message::answer(writer, entries).await?;
            }
        }
        Ok(())
    }

    async fn fetch(&self, fetch: Fetch, writer: &mut MessageWriter) -> Result<(), Refusal> {
        let Fetch { object, first_stripe, .. } = fetch;
        let matrix =
            |weights| message::projection(self.store.shape(), weights).ok_or(Refusal::Malformed);
        let projection = fetch.projection.as_deref().map(matrix).transpose()?;
        if !object.is_well_formed(&self.store.code) {
            return Err(Refusal::Malformed);
        }
        let file = self.on_disk(move |disk| disk.read_share(&object)).await?;
        message::answer(writer, ()).await?;
        let (store, node, corruption) = (self.store.clone(), self.index, self.corruption.clone());
        let end = object.stripes(&store.code).min(fetch.end);
        let mut sending = Box::new(Sending { store, node, corruption, fetch, projection, file });
        for stripe in first_stripe..end {
            let packet;
            (packet, sending) = blocking(move || (sending.packet(stripe), sending)).await;
            match packet {
                Ok(packet) => writer.write(packet).await?,
                Err(error) => {
                    let path = self.disk.share_path(&object);
                    tracing::warn!(
                        "{} is damaged: {error}; run `vpec store scrub --mend`",
                        path.display()
                    );
                    writer.write(Vec::new()).await?;
                    break;
                }
            };
        }
        Ok(())
    }
}

/// A share on its way to a reader or a newcomer.
struct Sending {
    store: Arc<Store>,
    node: usize,
    corruption: Option<Arc<dyn Corruption>>,
    fetch: Fetch,
    projection: Option<Matrix>,
    file: ShareReader,
}

impl Sending {
    fn packet(&mut self, stripe: u64) -> io::Result<Vec<Bytes>> {
        if stripe == self.fetch.first_stripe {
            self.file.skip(stripe)?;
        }
        let mut stored = self.file.read(packet::max_len(&self.store, self.fetch.object.symbols))?;
        if let Some(corruption) = &self.corruption {
            stored = corruption.stored(self.node, &self.fetch, stripe, stored);
        }
        let Some(projection) = &self.projection else { return Ok(vec![stored]) };
        let place = StripeOf { store: &self.store, object: &self.fetch.object, stripe };
        let share = place.share(self.node, None, &stored).ok_or(io::ErrorKind::InvalidData)?;
        let header = stored.slice(..packet::header_len(&self.store));
        Ok(packet::join(&header, &share.project(projection)))
    }
}
