//! Stores an object in two steps: the shares are staged at a write quorum, and only then does a
//! signed record make them current. Until that exists, readers see the old object.

use std::io::{self, Read};

use bytes::Bytes;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::NodeClient;
use super::upload::Uploads;
use crate::store::error::StoreError;
use crate::store::joined;
use crate::store::keys::TAG_LEN;
use crate::store::packet::Place;
use crate::store::record::{Content, Name, Object, Version};
use crate::store::report::Moved;
use crate::wire::random_bytes;

/// Stripes that are being encoded while one is sent.
const DEPTH: usize = 2;

/// The choices in a `put` that only a drill makes for itself.
pub(in crate::store) struct Layout {
    pub symbols: usize,
    pub pure: bool,
    pub salt: [u8; 16],
}

/// A stripe's length in the object, and its packet for each node once that is ready.
type Encoding = (usize, JoinHandle<Vec<Vec<Bytes>>>);

impl NodeClient {
    /// Stores all of `source` as `name`. `progress` gets the bytes of each stripe that is sent.
    pub async fn put(
        &self,
        name: &Name,
        source: impl Read + Send + 'static,
        progress: impl Fn(u64),
    ) -> Result<Moved, StoreError> {
        let symbols = Object::usual_symbols(&self.cluster.store.code);
        let layout = Layout { symbols, pure: false, salt: random_bytes() };
        self.put_as(layout, name, source, progress).await
    }

    pub(in crate::store) async fn put_as(
        &self,
        Layout { symbols, pure, salt }: Layout,
        name: &Name,
        source: impl Read + Send + 'static,
        progress: impl Fn(u64),
    ) -> Result<Moved, StoreError> {
        let survey = self.survey_for_writing(name).await?;
        let put = Version::after(survey.floor(), salt);
        let mut object = Object { id: survey.id, put, size: 0, symbols, pure };
        let mut uploads = Uploads::new(&self.cluster, survey.answered);
        let (mut stripes, mut wire_bytes) = (self.encode(object, source), 0);
        while let Some(stripe) = stripes.recv().await {
            let (len, packets) = match stripe {
                Ok(stripe) => stripe,
                Err(error) => {
                    uploads.abandon().await;
                    return Err(StoreError::Source(error));
                }
            };
            wire_bytes += uploads.send(joined(packets.await).await).await?;
            object.size += len as u64;
            progress(len as u64);
        }
        let staged = uploads.finish(&object).await?;
        let content = Content { object, sealed_name: name.seal(&self.keys, &object) };
        let committed = self.commit(self.sign(name, put, Some(content))).await?;
        let blame = self.after_write(&survey, staged & committed);
        Ok(Moved { bytes: object.size, wire_bytes, blame })
    }

    /// Reads `source` on a thread of its own, and encodes its stripes on others.
    fn encode(
        &self,
        object: Object,
        mut source: impl Read + Send + 'static,
    ) -> mpsc::Receiver<io::Result<Encoding>> {
        let (sender, receiver) = mpsc::channel(DEPTH);
        let (store, keys, runtime) =
            (self.cluster.store.clone(), self.keys.clone(), Handle::current());
        let capacity = object.capacity(&store.code);
        tokio::task::spawn_blocking(move || {
            for stripe in 0.. {
                let mut data = Vec::with_capacity(capacity + TAG_LEN);
                let read = source.by_ref().take(capacity as u64).read_to_end(&mut data);
                let is_last = !read.as_ref().is_ok_and(|&len| len == capacity);
                if read.as_ref().is_ok_and(|&len| len == 0) {
                    return;
                }
                let (store, keys) = (store.clone(), keys.clone());
                let encode =
                    move || Place { store: &store, object: &object, stripe }.encode(&keys, data);
                let encoding = read.map(|len| (len, runtime.spawn_blocking(encode)));
                if sender.blocking_send(encoding).is_err() || is_last {
                    return;
                }
            }
        });
        receiver
    }
}
