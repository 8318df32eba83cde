//! Runs plans one after another, but lets runs overlap while they are only waiting for a time-out.
//!
//! Busy runs must not overlap: they would make each other's honest paths late.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::error::DrillError;
use super::plan::Plan;
use super::rig::{self, OnBlock};
use super::verdict::Run;

/// Runs count as waiting once this much time passes with no block decoded and little work done.
const LULL: Duration = Duration::from_millis(250);
const LITTLE_WORK: Duration = Duration::from_millis(50);
const MAX_AT_ONCE: usize = 8;

/// Carries out the plans, and gives each run to `finished` in the order of the plans.
pub(crate) async fn run_all(
    plans: Vec<Plan>,
    on_block: OnBlock,
    mut finished: impl FnMut(Run),
) -> Result<(), DrillError> {
    let folder = tempfile::Builder::new().prefix("vpec-drill-").tempdir()?;
    let has_moved = Arc::new(AtomicBool::new(false));
    let moved = has_moved.clone();
    let on_block: OnBlock = Arc::new(move |len| {
        moved.store(true, Ordering::Relaxed);
        on_block(len);
    });
    let (mut waiting, mut running) = (plans.into_iter().enumerate(), JoinSet::new());
    let (mut done, mut next, mut is_quiet) = (BTreeMap::new(), 0, true);
    loop {
        if (running.is_empty() || is_quiet && running.len() < MAX_AT_ONCE)
            && let Some((index, plan)) = waiting.next()
        {
            let run = rig::run(plan, folder.path().join(index.to_string()), on_block.clone());
            running.spawn(async move { (index, run.await) });
        }
        let worked_before = time_worked();
        is_quiet = match timeout(LULL, running.join_next()).await {
            Ok(None) => return Ok(()),
            Ok(Some(ended)) => {
                let (index, run) = ended?;
                done.insert(index, run?);
                // If the newest run has ended, all is quiet: the others were already waiting when it began.
                index + 1 == next + done.len() + running.len()
            }
            Err(_) => {
                !has_moved.swap(false, Ordering::Relaxed)
                    && time_worked() - worked_before < LITTLE_WORK
            }
        };
        while let Some(run) = done.remove(&next) {
            finished(run);
            next += 1;
        }
    }
}

fn time_worked() -> Duration {
    let metrics = Handle::current().metrics();
    (0..metrics.num_workers()).map(|worker| metrics.worker_total_busy_duration(worker)).sum()
}
