//! Turns the arguments into a job, and a route to the far end.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use super::Args;
use super::places::{self, Places};
use super::report::Telling;
use super::rules::{MAX_LIST, read_lines};
use crate::cli::Failure;
use crate::code::Params;
use crate::copy::{FarProgram, Job, LocalStream, Remote, Route};
use crate::files::filter::{Modifiers, Pattern, Rule};
use crate::files::mode_changes::ModeChanges;
use crate::files::sink::{Backup, Storing};
use crate::files::source::{FileOptions, Pipe, WalkOptions};
use crate::files::{Depth, Filter};
use crate::transfer::Description;
use crate::wire::records::Omitted;
use crate::wire::sync::{Comparison, SyncOptions};

/// As in rsync. Each snapshot costs a look-up for every file that the others lack.
const MAX_SNAPSHOTS: usize = 20;

impl Args {
    /// A copy on one host has no route.
    pub(super) fn plan(&self, telling: Telling) -> Result<(Job, Option<Route>), Failure> {
        self.foreign.check()?;
        let (has, operands) = (|name| self.switches.has(name), self.operands_with_command()?);
        let places = Places::parse(&operands).map_err(Failure::usage)?;
        let (reads_stream, has_list) =
            (operands[..operands.len() - 1].contains(&"-".into()), self.files_from.is_some());
        let (depth, storing) = (self.depth(), self.storing());
        let is_relative = self.switches.has_unless_negated("relative", has_list);
        let is_stream = reads_stream || self.uses_stdout();
        for (is_wrong, why) in [
            (self.deletes() && depth == Depth::Nothing, "--delete needs -r, -a or -d"),
            (
                has("copy-links") && has("remove-source-files"),
                "with -L, --remove-source-files would remove what links lead to",
            ),
            (storing.snapshots.len() > MAX_SNAPSHOTS, "--link-dest may be given at most 20 times"),
            (is_stream && operands.len() > 2, "a stream goes alone; for a file named -, write ./-"),
            (reads_stream && self.uses_stdout(), "only one side can be a stream"),
            (
                is_stream
                    && (has("dry-run") || has("remove-source-files") || self.deletes() || has_list),
                "-n, --delete, --files-from and --remove-source-files are for files, and not for a stream",
            ),
        ] {
            if is_wrong {
                return Err(Failure::usage(why));
            }
        }
        let filter = Filter::new(self.rules(&storing)?).map_err(Failure::usage)?.into();
        let files = self.file_options(&storing, telling);
        if depth == Depth::Everything && !has_list && places.login.is_none() {
            places.check_apart(&filter, &files, is_relative).map_err(Failure::usage)?;
        }
        let list = self
            .files_from
            .as_deref()
            .map(|file| read_lines("--files-from", file, MAX_LIST, has("from0")));
        let (list, route) = (list.transpose()?, self.route(&places)?);
        let job = Job {
            is_pull: places.is_pull || self.uses_stdout(),
            sources: places.sources,
            list,
            destination: places.destination,
            depth,
            is_relative,
            description: Description {
                files,
                filter,
                storing,
                rate_limit: self.bwlimit.filter(|rate| *rate > 0),
                timeout: self.give_up_after,
                bond: self.bond,
                ..Description::default()
            },
            local_stream: self.local_stream(reads_stream)?,
        };
        Ok((job, route))
    }

    /// The operands, in which `-` stands for the output of `--from-command`.
    fn operands_with_command(&self) -> Result<Vec<OsString>, Failure> {
        match (&self.from_command, &self.operands[..]) {
            (Some(_), [destination]) => Ok(vec!["-".into(), destination.clone()]),
            (Some(_), [source, ..]) if source != "-" => Err(Failure::usage(
                "--from-command takes only a destination; put the whole command in quotes",
            )),
            _ => Ok(self.operands.clone()),
        }
    }

    fn local_stream(&self, reads_stream: bool) -> Result<Option<LocalStream>, Failure> {
        let pipe = match &self.from_command {
            _ if !reads_stream => return Ok(self.uses_stdout().then_some(LocalStream::ToStdout)),
            Some(script) => Pipe::from_command(script).map_err(|error| {
                Failure::failed(format_args!("cannot run the command: {error}"))
            })?,
            None => Pipe::stdin().map_err(Failure::failed)?,
        };
        Ok(Some(LocalStream::From(pipe.into())))
    }

    fn depth(&self) -> Depth {
        let has_list = self.files_from.is_some();
        // With --files-from, rsync's -a leaves -r out.
        match self.switches.has_by_name("recursive") || self.switches.has("recursive") && !has_list
        {
            true => Depth::Everything,
            false if self.switches.has_unless_negated("dirs", has_list) => Depth::Shallow,
            false => Depth::Nothing,
        }
    }

