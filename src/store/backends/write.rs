//! Stores an object in two steps: the shares go to a write quorum, and only then does a record make them
//! current. Until that exists, readers see the old object.

use std::io::{self, Read};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::BackendClient;
use super::layout::{self, PLACEHOLDER, Record, Segment};
use super::place::Purpose;
use crate::code::PathSet;
use crate::store::error::StoreError;
use crate::store::keys::TAG_LEN;
use crate::store::packet::Place;
use crate::store::record::{Name, Object, Version};
use crate::store::report::{Blame, Moved};
use crate::store::rounds::Wait;

/// A source that has not filled a segment by then is announced, so that a prune leaves its put alone.
const ANNOUNCE_AFTER: Duration = Duration::from_secs(60);

/// One segment: the object's bytes in it, and its body for each back end.
struct Encoded {
    len: u64,
    bodies: Vec<Vec<Bytes>>,
}

/// A put that has no record yet.
struct Upload {
    object: Object,
    /// The back ends that have taken every segment so far.
    nodes: PathSet,
    /// Every key that it has begun to write.
    keys: Vec<String>,
    wire_bytes: u64,
}

impl BackendClient {
    pub(in crate::store) async fn put(
        &self,
        name: &Name,
        source: Box<dyn Read + Send>,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<Moved, StoreError> {
        let (survey, writable) = self.lookup(name).await?;
        let (nodes, version) = (self.for_writing(writable)?, self.version_after(survey.floor()));
        let object = layout::object(&self.store.code, self.keys.id(name), version, 0);
        let mut upload = Upload { object, nodes, keys: Vec::new(), wire_bytes: 0 };
        if let Err(error) = self.upload(&mut upload, source, progress).await {
            self.delete_each(nodes & self.rounds.prompt(), |_| upload.keys.clone()).await;
            return Err(error);
        }
        let (bytes, wire_bytes) = (upload.object.size, upload.wire_bytes);
        let record = Record::new(&self.keys, name, version, Some(bytes), self.seconds());
        Ok(Moved { bytes, wire_bytes, blame: self.commit(&record, upload.nodes).await? })
    }

    /// Removes a name by giving it a record without content.
    pub(in crate::store) async fn remove(&self, name: &Name) -> Result<Blame, StoreError> {
        let (survey, writable) = self.lookup(name).await?;
        let current = survey.histories.first().and_then(|history| history.current());
        let Some(current) = current else { return Err(StoreError::NotFound(name.clone())) };
        if current.record.size.is_none() {
            self.settle(&survey.histories[0], writable).await;
            return Err(StoreError::NotFound(name.clone()));
        }
        let version = self.version_after(survey.floor());
        self.commit(
            &Record::new(&self.keys, name, version, None, self.seconds()),
            self.for_writing(writable)?,
        )
        .await
    }

    pub(super) fn for_writing(&self, writable: PathSet) -> Result<PathSet, StoreError> {
        let nodes = writable & self.rounds.reachable();
        self.rounds.require(nodes, self.shape().write_quorum(), "be ready").map(|()| nodes)
    }

    /// Writes one key, and fails unless a write quorum has it.
    pub(super) async fn put_at_quorum(
        &self,
        nodes: PathSet,
        key: (&str, Purpose),
        body: impl Fn(usize) -> Vec<Bytes>,
    ) -> Result<PathSet, StoreError> {
        let quorum = self.shape().write_quorum();
        let holders = self.put_each(nodes, Wait::Thorough(quorum), key, body).await;
        self.rounds.require(holders, quorum, "store it").map(|()| holders)
    }

    async fn upload(
        &self,
        upload: &mut Upload,
        source: Box<dyn Read + Send>,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<(), StoreError> {
        let (put, mut segments) = (upload.object.put, self.encode(upload.object, source));
        let mut next = match timeout(ANNOUNCE_AFTER, segments.recv()).await {
            Ok(first) => first,
            Err(_) => {
                let key =
                    upload.keys.push_mut(Segment { put, number: PLACEHOLDER }.key(&self.keys));
                upload.nodes =
                    self.put_at_quorum(upload.nodes, (key, Purpose::Share), |_| Vec::new()).await?;
                segments.recv().await
            }
        };
        for number in 0.. {
            let Some(Encoded { len, bodies }) = next.transpose().map_err(StoreError::Source)?
            else {
                break;
            };
            let key = upload.keys.push_mut(Segment { put, number }.key(&self.keys));
            upload.nodes = self
                .put_at_quorum(upload.nodes, (key, Purpose::Share), |node| bodies[node].clone())
                .await?;
            let sent = upload.nodes.iter().flat_map(|node| &bodies[node]);
            upload.wire_bytes += sent.map(|chunk| chunk.len() as u64).sum::<u64>();
            upload.object.size += len;
            progress(len);
            drop(bodies);
            next = segments.recv().await;
        }
        Ok(())
    }

    /// Reads and encodes `source` on a thread of its own, one segment ahead of the upload.
    fn encode(
        &self,
        object: Object,
        mut source: Box<dyn Read + Send>,
    ) -> mpsc::Receiver<io::Result<Encoded>> {
        let ((sender, receiver), client) = (mpsc::channel(1), self.clone());
        let runtime = tokio::runtime::Handle::current();
        tokio::task::spawn_blocking(move || {
            let stripes = client.geometry(object).stripes_in_segment();
            let full = stripes * object.capacity(&client.store.code) as u64;
            for first in (0..).step_by(stripes as usize) {
                let Ok(place) = runtime.block_on(sender.reserve()) else { return };
                let segment = client.encode_segment(&object, first..first + stripes, &mut source);
                let len = segment.as_ref().map(|it| it.len).ok();
                if len != Some(0) {
                    place.send(segment);
                }
                if len != Some(full) {
                    return;
                }
            }
        });
        receiver
    }

    fn encode_segment(
        &self,
        object: &Object,
        stripes: std::ops::Range<u64>,
        source: &mut dyn Read,
    ) -> io::Result<Encoded> {
        let capacity = object.capacity(&self.store.code);
        let (mut len, mut bodies) = (0, vec![Vec::new(); self.shape().nodes()]);
        for stripe in stripes {
            let mut data = Vec::with_capacity(capacity + TAG_LEN);
            let read = source.take(capacity as u64).read_to_end(&mut data)?;
            if read > 0 {
                let packets = Place { store: &self.store, object, stripe }.encode(&self.keys, data);
                // One piece for each packet, since a folder takes a call for each piece.
                let joined = packets.iter().map(|packet| Bytes::from(packet.concat()));
                bodies.iter_mut().zip(joined).for_each(|(body, packet)| body.push(packet));
            }
            len += read as u64;
            if read < capacity {
                break;
            }
        }
        Ok(Encoded { len, bodies })
    }

    /// Writes a record, and then makes sure that no prune can have passed it over.
    async fn commit(&self, record: &Record, nodes: PathSet) -> Result<Blame, StoreError> {
        let (key, body) = (record.key(&self.keys), record.body(&self.keys));
        let confirmed = async {
            let purpose = if record.size.is_some() { Purpose::Record } else { Purpose::Removal };
            let holders =
                self.put_at_quorum(nodes, (&key, purpose), |_| vec![body.clone()]).await?;
            match self.highest_fence(holders).await? {
                Some(fence) if fence.number > record.version.number => Err(StoreError::Overtaken),
                _ => Ok(holders),
            }
        };
        let holders = confirmed.await.map_err(|error| StoreError::InDoubt(error.into()))?;
        self.note_seen(record);
        let (lacking, prompt) = (self.rounds.nodes - holders, self.rounds.prompt());
        let (stale, down) = ((lacking & prompt) - self.rounds.down(), lacking - prompt);
        Ok(self.rounds.with_down(Blame { stale, down, ..Blame::default() }))
    }

    /// A checkpoint is its own fence.
    pub(super) async fn highest_fence(
        &self,
        nodes: PathSet,
    ) -> Result<Option<Version>, StoreError> {
        let list = |node: usize| self.rounds.persist(node, move || self.marks_at(node));
        let answers = self.rounds.each(nodes, Wait::Brisk(self.lookup_quorum()), list).await;
        self.rounds.require(answers.nodes(), self.lookup_quorum(), "answer")?;
        Ok(answers.values.iter().flatten().flatten().map(|mark| mark.floor).max())
    }
}
