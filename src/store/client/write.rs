//! Stores an object in two steps: the shares go to a write quorum, and only then does a record make them
//! current. Until the record exists, readers see the old object.

use std::io::Read;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::timeout;

use super::encode::{Batch, encode};
use crate::code::PathSet;
use crate::store::attributes::{Attributes, Digest};
use crate::store::error::StoreError;
use crate::store::joined;
use crate::store::places::{Places, Prepared, Stored, Upload};
use crate::store::record::{Name, Object};
use crate::store::report::{Blame, Moved};
use crate::store::rounds::Rounds;

/// A put whose source has not filled a batch within this time is announced to the places.
const ANNOUNCE_AFTER: Duration = Duration::from_secs(60);

pub(in crate::store) struct Put<'a> {
    pub name: &'a Name,
    pub source: Box<dyn Read + Send>,
    pub attributes: Option<Attributes>,
    /// Is called with the bytes of each batch that is sent.
    pub progress: &'a (dyn Fn(u64) + Sync),
}

#[derive(Default)]
struct Sent {
    bytes: u64,
    wire_bytes: u64,
    digest: Digest,
}

impl Put<'_> {
    pub async fn run(self, places: &impl Places) -> Result<Moved, StoreError> {
        self.run_with(places, |object| object).await
    }

    /// Only a drill has reason to `adjust` the object.
    pub async fn run_with(
        self,
        places: &impl Places,
        adjust: impl FnOnce(Object) -> Object,
    ) -> Result<Moved, StoreError> {
        let (Self { name, source, attributes, progress }, context) = (self, places.context());
        let Prepared { floor, nodes, liars, .. } = places.prepare(name).await?;
        let object =
            adjust(places.new_object(context.keys.id(name), context.machine.version_after(floor)));
        let mut upload = places.upload(object, nodes);
        let (batches, reader) =
            encode(context, object, upload.batching(), source, attributes.is_some());
        let mut sent = Sent { digest: context.keys.digester().digest(), ..Sent::default() };
        if let Err(error) = sent.add_all(batches, &mut upload, progress).await {
            upload.abandon().await;
            return Err(error);
        }
        joined(reader.await).await;
        let Sent { bytes, wire_bytes, digest } = sent;
        let object = Object { size: bytes, ..object };
        let (staged, attributes) =
            (upload.finish(&object).await?, attributes.map(|it| Attributes { digest, ..it }));
        let holders =
            places.commit(name, object.put, Some(Stored { object, attributes }), staged).await?;
        Ok(Moved {
            bytes,
            wire_bytes,
            attributes,
            blame: blame_after(context.rounds, holders & staged, liars),
        })
    }
}

impl Sent {
    async fn add_all(
        &mut self,
        mut batches: mpsc::Receiver<std::io::Result<Batch>>,
        upload: &mut impl Upload,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<(), StoreError> {
        let mut next = match timeout(ANNOUNCE_AFTER, batches.recv()).await {
            Ok(first) => first,
            Err(_) => {
                upload.announce().await?;
                batches.recv().await
            }
        };
        while let Some(Batch { len, digest, bodies }) =
            next.transpose().map_err(StoreError::Source)?
        {
            self.wire_bytes += upload.send(joined(bodies.await).await).await?;
            (self.bytes, self.digest) = (self.bytes + len, digest);
            progress(len);
            next = batches.recv().await;
        }
        Ok(())
    }
}

/// Removes a name by giving it a record without content, which stays until a prune.
pub(super) async fn remove(places: &impl Places, name: &Name) -> Result<Blame, StoreError> {
    let (context, Prepared { floor, has_object, nodes, liars }) =
        (places.context(), places.prepare(name).await?);
    if !has_object {
        // An earlier removal may have been interrupted, and this finishes it.
        places.find(name, None).await?;
        return Err(StoreError::NotFound(name.clone()));
    }
    let holders = places.commit(name, context.machine.version_after(floor), None, nodes).await?;
    Ok(blame_after(context.rounds, holders, liars))
}

fn blame_after(rounds: &Rounds, holders: PathSet, liars: PathSet) -> Blame {
    let (lacking, prompt) = (rounds.nodes - holders, rounds.prompt());
    let (stale, down) = ((lacking & prompt) - rounds.down() - liars, lacking - prompt);
    rounds.with_down(Blame { liars, stale, down, ..Blame::default() })
}
