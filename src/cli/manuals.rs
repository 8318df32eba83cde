//! `vpec completions` and `vpec man`, which packages run when they are built.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::CommandFactory;

use super::{Cli, Exit, Failure, Outcome};
use crate::text::escape_path;

#[derive(clap::Args)]
pub(super) struct CompletionsArgs {
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub(super) struct ManArgs {
    /// The folder to write them in
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

pub(super) fn completions(args: &CompletionsArgs) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "vpec", &mut script);
    io::stdout().write_all(&script).map_err(Failure::failed)?;
    Ok(Exit::Complete)
}

pub(super) fn man(args: &ManArgs) -> Outcome {
    std::fs::create_dir_all(&args.out)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), &args.out))
        .map_err(|error| {
            Failure::failed(format_args!("cannot write to {}: {error}", escape_path(&args.out)))
        })?;
    Ok(Exit::Complete)
}
