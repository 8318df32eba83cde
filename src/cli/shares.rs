use super::{Failure, Outcome, Output};

#[derive(clap::Args)]
pub(super) struct EncodeArgs {}

pub(super) fn encode(_: EncodeArgs, _: &Output) -> Outcome {
    Err(Failure::usage("this command is not built yet"))
}

#[derive(clap::Args)]
pub(super) struct DecodeArgs {}

pub(super) fn decode(_: DecodeArgs, _: &Output) -> Outcome {
    Err(Failure::usage("this command is not built yet"))
}
