//! Reads a source on a thread of its own, and encodes its stripes on others, ahead of the upload.

use std::io::{self, Read};
use std::sync::Arc;

use bytes::Bytes;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::store::attributes::Digest;
use crate::store::keys::{Keys, Store, TAG_LEN};
use crate::store::packet::StripeOf;
use crate::store::places::{Batching, Context};
use crate::store::record::Object;

pub(super) struct Batch {
    /// The object's bytes in this batch.
    pub len: u64,
    /// The digest of the object so far, if one was asked for.
    pub digest: Digest,
    /// Each place's packets, once they are ready.
    pub bodies: JoinHandle<Vec<Vec<Bytes>>>,
}

/// The channel also closes if the reader panics, so the source has ended only once its handle says so.
pub(super) fn encode(
    context: Context<'_>,
    object: Object,
    batching: Batching,
    mut source: Box<dyn Read + Send>,
    wants_digest: bool,
) -> (mpsc::Receiver<io::Result<Batch>>, JoinHandle<()>) {
    let ((sender, receiver), runtime) = (mpsc::channel(batching.ahead), Handle::current());
    let (store, keys) = (context.store.clone(), context.keys.clone());
    let reader = spawn_blocking(move || {
        let (capacity, mut digester) = (object.capacity(&store.code), keys.digester());
        for first in (0..).step_by(batching.stripes as usize) {
            let Ok(room) = runtime.block_on(sender.reserve()) else { return };
            let stripes = match read_stripes(&mut source, batching.stripes, capacity) {
                Ok(stripes) if stripes.is_empty() => return,
                Ok(stripes) => stripes,
                Err(error) => return room.send(Err(error)),
            };
            stripes.iter().filter(|_| wants_digest).for_each(|it| _ = digester.0.update(it));
            let len = stripes.iter().map(|it| it.len() as u64).sum();
            let (store, keys) = (store.clone(), keys.clone());
            let bodies =
                runtime.spawn_blocking(move || encode_stripes(store, keys, object, first, stripes));
            room.send(Ok(Batch { len, digest: digester.digest(), bodies }));
            if len < batching.stripes * capacity as u64 {
                return;
            }
        }
    });
    (receiver, reader)
}

/// Reads `count` stripes, or fewer at the end of the source. No stripe is empty.
fn read_stripes(source: &mut dyn Read, count: u64, capacity: usize) -> io::Result<Vec<Vec<u8>>> {
    let mut stripes = Vec::new();
    for _ in 0..count {
        let mut data = Vec::with_capacity(capacity + TAG_LEN);
        let len = source.take(capacity as u64).read_to_end(&mut data)?;
        stripes.extend((len > 0).then_some(data));
        if len < capacity {
            break;
        }
    }
    Ok(stripes)
}

fn encode_stripes(
    store: Arc<Store>,
    keys: Arc<Keys>,
    object: Object,
    first: u64,
    stripes: Vec<Vec<u8>>,
) -> Vec<Vec<Bytes>> {
    let (mut bodies, is_alone) = (vec![Vec::new(); store.shape().nodes()], stripes.len() == 1);
    for (stripe, data) in (first..).zip(stripes) {
        let packets = StripeOf { store: &store, object: &object, stripe }.encode(&keys, data);
        if is_alone {
            return packets;
        }
        // A folder makes a write call for each chunk, so in a batch of many stripes each
        // packet becomes one chunk.
        bodies.iter_mut().zip(packets).for_each(|(body, packet)| body.push(packet.concat().into()));
    }
    bodies
}
