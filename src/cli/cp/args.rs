//! The arguments of `vpec cp`. Flags that rsync has too mean what they mean in rsync.

use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use super::places::{self, Places};
use super::rules::{MAX_LIST, RuleArgs, read_lines};
use crate::cli::{Failure, values};
use crate::code::Params;
use crate::config::values::BadValue;
use crate::copy::{Job, Remote, Route, Via};
use crate::files::Filter;
use crate::files::source::FileOptions;
use crate::transfer::Description;
use crate::wire::records::Omitted;
use crate::wire::sync::{Comparison, SyncOptions};

const AFTER_HELP: &str = "\
As in rsync, `photos` copies the folder, and `photos/` copies what is in it. Files of the same size and \
time are skipped, unless they have changed since their copy was made. vpec must be installed at both ends.

Examples:
  vpec cp -a photos/ backup.example.org:photos
  vpec cp -az --via fibre.example.org --via lte.example.org --via dsl.example.org backup.example.org:dump.sql .";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP, disable_help_flag = true, args_override_self = true)]
#[command(override_usage = "vpec cp [OPTIONS] SOURCE... DEST")]
pub(in crate::cli) struct Args {
    /// The sources, and then the destination. Either side may be [USER@]HOST:PATH
    #[arg(value_name = "PATH", required_unless_present = "short_help")]
    pub(super) operands: Vec<OsString>,
    /// The same as -rlptgo
    #[arg(short, long)]
    archive: bool,
    /// Copy folders, with all that is in them
    #[arg(short, long)]
    recursive: bool,
    /// Copy symbolic links as links
    #[arg(short, long)]
    links: bool,
    /// Keep permissions
    #[arg(short, long)]
    perms: bool,
    /// Keep modification times, by which the next copy skips what is the same
    #[arg(short, long)]
    times: bool,
    /// Keep owners. That takes root at the destination
    #[arg(short, long)]
    owner: bool,
    /// Keep groups
    #[arg(short, long)]
    group: bool,
    /// Keep owners and groups by number, and not by name
    #[arg(long)]
    numeric_ids: bool,
    /// Keep hard links
    #[arg(short = 'H', long)]
    hard_links: bool,
    /// Keep extended attributes
    #[arg(short = 'X', long)]
    xattrs: bool,
    /// List what would be done, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Skip files that are newer at the destination
    #[arg(short, long)]
    update: bool,
    /// Skip whatever exists at the destination
    #[arg(long)]
    ignore_existing: bool,
    /// Skip files by their contents, and not by size and time
    #[arg(short, long)]
    checksum: bool,
    /// Delete what the source's folders do not have, once all else has arrived
    #[arg(long)]
    delete: bool,
    /// Let --delete empty the copy of a source that is empty, as a mount point is without its disk
    #[arg(long)]
    allow_empty_source: bool,
    /// Remove each file once the destination has it on disk, if no program has it open for writing
    #[arg(long)]
    remove_source_files: bool,
    #[command(flatten)]
    rules: RuleArgs,
    /// Copy only the paths in this file, or - for standard input. They start from the one source
    #[arg(long, value_name = "FILE")]
    files_from: Option<PathBuf>,
    /// Compress what shrinks, with zstd
    #[arg(short = 'z', long)]
    compress: bool,
    /// The most KiB a second, or a size such as 1.5M
    #[arg(long, value_name = "RATE", value_parser = bandwidth)]
    bwlimit: Option<u64>,
    /// Accepted, as --partial and --progress are: a copy always resumes, and shows progress on a terminal
    #[arg(short = 'P', long = "progress", alias = "partial")]
    _progress: bool,
    /// The ssh command [default: RSYNC_RSH, or ssh]
    #[arg(short = 'e', long, value_name = "CMD")]
    rsh: Option<OsString>,
    /// One path to the far host: a name or address of it, a local interface, or HOST%INTERFACE. It may be repeated
    #[arg(long, value_name = "HOST", value_parser = places::via, help_heading = "Paths")]
    via: Vec<Via>,
    /// How many paths may be faulty [default: 1 with three or more, and otherwise 0]
    #[arg(long, value_name = "T", help_heading = "Paths")]
    tolerate: Option<usize>,
    /// Add the paths' rates together: each piece goes once, on one path [default with two paths]
    #[arg(long, help_heading = "Paths")]
    bond: bool,
    /// The UDP ports at the far host, of which each path takes one
    #[arg(long, value_name = "A-B", default_value = "60000-61000", value_parser = ports)]
    #[arg(help_heading = "Paths")]
    ports: RangeInclusive<u16>,
    /// Where vpec is at the far host
    #[arg(long, value_name = "PATH", default_value = "vpec", help_heading = "Paths")]
    remote_vpec: String,
    /// How long the copy may go without progress
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = values::timeout)]
    #[arg(help_heading = "Paths")]
    give_up_after: Duration,
    /// Copy a file that changes as it was read, and pass over one that vanishes
    #[arg(long)]
    allow_changes: bool,
    /// As in rsync, it asks for help only when it stands alone.
    #[arg(short = 'h', hide = true)]
    pub(super) short_help: bool,
    /// Print help
    #[arg(long, action = clap::ArgAction::Help)]
    help: Option<bool>,
}

