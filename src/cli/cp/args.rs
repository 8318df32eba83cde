//! The arguments of `vpec cp`. Flags that rsync has too mean what they mean in rsync.

use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use super::foreign::Foreign;
use super::places;
use super::report::ReportArgs;
use super::rules::RuleArgs;
use super::switches::Switches;
use super::values::{self, Ownership};
use crate::copy::Via;
use crate::files::mode_changes::ModeChanges;

const AFTER_HELP: &str = "\
As in rsync, `photos` copies the folder, and `photos/` copies what is in it. Files of the same size and \
time are skipped, unless they have changed since their copy was made. vpec must be installed at both ends.

Examples:
  vpec cp -a photos/ backup.example.org:photos
  vpec cp -a --link-dest=../monday /srv/ backup.example.org:tuesday
  vpec cp --from-command 'pg_dump shop' backup.example.org:shop.sql
  vpec cp -az --via fibre.example.org --via lte.example.org --via dsl.example.org backup.example.org:dump.sql .";

const COPIED: &str = "What is copied";
const KEPT: &str = "What is kept";
const SKIPPED: &str = "What is skipped";
const REPLACING: &str = "Replacing and deleting";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP, disable_help_flag = true, args_override_self = true)]
#[command(override_usage = "vpec cp [OPTIONS] SOURCE... DEST")]
pub(in crate::cli) struct Args {
    /// The sources, and then the destination. Either side may be [USER@]HOST:PATH, or - for a stream
    #[arg(value_name = "PATH", required_unless_present_any = ["human_readable", "server", "daemon"])]
    pub(super) operands: Vec<OsString>,
    #[command(flatten)]
    pub(super) switches: Switches,
    #[command(flatten)]
    pub(super) rules: RuleArgs,
    /// Copy only the paths in this file, or - for standard input. They start from the one source
    #[arg(long, value_name = "FILE", help_heading = COPIED)]
    pub(super) files_from: Option<PathBuf>,
    /// Copy the output of this shell command, which counts only if its whole pipeline succeeds
    #[arg(long, value_name = "COMMAND", help_heading = COPIED)]
    pub(super) from_command: Option<OsString>,
    /// Copy a file that changes as it was read, and pass over one that vanishes
    #[arg(long, help_heading = COPIED)]
    pub(super) allow_changes: bool,
    /// Change the permissions on the way, as in D755,F644 or go-w
    #[arg(long, value_name = "MODES", allow_hyphen_values = true, help_heading = KEPT)]
    pub(super) chmod: Vec<ModeChanges>,
    /// Give every entry this owner, this group, or both
    #[arg(long, value_name = "USER:GROUP", value_parser = values::ownership, help_heading = KEPT)]
    pub(super) chown: Option<Ownership>,
    /// Take two times for the same if they are at most this many seconds apart
    #[arg(short = '@', long, value_name = "SECONDS", allow_negative_numbers = true, help_heading = SKIPPED)]
    pub(super) modify_window: Option<i32>,
    /// Skip files that are larger than this, such as 1.5G
    #[arg(long, value_name = "SIZE", value_parser = values::file_size, help_heading = SKIPPED)]
    pub(super) max_size: Option<u64>,
    /// Skip files that are smaller than this
    #[arg(long, value_name = "SIZE", value_parser = values::file_size, help_heading = SKIPPED)]
    pub(super) min_size: Option<u64>,
    /// Make hard links to what is unchanged in this earlier copy. A relative path starts at the destination
    #[arg(long, value_name = "FOLDER", help_heading = REPLACING)]
    pub(super) link_dest: Vec<OsString>,
    /// Keep what is replaced or deleted in this folder. A relative path starts at the destination
    #[arg(long, value_name = "FOLDER", help_heading = REPLACING)]
    pub(super) backup_dir: Option<OsString>,
    /// What a backup's name ends in [default: ~, or nothing with --backup-dir]
    #[arg(long, allow_hyphen_values = true, help_heading = REPLACING)]
    pub(super) suffix: Option<OsString>,
    /// Delete at most this many entries, and fail if there are more
    #[arg(long, value_name = "NUMBER", value_parser = values::most, allow_negative_numbers = true, help_heading = REPLACING)]
    pub(super) max_delete: Option<u64>,
    /// Let --delete empty the copy of a source that is empty, as a mount point is without its disk
    #[arg(long, help_heading = REPLACING)]
    pub(super) allow_empty_source: bool,
    /// The most KiB a second, or a size such as 1.5M
    #[arg(long, value_name = "RATE", value_parser = values::bandwidth, help_heading = "Paths")]
    pub(super) bwlimit: Option<u64>,
    /// The ssh command [default: RSYNC_RSH, or ssh]
    #[arg(short = 'e', long, value_name = "CMD", help_heading = "Paths")]
    pub(super) rsh: Option<OsString>,
    /// One path to the far host: a name or address of it, a local interface, or HOST%INTERFACE. It may be repeated
    #[arg(long, value_name = "HOST", value_parser = places::via, help_heading = "Paths")]
    pub(super) via: Vec<Via>,
    /// How many paths may be faulty [default: 1 with three or more, and otherwise 0]
    #[arg(long, value_name = "T", help_heading = "Paths")]
    pub(super) tolerate: Option<usize>,
    /// Add the paths' rates together: each piece goes once, on one path [default with two paths]
    #[arg(long, help_heading = "Paths")]
    pub(super) bond: bool,
    /// The ports at the far host, of which each path takes one, for UDP and TCP
    #[arg(long, value_name = "A-B", default_value = "60000-61000", value_parser = values::ports)]
    #[arg(help_heading = "Paths")]
    pub(super) ports: RangeInclusive<u16>,
    /// Keep the data on ssh. No port is opened, and none is waited for
    #[arg(long, conflicts_with = "via", help_heading = "Paths")]
    pub(super) ssh_only: bool,
    /// The command line that runs vpec at the far host, such as 'sudo vpec'. A last word `rsync` stands for vpec
    #[arg(long, value_name = "COMMAND", help_heading = "Paths")]
    pub(super) rsync_path: Option<String>,
    /// Where vpec is at the far host
    #[arg(long, value_name = "PATH", default_value = "vpec", help_heading = "Paths")]
    pub(super) remote_vpec: String,
    /// How long the copy may go without progress
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = values::patience)]
    #[arg(visible_alias = "timeout", help_heading = "Paths")]
    pub(super) give_up_after: Duration,
    #[command(flatten)]
    pub(super) report: ReportArgs,
    #[command(flatten)]
    pub(super) foreign: Foreign,
    /// Print help
    #[arg(long, action = clap::ArgAction::Help)]
    help: Option<bool>,
}

impl Args {
    pub fn uses_stdout(&self) -> bool {
        self.operands.len() > 1 && self.operands.last().is_some_and(|it| it == "-")
    }
}
