use super::{Failure, Outcome, Output};

#[derive(clap::Args)]
pub(super) struct Args {}

pub(super) fn run(_: Args, _: &Output) -> Outcome {
    Err(Failure::usage("this command is not built yet"))
}
