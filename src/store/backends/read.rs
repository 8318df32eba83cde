//! Fetches runs of stripes from every back end, and decodes them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::BackendClient;
use super::layout::Geometry;
use crate::code::PathSet;
use crate::store::blocking;
use crate::store::error::{Fault, StoreError};
use crate::store::packet::{Decoded, Finish, StripeOf, decode};
use crate::store::record::Object;
use crate::store::report::Moved;
use crate::store::rounds::Wait;
use crate::store::sink::Sink;

/// The stripes in one request, which is about 2 MiB, and the requests that are under way at once.
pub(super) const RUN: u64 = 64;
const RUNS_AT_ONCE: usize = 3;

impl BackendClient {
    pub(super) fn geometry(&self, object: Object) -> Geometry<'_> {
        Geometry { code: &self.store.code, object }
    }

    pub(super) async fn read_stripes(
        &self,
        object: Object,
        stripes: Range<u64>,
        sink: &mut Sink<'_>,
    ) -> Result<(), StoreError> {
        let (keys, nodes) = (self.keys.clone(), self.ready().await?.readable);
        let open: Arc<Finish<Vec<u8>>> = Arc::new(move |it: Decoded<'_>| Ok(it.open(&keys)));
        let fetch = |run| self.fetch(nodes, self.brisk(), object, run, open.clone());
        let runs = stream::iter(self.geometry(object).runs(stripes, RUN));
        let mut runs = runs.map(fetch).buffered(RUNS_AT_ONCE).boxed();
        while let Some(run) = runs.next().await {
            let (stripes, moved) = run?;
            sink.moved.wire_bytes += moved.wire_bytes;
            sink.moved.blame |= moved.blame;
            for data in stripes {
                sink.take(data).await?;
            }
        }
        Ok(())
    }

    /// Decodes a run of stripes. If the back ends that answer in time do not settle a stripe,
    /// the rest are waited for.
    pub(super) async fn fetch<T: Send + 'static>(
        &self,
        nodes: PathSet,
        wait: Wait,
        object: Object,
        run: Range<u64>,
        finish: Arc<Finish<T>>,
    ) -> Result<(Vec<T>, Moved), StoreError> {
        let geometry = self.geometry(object);
        let (key, run) = (&geometry.segment_of(run.start).key(&self.keys), &run);
        let get = |node: usize| {
            self.rounds.persist(node, move || async move {
                let bytes = self.backends[node].get(key, Some(geometry.bytes(node, run))).await?;
                bytes.ok_or_else(|| Fault::Declined("it lacks a share".to_owned()))
            })
        };
        let (mut bodies, mut moved) = (vec![None; self.shape().nodes()], Moved::default());
        let mut stripe = run.start;
        for (asked, wait) in [(nodes & self.rounds.reachable(), wait), (nodes, Wait::All)] {
            let asked = asked - PathSet::filled(&bodies) - moved.blame.stale;
            let answers = self.rounds.each(asked, wait, get).await;
            let lacking = answers.faults.iter().filter(|(_, fault)| !fault.is_silence());
            moved.blame.stale |= lacking.map(|(node, _)| *node).collect();
            for (slot, body) in bodies.iter_mut().zip(answers.values) {
                moved.wire_bytes += body.as_ref().map_or(0, |body| body.len() as u64);
                *slot = slot.take().or(body);
            }
            let (client, bodies, run, finish) =
                (self.clone(), bodies.clone(), run.clone(), finish.clone());
            match blocking(move || client.decode_run(object, run, bodies, &*finish)).await {
                Ok((values, decoded)) => {
                    moved.blame |= decoded.blame;
                    return Ok((values, moved));
                }
                Err(unsettled) => stripe = unsettled,
            }
        }
        let answered = PathSet::filled(&bodies);
        for node in (self.rounds.nodes - answered).iter() {
            self.rounds.reason(node).inspect(|why| tracing::warn!("back end {}: {why}", node + 1));
        }
        Err(StoreError::Unreadable { stripe: stripe + 1, answered })
    }

    /// Fails with the number of the first stripe that the `bodies` do not settle.
    fn decode_run<T>(
        &self,
        object: Object,
        run: Range<u64>,
        mut bodies: Vec<Option<Bytes>>,
        finish: &Finish<T>,
    ) -> Result<(Vec<T>, Moved), u64> {
        let (mut values, mut moved) = (Vec::new(), Moved::default());
        for stripe in run {
            let cut = |(node, body): (usize, &mut Option<Bytes>)| {
                let (body, place) =
                    (body.as_mut()?, self.geometry(object).bytes(node, &(stripe..stripe + 1)));
                Some(body.split_to(body.len().min((place.end - place.start) as usize)))
            };
            let packets: Vec<_> = bodies.iter_mut().enumerate().map(cut).collect();
            let place = StripeOf { store: &self.store, object: &object, stripe };
            let (value, blame) =
                decode(place, &packets, None, finish).ok().flatten().ok_or(stripe)?;
            moved.blame |= blame;
            values.push(value);
        }
        Ok((values, moved))
    }
}
