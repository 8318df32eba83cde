//! Drills: a sender, the proxy and a receiver in one process, over real QUIC on loopback.

mod compare;
mod rig;
mod source;
mod verdict;
mod watch;

use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::attacks::Need;
use super::{Order, OrderError};
use crate::code::{Code, PathSet};
use crate::net::NetError;
use crate::sync::Lock;
use crate::transfer::PathError;

pub(crate) use compare::Delivery;
pub(crate) use verdict::Run;
pub(crate) use watch::{Sighting, Specimen};

/// Once no block has arrived for this long, the runs under way are only waiting, and the next may
/// start beside them. Busy runs never overlap, so they do not make each other's paths late.
const LULL: Duration = Duration::from_millis(300);
const MAX_UNFINISHED: usize = 24;

/// One transfer under attack.
#[derive(Clone)]
pub(crate) struct Plan {
    /// The attack's name, or "scenario".
    pub name: &'static str,
    pub orders: Vec<Order>,
    /// Without one, the drill makes its own data.
    pub file: Option<PathBuf>,
    pub code: Code,
    pub pure: bool,
    pub repair: bool,
    pub timeout: Duration,
    pub seed: u64,
}

/// The drill itself could not be carried out. This says nothing about the promises.
#[derive(Debug, thiserror::Error)]
pub(crate) enum DrillError {
    #[error("cannot use the drill's files: {0}; set TMPDIR to a folder with room for a copy")]
    Files(#[from] io::Error),
    #[error(transparent)]
    Net(#[from] NetError),
    #[error(transparent)]
    Path(#[from] PathError),
    #[error(transparent)]
    Order(#[from] OrderError),
    #[error("a drill crashed: {0}")]
    Crashed(#[from] tokio::task::JoinError),
}

impl Plan {
    /// Every path that is attacked at some time.
    pub fn paths(&self) -> PathSet {
        self.orders.iter().fold(PathSet::default(), |all, order| all | order.paths)
    }

    /// Whether at most T paths are attacked at any one time.
    pub fn is_within_budget(&self) -> bool {
        self.orders.iter().all(|starting| {
            let active = self.orders.iter().filter(|order| order.covers(starting.start));
            let (paths, width) = active.fold((PathSet::default(), 0), |(paths, width), order| {
                (paths | order.paths, width + order.width())
            });
            paths.len().min(width) <= self.code.params().tolerate()
        })
    }

    /// `--pure` promises nothing once more than T paths are faulty.
    pub fn has_promise(&self) -> bool {
        !self.pure || self.is_within_budget()
    }

    fn needing(&self, need: Need) -> Option<&Order> {
        self.orders.iter().find(|order| order.attack.needs.contains(&need))
    }
}

/// Tells of each block that arrives, by its length.
pub(crate) type OnBlock = Arc<dyn Fn(usize) + Send + Sync>;

/// Carries out the plans, and hands over each run in their order.
pub(crate) async fn run_all(
    plans: Vec<Plan>,
    on_block: OnBlock,
    mut finished: impl FnMut(Run),
) -> Result<(), DrillError> {
    let last_sign = Arc::new(Mutex::new(Instant::now()));
    let heartbeat = last_sign.clone();
    let on_block: OnBlock = Arc::new(move |len| {
        *heartbeat.locked() = Instant::now();
        on_block(len);
    });
    let mut waiting = VecDeque::from(plans);
    let mut started = VecDeque::<AbortOnDropHandle<_>>::new();
    loop {
        let lull = *last_sign.locked() + LULL;
        let is_quiet = lull <= Instant::now() || started.iter().all(|run| run.is_finished());
        if is_quiet
            && started.len() < MAX_UNFINISHED
            && let Some(plan) = waiting.pop_front()
        {
            *last_sign.locked() = Instant::now();
            started
                .push_back(AbortOnDropHandle::new(tokio::spawn(rig::run(plan, on_block.clone()))));
            continue;
        }
        let Some(oldest) = started.front_mut() else { return Ok(()) };
        tokio::select! {
            run = oldest => {
                finished(run??);
                started.pop_front();
            }
            () = sleep_until(lull.max(Instant::now() + LULL / 10)) => {}
        }
    }
}
