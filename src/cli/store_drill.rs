use std::path::PathBuf;

use super::{Failure, Outcome, Output};

/// What `vpec drill --store` was given. `None` leaves the choice to the drill.
pub(crate) struct StoreDrill {
    pub file: Option<PathBuf>,
    pub nodes: Option<usize>,
    pub tolerate: Option<usize>,
    pub attack: Option<String>,
    pub pure: bool,
    pub seed: u64,
}

pub(crate) fn run(_: &StoreDrill, _: &Output) -> Outcome {
    Err(Failure::usage("this command is not built yet"))
}
