//! `vpec cp-server`, the command that `vpec cp` starts at the far end.

use std::path::PathBuf;

use super::play;
use crate::cli::{Exit, Failure, Outcome, services};
use crate::copy::{Confinement, meet_near_end};

const AFTER_HELP: &str = "\
To confine a key, start its line in authorized_keys with:
  restrict,command=\"vpec cp-server --only /srv/backup/web\"";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(in crate::cli) struct ServerArgs {
    /// Take every path to lie within this folder, and reach nothing outside it
    #[arg(long, value_name = "FOLDER")]
    only: Option<PathBuf>,
    /// Only send files, and remove none
    #[arg(long, requires = "only", conflicts_with = "write_only")]
    read_only: bool,
    /// Only take files, and tell nothing of the contents that are here
    #[arg(long, requires = "only")]
    write_only: bool,
    /// Refuse --delete, --force and --remove-source-files
    #[arg(long, requires = "only")]
    no_delete: bool,
}

/// The near end tells the user how the transfer went, so the far end tells only of removing files.
pub(in crate::cli) fn serve(args: ServerArgs) -> Outcome {
    let ServerArgs { only, read_only, write_only, no_delete } = args;
    let confinement = only.map(|folder| Confinement {
        folder,
        may_read: !write_only,
        may_write: !read_only,
        may_delete: !no_delete,
    });
    services::block_on(async {
        let stop = services::stop_signal()?;
        let met = stop.run_until_cancelled(meet_near_end(confinement.as_ref())).await.transpose();
        let met = met.map_err(|error| {
            Failure::failed(format_args!("no request of `vpec cp` came: {error}"))
        })?;
        let Some((part, paths)) = met.flatten() else { return Ok(Exit::Failed) };
        let (report, removal, _) = play(part, paths, "cp", None, &stop).await;
        removal.map_or(Ok(()), |it| it.carry_out(&report))?;
        Ok(Exit::Complete)
    })
}
