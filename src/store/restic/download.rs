//! Gives restic a file. Only a few downloads fetch at once, and one whose client stalls makes way.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::Server;
use crate::store::report::Found;
use crate::store::{Name, StoreError, joined};

/// As many downloads as restic asks for at once. Each holds some 40 MB while it fetches.
pub(super) const MAX_FETCHING: usize = 5;
const STALL: Duration = Duration::from_secs(3);

impl Server {
    /// Waits for the first stripe, so that a read that fails before its first byte is an
    /// error and not a short body.
    pub(super) async fn download(
        self: &Arc<Self>,
        name: &Name,
        found: Found,
        bytes: Range<u64>,
    ) -> Result<Body, StoreError> {
        let ((sender, mut stripes), server, name) = (mpsc::channel(1), self.clone(), name.clone());
        let reading = tokio::spawn(async move {
            let mut rest = bytes.clone();
            while !rest.is_empty() && sender.reserve().await.is_ok() {
                match server.fetch(&found, &mut rest, &sender).await {
                    Ok(()) | Err(StoreError::Output(_)) => {}
                    // Once bytes have gone, only the body's length tells restic of the failure.
                    Err(error) if rest != bytes => {
                        tracing::warn!("cannot read {name}: {error}");
                        break;
                    }
                    failed => return failed,
                }
            }
            Ok(())
        });
        let Some(first) = stripes.recv().await else {
            return joined(reading.await).await.map(|()| Body::empty());
        };
        let rest = stream::poll_fn(move |context| stripes.poll_recv(context));
        Ok(Body::from_stream(stream::iter([first]).chain(rest).map(Ok::<_, Infallible>)))
    }

    /// Passes on the start of `rest`, for as long as the client takes it or no one else needs the memory.
    async fn fetch(
        &self,
        found: &Found,
        rest: &mut Range<u64>,
        client: &mpsc::Sender<Vec<u8>>,
    ) -> Result<(), StoreError> {
        let (_fetching, wanted) = (self.fetching.acquire().await, rest.clone());
        let (sender, mut stripes) = mpsc::channel::<Vec<u8>>(1);
        let read = async move { self.client.read(found, &wanted, &sender, &|_, _| ()).await };
        let pass_on = async move {
            loop {
                match timeout(STALL, client.reserve()).await {
                    Ok(Ok(room)) => {
                        let Some(data) = stripes.recv().await else { return };
                        rest.start += data.len() as u64;
                        room.send(data);
                    }
                    Err(_) if self.fetching.available_permits() > 0 => {}
                    _ => return,
                }
            }
        };
        let ((moved, outcome), ()) = tokio::join!(read, pass_on);
        self.note(moved.blame);
        outcome
    }
}
