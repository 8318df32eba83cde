//! The arguments of `vpec cp`. Flags that rsync has too mean what they mean in rsync.

use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use super::kept::Kept;
use super::places::{self, Places};
use super::rules::{MAX_LIST, RuleArgs, read_lines};
use crate::cli::{Failure, values};
use crate::code::Params;
use crate::config::values::{BadValue, MAX_TIMEOUT};
use crate::copy::{Job, Remote, Route, Via};
use crate::files::Filter;
use crate::files::source::FileOptions;
use crate::text::quote;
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
    #[command(flatten)]
    kept: Kept,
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
    /// Skip whatever does not exist at the destination
    #[arg(long, alias = "ignore-non-existing")]
    existing: bool,
    /// Skip files that have their copy's size, whatever their time
    #[arg(long)]
    size_only: bool,
    /// Take two times for the same if they are at most this many seconds apart
    #[arg(long, value_name = "SECONDS")]
    modify_window: Option<u32>,
    /// Skip files that are larger than this, such as 1.5G
    #[arg(long, value_name = "SIZE", value_parser = file_size)]
    max_size: Option<u64>,
    /// Skip files that are smaller than this
    #[arg(long, value_name = "SIZE", value_parser = file_size)]
    min_size: Option<u64>,
    /// Copy a folder that another file system is mounted on, and nothing in it
    #[arg(short = 'x', long)]
    one_file_system: bool,
    /// Skip files by their contents, and not by size and time
    #[arg(short, long)]
    checksum: bool,
    /// Delete what the source's folders do not have, once all else has arrived
    #[arg(long, aliases = ["del", "delete-after", "delete-delay", "delete-during"])]
    delete: bool,
    /// As --delete, and also delete what is excluded
    #[arg(long)]
    delete_excluded: bool,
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
    /// The names and patterns in lists end in zero bytes
    #[arg(short = '0', long)]
    from0: bool,
    /// Compress what shrinks, with zstd
    #[arg(short = 'z', long)]
    compress: bool,
    /// The most KiB a second, or a size such as 1.5M
    #[arg(long, value_name = "RATE", value_parser = bandwidth)]
    bwlimit: Option<u64>,
    /// Accepted, as --partial and --progress are: a copy always resumes, and shows progress on a terminal
    #[arg(short = 'P', long = "progress", alias = "partial")]
    _progress: bool,
    /// These ask for what vpec does anyway, or choose among rsync's own workings.
    #[arg(short = 'S', short_aliases = ['s', 'W'], long = "sparse", hide = true)]
    #[arg(aliases = ["fsync", "whole-file", "no-whole-file", "no-W", "protect-args", "secluded-args"])]
    #[arg(aliases = ["no-inc-recursive", "no-i-r", "inc-recursive", "no-motd", "blocking-io", "human-readable"])]
    _harmless: bool,
    #[arg(long = "info", hide = true, value_parser = ["progress", "progress1", "progress2"])]
    _info: Option<String>,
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
    /// Keep the data on ssh. No port is opened, and none is waited for
    #[arg(long, conflicts_with = "via", help_heading = "Paths")]
    ssh_only: bool,
    /// The command line that runs vpec at the far host, such as 'sudo vpec'. A last word `rsync` stands for vpec
    #[arg(long, value_name = "COMMAND", help_heading = "Paths")]
    rsync_path: Option<String>,
    /// Where vpec is at the far host
    #[arg(long, value_name = "PATH", default_value = "vpec", help_heading = "Paths")]
    remote_vpec: String,
    /// How long the copy may go without progress
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = patience)]
    #[arg(visible_alias = "timeout", help_heading = "Paths")]
    give_up_after: Duration,
    /// Copy a file that changes as it was read, and pass over one that vanishes
    #[arg(long)]
    allow_changes: bool,
    /// As in rsync, it asks for help only when it stands alone.
    #[arg(short = 'h', hide = true)]
    short_help: bool,
    /// Print help
    #[arg(long, action = clap::ArgAction::Help)]
    help: Option<bool>,
}

