//! A copy on one host. The source and the sink of any other copy do it, on two threads of this process.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

use super::handover::{self, Standing};
use super::job::{BadJob, Job};
use crate::files::OnChange;
use crate::files::source::{Ledger, Progress};
use crate::receiver::{GRACE, ReceiveOptions, take_transfer};
use crate::session::SessionError;
use crate::sync::Lock;
use crate::sys::Admission;
use crate::transfer::send::{Pace, Removal, read_source};
use crate::transfer::{Description, Report, Source};
use crate::wire::receipt::Receipt;

pub(crate) struct LocalCopy {
    pub source: Source,
    description: Description,
    receiving: ReceiveOptions,
    on_change: OnChange,
}

impl LocalCopy {
    pub fn new(mut job: Job, on_change: OnChange) -> Result<Self, BadJob> {
        job.description.files.sync.compress = false;
        job.description.storing.is_beside_source = true;
        let (source, receiving) = (job.source()?, job.receiving(None)?);
        Ok(Self { source, description: job.description, receiving, on_change })
    }

    /// Returns once the data is on disk. What is under way at `stop` is left resumable.
    pub async fn run(
        self,
        progress: Arc<Progress>,
        stop: &CancellationToken,
    ) -> (Report, Option<Removal>) {
        let Self { source, description, receiving, on_change } = self;
        let ReceiveOptions { destination, authority, .. } = receiving;
        let (started, files, _admission) = (Instant::now(), description.files, Admission::ask());
        let (standing, ledger) = (Arc::<Standing>::default(), Arc::<Mutex<Ledger>>::default());
        let pace = Pace::new(description.rate_limit);
        let (giver, taker) = handover::ends(pace, destination, progress.clone(), &standing);

        Removal::prepare(&source, files);
        let noted = files.remove.then(|| ledger.clone());
        let reader = spawn_blocking(move || {
            read_source(source, giver, progress, &description, Some(on_change), noted.as_deref())
        });
        let writer = spawn_blocking(move || take_transfer(&taker, &authority));

        let mut error = None;
        let is_stuck = async {
            let failure = async {
                match reader.await {
                    Ok(Ok(Err(error))) => SessionError::unreadable_source(&error),
                    Ok(_) => std::future::pending().await,
                    Err(_) => SessionError::Aborted("the reader failed".to_owned()),
                }
            };
            let why =
                stop.run_until_cancelled(failure).await.unwrap_or(SessionError::interrupted());
            let why = standing.end(error.insert(why).to_string());
            // The writer may hang, on a pipe that no one reads or on a dead mount.
            tokio::time::sleep(GRACE).await;
            why
        };
        let receipt = tokio::select! {
            written = writer => written.unwrap_or_else(|_| Receipt::failed("the writer failed")),
            why = is_stuck => Receipt::failed(&why),
        };
        standing.ended.cancel();
        let report = Report {
            receipt: Receipt { is_dry_run: files.sync.dry_run, ..receipt },
            wire_bytes: standing.bytes.load(Ordering::Relaxed),
            elapsed: started.elapsed(),
            error,
            ..Report::default()
        };
        (report, Removal::new(std::mem::take(&mut ledger.locked()), files))
    }
}
