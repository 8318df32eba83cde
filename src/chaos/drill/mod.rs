//! Drills: a sender, the proxy and a receiver in one process, over real QUIC on loopback.

mod compare;
mod link;
mod rig;
mod schedule;
mod source;
mod verdict;
mod watch;

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use super::attacks::Need;
use super::{Order, OrderError};
use crate::code::{Code, PathSet};
use crate::link::LinkError;
use crate::link::shape::Shape;
use crate::transfer::PathError;

pub(crate) use compare::Delivery;
pub(crate) use schedule::run_all;
pub(crate) use verdict::Run;
pub(crate) use watch::{Sighting, Specimen};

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
    /// The link from the proxy to the receiver on each path, or none for plain loopback.
    pub links: Vec<Shape>,
}

/// The drill itself could not be carried out. This says nothing about the promises.
#[derive(Debug, thiserror::Error)]
pub(crate) enum DrillError {
    #[error("cannot use the drill's files: {0}; set TMPDIR to a folder with room for a copy")]
    Files(#[from] io::Error),
    #[error("cannot open a socket for a link: {0}")]
    Link(io::Error),
    #[error(transparent)]
    Net(#[from] LinkError),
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
                (paths | order.paths, width + order.faulty_paths())
            });
            paths.len().min(width) <= self.code.params().tolerate()
        })
    }

    fn needing(&self, need: Need) -> Option<&Order> {
        self.orders.iter().find(|order| order.attack.needs.contains(&need))
    }
}