impl Args {
    pub(super) fn plan(&self, is_verbose: bool) -> Result<(Job, Route), Failure> {
        let places = Places::parse(&self.operands).map_err(Failure::usage)?;
        // With --files-from, rsync's -a leaves -r out.
        let is_recursive = match self.files_from {
            Some(_) => self.kept.has_by_name("recursive"),
            None => self.kept.has("recursive"),
        };
        if self.deletes() && !is_recursive && self.files_from.is_none() {
            return Err(Failure::usage("--delete needs -r or -a"));
        }
        let filter = Filter::new(self.rules.read(self.from0)?).map_err(Failure::usage)?;
        if is_recursive && self.files_from.is_none() && places.login.is_none() {
            places.check_apart(&filter, self.deletes()).map_err(Failure::usage)?;
        }
        let list = self
            .files_from
            .as_deref()
            .map(|file| read_lines("--files-from", file, MAX_LIST, self.from0))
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
                    one_file_system: self.one_file_system,
                    omits_devices: !self.kept.has("devices"),
                    omits_specials: !self.kept.has("specials"),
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

    fn deletes(&self) -> bool {
        self.delete || self.delete_excluded
    }

    fn options(&self, is_verbose: bool) -> SyncOptions {
        let keeps = |name| self.kept.has(name);
        SyncOptions {
            omitted: Omitted { perms: !keeps("perms"), times: !keeps("times") },
            comparison: match (self.remove_source_files, self.checksum) {
                // A matching size and time are too little evidence for removing a source file.
                (true, _) => Comparison::Parts,
                _ if self.size_only && !self.checksum => Comparison::Size,
                (false, true) => Comparison::Hash,
                (false, false) => Comparison::SizeAndTime,
            },
            dry_run: self.dry_run,
            delete: self.deletes(),
            keep_both: false,
            update: self.update,
            ignore_existing: self.ignore_existing,
            no_links: !keeps("links"),
            hard_links: self.hard_links,
            owners: keeps("owner"),
            groups: keeps("group"),
            numeric_ids: self.numeric_ids,
            xattrs: self.xattrs,
            compress: self.compress,
            tells: is_verbose || self.dry_run,
            force: true,
            privileges: true,
            ids_where_possible: true,
            only_existing: self.existing,
            delete_excluded: self.delete_excluded,
            min_size: self.min_size.unwrap_or(0),
            max_size: self.max_size,
            time_slack: self.modify_window,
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
        let vpec = far_command(self.rsync_path.as_deref().unwrap_or("rsync"), &self.remote_vpec);
        let remote = places.login.clone().map(|(user, host)| Remote { ssh, user, host, vpec });
        Ok(Route { remote, vias, params, ports: self.ports.clone(), is_ssh_only: self.ssh_only })
    }
}

/// `line` with `vpec` in place of a last word that is rsync, in whatever folder.
fn far_command(line: &str, vpec: &str) -> String {
    let line = line.trim_end();
    let (start, last) =
        line.split_at(line.rfind([' ', '\t', ';', '&', '|']).map_or(0, |at| at + 1));
    match last.rsplit('/').next() {
        Some("rsync") => format!("{start}{}", quote(vpec)),
        _ => line.to_owned(),
    }
}

/// As in rsync, 0 is no time-out.
fn patience(text: &str) -> Result<Duration, BadValue> {
    if text.trim() == "0" { Ok(MAX_TIMEOUT) } else { values::timeout(text) }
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

fn bandwidth(text: &str) -> Result<u64, BadValue> {
    let rate = rsync_size(text, "k").map(|it| it.ceil() as u64);
    rate.ok_or(BadValue::Expected("write KiB a second, or a size such as 500K, 1.5M or 2MB"))
}

/// A size may end in `+1` or `-1`, for a byte more or less.
fn file_size(text: &str) -> Result<u64, BadValue> {
    let (text, offset) = match text.split_at_checked(text.len().saturating_sub(2)) {
        Some((size, "+1")) => (size, 1),
        Some((size, "-1")) => (size, -1),
        _ => (text, 0),
    };
    let size = rsync_size(text, "b").and_then(|it| (it as u64).checked_add_signed(offset));
    size.ok_or(BadValue::Expected("write bytes, or a size such as 500K, 1.5G or 2MB"))
}

/// K, M and G are powers of 1,024, and KB, MB and GB of 1,000. A bare number has the `usual` unit.
fn rsync_size(text: &str, usual: &str) -> Option<f64> {
    let text = text.to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = if unit.is_empty() { usual } else { unit };
    let power = unit.chars().next().and_then(|letter| "bkmgt".find(letter));
    match (number.parse::<f64>(), power, unit.get(1..)) {
        (Ok(number @ 0.0..), Some(power), Some(end @ ("" | "ib" | "b"))) => {
            let base: f64 = if end == "b" { 1000.0 } else { 1024.0 };
            Some(number * base.powi(power as i32))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_last_word_that_is_rsync_gives_way_to_vpec() {
        for (line, expected) in [
            ("sudo /usr/bin/rsync ", "sudo 'my vpec'"),
            ("mkdir -p rsync&&rsync", "mkdir -p rsync&&'my vpec'"),
            ("nice vpec", "nice vpec"),
            ("/opt/vpec-rsync", "/opt/vpec-rsync"),
        ] {
            assert_eq!(far_command(line, "my vpec"), expected);
        }
    }

    #[test]
    fn a_size_may_be_a_byte_off() {
        assert_eq!(
            ["7", "1.5k", "1KB-1", "1m+1"].map(|it| file_size(it).unwrap()),
            [7, 1536, 999, 1_048_577]
        );
    }

    #[test]
    fn a_rate_has_rsyncs_units() {
        let rates =
            ["0", "100", "1.5m", "2MB", "1KiB", "700b"].map(|text| bandwidth(text).unwrap());
        assert_eq!(rates, [0, 102_400, 1_572_864, 2_000_000, 1024, 700]);
        assert!(["", "-1", "5x", "1mbit", "é"].iter().all(|text| bandwidth(text).is_err()));
    }
}