impl Args {
    pub(super) fn plan(&self, is_verbose: bool) -> Result<(Job, Route), Failure> {
        let places = Places::parse(&self.operands).map_err(Failure::usage)?;
        // With --files-from, rsync's -a leaves -r out.
        let is_recursive = self.recursive || self.archive && self.files_from.is_none();
        if self.delete && !is_recursive && self.files_from.is_none() {
            return Err(Failure::usage("--delete needs -r or -a"));
        }
        let filter = Filter::new(self.rules.read()?).map_err(Failure::usage)?;
        if is_recursive && self.files_from.is_none() && places.login.is_none() {
            places.check_apart(&filter, self.delete).map_err(Failure::usage)?;
        }
        let list = self
            .files_from
            .as_deref()
            .map(|file| read_lines("--files-from", file, MAX_LIST))
            .transpose()?;
        let route = self.route(&places)?;
        let job = Job {
            is_pull: places.is_pull,
            sources: places.sources,
            list,
            destination: places.destination,
            is_recursive,
            description: Description {
                files: FileOptions {
                    sync: self.options(is_verbose),
                    allow_changes: self.allow_changes,
                    allow_empty_source: self.allow_empty_source,
                    remove: self.remove_source_files && !self.dry_run,
                    ..FileOptions::default()
                },
                filter: filter.into(),
                rate_limit: self.bwlimit.filter(|rate| *rate > 0),
                timeout: self.give_up_after,
                bond: self.bond,
                ..Description::default()
            },
        };
        Ok((job, route))
    }

    fn options(&self, is_verbose: bool) -> SyncOptions {
        let keeps = |flag| self.archive || flag;
        SyncOptions {
            omitted: Omitted { perms: !keeps(self.perms), times: !keeps(self.times) },
            comparison: match (self.remove_source_files, self.checksum) {
                // A matching size and time are too little evidence for removing a source file.
                (true, _) => Comparison::Parts,
                (false, true) => Comparison::Hash,
                (false, false) => Comparison::SizeAndTime,
            },
            dry_run: self.dry_run,
            delete: self.delete,
            keep_both: false,
            update: self.update,
            ignore_existing: self.ignore_existing,
            no_links: !keeps(self.links),
            hard_links: self.hard_links,
            owners: keeps(self.owner),
            groups: keeps(self.group),
            numeric_ids: self.numeric_ids,
            xattrs: self.xattrs,
            compress: self.compress,
            tells: is_verbose || self.dry_run,
            force: true,
            privileges: true,
            ids_where_possible: true,
        }
    }

    fn route(&self, places: &Places) -> Result<Route, Failure> {
        if places.login.is_none() && !self.via.is_empty() {
            return Err(Failure::usage(
                "--via is a way to another host, and both sides are on this one",
            ));
        }
        let vias = self.via.clone();
        let params =
            Params::new(vias.len().max(1), self.tolerate.unwrap_or((vias.len() >= 3).into()))?;
        let rsh =
            self.rsh.clone().or_else(|| std::env::var_os("RSYNC_RSH").filter(|it| !it.is_empty()));
        let ssh = places::words(&rsh.unwrap_or("ssh".into())).map_err(Failure::usage)?;
        let vpec = self.remote_vpec.clone();
        let remote = places.login.clone().map(|(user, host)| Remote { ssh, user, host, vpec });
        Ok(Route { remote, vias, params, ports: self.ports.clone() })
    }
}

fn ports(text: &str) -> Result<RangeInclusive<u16>, BadValue> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.parse(), last.parse()) {
        (Ok(first @ 1..), Ok(last)) if first <= last => Ok(first..=last),
        _ => {
            Err(BadValue::Expected("write a port, or the first and the last, such as 60000-60010"))
        }
    }
}

/// Parses `--bwlimit`. K, M and G are powers of 1,024, and KB, MB and GB of 1,000. A bare number is in K.
fn bandwidth(text: &str) -> Result<u64, BadValue> {
    let text = text.to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = if unit.is_empty() { "k" } else { unit };
    let power = unit.chars().next().and_then(|letter| "bkmgt".find(letter));
    match (number.parse::<f64>(), power, unit.get(1..)) {
        (Ok(number @ 0.0..), Some(power), Some(end @ ("" | "ib" | "b"))) => {
            let base: f64 = if end == "b" { 1000.0 } else { 1024.0 };
            Ok((number * base.powi(power as i32)).ceil() as u64)
        }
        _ => Err(BadValue::Expected("write KiB a second, or a size such as 500K, 1.5M or 2MB")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_has_rsyncs_units() {
        let rates =
            ["0", "100", "1.5m", "2MB", "1KiB", "700b"].map(|text| bandwidth(text).unwrap());
        assert_eq!(rates, [0, 102_400, 1_572_864, 2_000_000, 1024, 700]);
        assert!(["", "-1", "5x", "1mbit", "é"].iter().all(|text| bandwidth(text).is_err()));
    }
}
