//! Bounds the requests that one place has under way, and says why a request has failed.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::store::error::{Fault, printable};
use crate::store::joined;

/// A request that hangs keeps its slot, so that a dead mount takes only so many threads.
const MAX_REQUESTS: usize = 32;

pub(super) struct Slots(Arc<Semaphore>);

impl Default for Slots {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_REQUESTS)))
    }
}

impl Slots {
    pub async fn take(&self) -> Option<OwnedSemaphorePermit> {
        self.0.clone().acquire_owned().await.ok()
    }

    /// The request goes on if the caller stops waiting.
    pub async fn run<T: Send + 'static>(
        &self,
        request: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let slot = self.take().await;
        joined(tokio::spawn(async move { (request.await, slot).0 }).await).await
    }
}

pub(super) fn fault<E: Error + 'static>(error: E) -> Fault {
    let is_full = |cause: &(dyn Error + 'static)| {
        let kind = cause.downcast_ref::<io::Error>().map(io::Error::kind);
        matches!(kind, Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
    };
    match causes(&error).find_map(|cause| cause.downcast_ref::<Fault>()) {
        Some(ours) => ours.clone(),
        None if causes(&error).any(is_full) => Fault::Full(root_cause(&error)),
        None => Fault::Declined(root_cause(&error)),
    }
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |error| (*error).source())
}

pub(super) fn root_cause(error: &(dyn Error + 'static)) -> String {
    printable(&causes(error).last().unwrap_or(error).to_string())
}