    fn deletes(&self) -> bool {
        ["delete", "delete-before", "delete-excluded"].iter().any(|name| self.switches.has(name))
    }

    fn rules(&self, storing: &Storing) -> Result<Vec<Rule>, Failure> {
        let mut rules = self.rules.read(self.switches.has("from0"))?;
        if let Some(Backup { folder: None, suffix }) =
            storing.backup.as_ref().filter(|_| !self.switches.has("delete-excluded"))
        {
            let escaped = suffix.iter().flat_map(|byte| {
                br"*?[\".contains(byte).then_some(b'\\').into_iter().chain([*byte])
            });
            let (text, modifiers) = (
                [b'*'].into_iter().chain(escaped).collect(),
                Modifiers { receiver: true, ..Modifiers::default() },
            );
            rules.push(Rule::Pattern(Pattern { text, is_include: false, modifiers }));
        }
        Ok(rules)
    }

    fn storing(&self) -> Storing {
        let (has, bytes) =
            (|name| self.switches.has(name), |text: &OsString| text.as_bytes().to_vec());
        let folder = self.backup_dir.as_ref().map(bytes);
        let suffix = self
            .suffix
            .as_ref()
            .map_or(if folder.is_some() { Vec::new() } else { b"~".to_vec() }, bytes);
        let ownership = self.chown.clone().unwrap_or_default();
        Storing {
            snapshots: self.link_dest.iter().map(bytes).collect(),
            backup: (has("backup") || folder.is_some()).then_some(Backup { folder, suffix }),
            max_deletions: self.max_delete,
            deletes_despite_gaps: has("ignore-errors"),
            replaces_full_folders: has("force"),
            makes_parents: has("mkpath"),
            in_place: has("inplace"),
            mode_changes: ModeChanges(self.chmod.iter().flat_map(|it| it.0.clone()).collect()),
            owner: ownership.owner,
            group: ownership.group,
            ..Storing::default()
        }
    }

    fn file_options(&self, storing: &Storing, telling: Telling) -> FileOptions {
        let has = |name| self.switches.has(name);
        let sync = SyncOptions {
            omitted: Omitted {
                perms: !has("perms") && !has("acls"),
                times: !has("times"),
                folder_times: has("omit-dir-times")
                    || storing.backup.as_ref().is_some_and(|it| it.folder.is_none()),
                link_times: has("omit-link-times"),
            },
            comparison: match () {
                _ if has("checksum") => Comparison::Hash,
                _ if has("size-only") => Comparison::Size,
                _ if has("ignore-times") => Comparison::Parts,
                _ => Comparison::SizeAndTime,
            },
            dry_run: has("dry-run"),
            delete: self.deletes(),
            keep_both: false,
            update: has("update"),
            ignore_existing: has("ignore-existing"),
            no_links: !has("links"),
            hard_links: has("hard-links"),
            owners: has("owner") || storing.owner.is_some(),
            groups: has("group") || storing.group.is_some(),
            numeric_ids: has("numeric-ids"),
            xattrs: has("xattrs"),
            compress: has("compress"),
            tells: telling != Telling::Nothing,
            force: true,
            privileges: true,
            ids_where_possible: true,
            only_existing: has("existing"),
            delete_excluded: has("delete-excluded"),
            min_size: self.min_size.unwrap_or(0),
            max_size: self.max_size,
            time_slack: self.modify_window.and_then(|it| it.try_into().ok()),
            tells_unchanged: telling == Telling::Everything,
            access_lists: has("acls"),
            devices: has("devices"),
            specials: has("specials"),
            moves: has("remove-source-files"),
            deletes_first: has("delete-before") && !has("dry-run"),
        };
        FileOptions {
            sync,
            allow_changes: self.allow_changes,
            allow_empty_source: self.allow_empty_source,
            remove: sync.moves && !sync.dry_run,
            walk: WalkOptions {
                one_file_system: has("one-file-system"),
                follows_links: has("copy-links"),
                prunes_empty_folders: has("prune-empty-dirs"),
                copies_devices: has("copy-devices"),
            },
            may_omit_specials: true,
            is_unciphered: false,
        }
    }

    fn route(&self, places: &Places) -> Result<Option<Route>, Failure> {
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
        let mut ssh = places::words(&rsh.unwrap_or("ssh".into())).map_err(Failure::usage)?;
        let families = [("ipv4", "-4"), ("ipv6", "-6")]
            .into_iter()
            .filter(|(name, _)| self.switches.has(name));
        ssh.extend(families.map(|(_, flag)| flag.into()));
        let vpec =
            FarProgram::new(self.rsync_path.as_deref().unwrap_or("rsync"), &self.remote_vpec);
        Ok(places.login.clone().map(|(user, host)| Route {
            remote: Remote { ssh, user, host, vpec },
            vias,
            params,
            ports: self.ports.clone(),
            is_ssh_only: self.ssh_only,
        }))
    }
}
