//! Lists what is to be sent, one entry at a time, with few descriptors at any depth.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::{Metadata, ReadDir};

use super::merge::{Group, LastFolder, Member};
use super::place::Branch;
use super::roots::Root;
use super::stream::stream_entry;
use super::{Cursor, Pipe, Place, Roots};
use crate::files::Stamp;
use crate::files::folder::{RareNames, attributes, with_suffix};
use crate::files::map::{MAP_SUFFIX, PARTIAL_SUFFIX};
use crate::files::named::Reach;
use crate::text::escape_path;
use crate::wire::control::bounded;
use crate::wire::records::{Entry, MAX_DEPTH};

/// Which entries to send. A path is relative to the folder that the user named.
pub(crate) trait Selection: Send + Sync {
    /// It is asked when an entry is listed, and again when a file is opened.
    fn wants(&self, path: &Path, metadata: &Metadata) -> bool;
}

impl<F: Fn(&Path, &Metadata) -> bool + Send + Sync> Selection for F {
    fn wants(&self, path: &Path, metadata: &Metadata) -> bool {
        self(path, metadata)
    }
}

/// Where a listed entry comes from.
pub(crate) enum Origin {
    File(Place, Stamp),
    Link(Place, Stamp),
    Folder(Place),
    Pipe(Place, Arc<Pipe>),
    /// A socket, a device or a pipe within a folder. It is listed as skipped.
    Special(Place, Stamp),
    /// It went before it could be looked at. It is listed as skipped.
    Vanished(Place),
    /// The end of a folder that was listed in full.
    Whole,
    /// The end of any other folder, or an entry that is not read.
    Nothing,
}

type MakeOrigin = fn(Place, Stamp) -> Origin;

pub(crate) struct Found {
    pub entry: Entry,
    pub origin: Origin,
    /// That of a file, a link or a folder.
    pub metadata: Option<Metadata>,
}

impl Found {
    fn bare(entry: Entry, origin: Origin) -> Self {
        Self { entry, origin, metadata: None }
    }
}

pub(crate) struct Walker {
    roots: std::vec::IntoIter<Root>,
    /// Whether paths start within each folder that the user named, and not above it.
    starts_within: bool,
    last_folder: LastFolder,
    stack: Vec<Level>,
    /// It is given out before the walk goes on.
    found: VecDeque<Found>,
    pub(super) cursor: Cursor,
    pub(super) selection: Arc<dyn Selection>,
}

/// A folder that the walk is in.
struct Level {
    /// A folder with one source is read as the walk goes.
    reading: Option<Reading>,
    /// Any other is read at once.
    groups: BTreeMap<OsString, Group>,
    relative: PathBuf,
    is_listed: bool,
    /// So far, every name in it has been listed or excluded.
    is_whole: bool,
}

struct Reading {
    folder: Arc<Branch>,
    /// Only the two deepest levels are open. The others have read all their names.
    open: Option<ReadDir>,
    names: VecDeque<io::Result<OsString>>,
    /// That of its entries.
    reach: Reach,
    partials: RareNames,
}

impl Reading {
    fn next(&mut self) -> Option<io::Result<Member>> {
        let name = match &mut self.open {
            Some(entries) => entries.next()?.map(|entry| entry.file_name()),
            None => self.names.pop_front()?,
        };
        Some(name.map(|name| Member { folder: self.folder.clone(), name, reach: self.reach }))
    }

    fn close(&mut self) {
        let rest = self.open.take().into_iter().flatten();
        self.names.extend(rest.map(|entry| Ok(entry?.file_name())));
    }
}

impl Walker {
    pub fn new(roots: Roots, selection: Arc<dyn Selection>) -> io::Result<Self> {
        let mut walker = Self {
            roots: Default::default(),
            starts_within: matches!(roots, Roots::Named(_)),
            last_folder: LastFolder::default(),
            stack: Vec::new(),
            found: VecDeque::new(),
            cursor: Cursor::new(),
            selection,
        };
        match roots {
            Roots::Named(roots) => walker.roots = roots.into_iter(),
            Roots::Within(path) => {
                let (folder, reach) = (Branch::top(path), Reach::Everything);
                let all = Group::of(Member { folder, name: ".".into(), reach });
                walker.enter(all, PathBuf::new(), false)?;
            }
            Roots::Merged(named) => {
                let top = Group::named(Arc::unwrap_or_clone(named), &mut walker.last_folder);
                let within = Group { members: Vec::new(), within: top.within.clone() };
                walker.visit(top, PathBuf::new(), "".as_ref());
                if walker.stack.is_empty() {
                    walker.enter(within, PathBuf::new(), false)?;
                }
            }
        }
        Ok(walker)
    }

    /// The members of `group` must be folders.
    fn enter(&mut self, group: Group, relative: PathBuf, is_listed: bool) -> io::Result<()> {
        if let [.., Level { reading: Some(upper), .. }, _] = &mut self.stack[..] {
            upper.close();
        }
        let named = |(name, named)| (name, Group::named(named, &mut self.last_folder));
        let groups = group.within.into_iter().map(named).collect();
        let mut level = Level { reading: None, groups, relative, is_listed, is_whole: false };
        for member in &group.members {
            let Some(reach) = member.reach.below() else { continue };
            let folder = member.as_folder();
            let open = Some(self.cursor.open(&folder)?.dir.entries()?);
            let mut reading = Reading {
                folder,
                open,
                names: VecDeque::new(),
                reach,
                partials: RareNames::default(),
            };
            level.is_whole = true;
            if group.members.len() == 1 && level.groups.is_empty() {
                level.reading = Some(reading);
                break;
            }
            while let Some(entry) = reading.next().transpose()? {
                level.groups.entry(entry.name.clone()).or_default().members.push(entry);
            }
        }
        self.stack.push(level);
        Ok(())
    }

    fn visit_root(&mut self, root: Root) {
        let Root { parent, name, arrives_as, pipe } = root;
        let (folder, relative) = (self.last_folder.at(&parent), PathBuf::from(&arrives_as));
        let Some(pipe) = pipe else {
            let member = Member { folder, name, reach: Reach::Everything };
            return self.visit(Group::of(member), relative, &arrives_as);
        };
        let origin = Origin::Pipe(Place { folder, name, relative }, pipe);
        self.found.push_back(Found::bare(stream_entry(arrives_as.as_bytes()), origin));
    }

    /// A folder wins over anything else of its name. The destination itself has no name.
    fn visit(&mut self, group: Group, relative: PathBuf, arrives_as: &OsStr) {
        let (mut chosen, mut folders) = (None::<(Place, Metadata)>, Vec::new());
        let (paths, mut has_failed) = (std::iter::repeat_n(relative, group.members.len()), false);
        for (member, relative) in group.members.into_iter().zip(paths) {
            let place =
                Place { folder: member.folder.clone(), name: member.name.clone(), relative };
            let opened = self.cursor.open(&place.folder);
            match opened.and_then(|folder| folder.dir.symlink_metadata(&place.name)) {
                Err(error) => {
                    has_failed = true;
                    self.fail(place, &error);
                }
                Ok(it)
                    if !arrives_as.is_empty()
                        && member.reach != Reach::Way
                        && !self.selection.wants(&place.relative, &it) => {}
                Ok(it) if it.is_dir() && member.reach == Reach::Nothing => {
                    let why =
                        bounded(&format!("skipped the folder {}; -r copies it", place.show()));
                    let (name, is_failure) = (arrives_as.as_bytes().to_vec(), false);
                    let entry = Entry::Withheld { name, why, is_failure };
                    self.found.push_back(Found::bare(entry, Origin::Nothing));
                }
                Ok(metadata) => {
                    let is_first_folder = metadata.is_dir() && folders.is_empty();
                    folders.extend(metadata.is_dir().then_some(member));
                    if chosen.is_none() || is_first_folder {
                        chosen = Some((place, metadata));
                    }
                }
            }
        }
        let Some((place, metadata)) = chosen else { return };
        let folders = Group { members: folders, within: group.within };
        match self.look_at(&place, &metadata, folders, arrives_as) {
            Ok((entry, origin)) => {
                if let Some(entered) = self.stack.last_mut().filter(|_| metadata.is_dir()) {
                    entered.is_whole &= !has_failed;
                }
                let origin = origin(place, Stamp::of(&metadata));
                self.found.push_back(Found { entry, origin, metadata: Some(metadata) });
            }
            Err(error) => self.fail(place, &error),
        }
    }

    fn look_at(
        &mut self,
        place: &Place,
        metadata: &Metadata,
        folders: Group,
        arrives_as: &OsStr,
    ) -> io::Result<(Entry, MakeOrigin)> {
        let folder = self.cursor.open(&place.folder)?;
        let (name, attributes) = (arrives_as.as_bytes().to_vec(), attributes(metadata));
        if metadata.is_file() {
            let reading = self.stack.last_mut().and_then(|level| level.reading.as_mut());
            let crowded = reading.is_none_or(|it| it.partials.may_be_in(&folder, is_partial_name))
                && [PARTIAL_SUFFIX, MAP_SUFFIX]
                    .iter()
                    .any(|end| folder.has(&with_suffix(&place.name, end)));
            return Ok((Entry::File { name, size: metadata.len(), crowded }, Origin::File));
        }
        if metadata.is_symlink() {
            let target = folder.dir.read_link_contents(&place.name)?.into_os_string().into_vec();
            return Ok((Entry::Link { name, target, attributes }, Origin::Link));
        }
        if !metadata.is_dir() {
            let why = "it is a socket, a pipe or a device (to send what it gives, use `send -`)";
            return Ok((skipped(&place.show(), why), Origin::Special));
        }
        if self.stack.len() >= MAX_DEPTH {
            return Err(io::Error::other(format!("it is more than {MAX_DEPTH} folders deep")));
        }
        let is_start = self.starts_within && self.stack.is_empty();
        self.enter(folders, if is_start { PathBuf::new() } else { place.relative.clone() }, true)?;
        let entry = if name.is_empty() {
            Entry::Top(attributes)
        } else {
            Entry::Enter { name, attributes }
        };
        Ok((entry, |place, _| Origin::Folder(place)))
    }

    fn fail(&mut self, place: Place, error: &io::Error) {
        let entry = skipped(&place.show(), error);
        // What the user named was never seen, so it cannot have vanished.
        let was_seen =
            self.starts_within || self.stack.last().is_some_and(|it| it.reading.is_some());
        if is_gone(error) && was_seen {
            return self.found.push_back(Found::bare(entry, Origin::Vanished(place)));
        }
        self.stack.iter_mut().rev().take(1).for_each(|level| level.is_whole = false);
        self.found.push_back(Found::bare(entry, Origin::Nothing));
    }

    /// Takes one step, and tells whether there was one to take.
    fn step(&mut self) -> bool {
        let Some(level) = self.stack.last_mut() else {
            return self.roots.next().map(|root| self.visit_root(root)).is_some();
        };
        let next = match &mut level.reading {
            None => level.groups.pop_first(),
            Some(reading) => match reading.next().transpose() {
                Ok(member) => member.map(|member| (member.name.clone(), Group::of(member))),
                Err(error) => {
                    let shown = format!("the rest of {}", escape_path(reading.folder.path()));
                    level.is_whole = false;
                    self.found.push_back(Found::bare(skipped(&shown, error), Origin::Nothing));
                    return true;
                }
            },
        };
        if let Some((name, group)) = next {
            let relative = level.relative.join(&name);
            self.visit(group, relative, &name);
        } else if let Some(left) = self.stack.pop().filter(|level| level.is_listed) {
            let origin = if left.is_whole { Origin::Whole } else { Origin::Nothing };
            self.found.push_back(Found::bare(Entry::Leave, origin));
        }
        true
    }
}

/// The source's disk may take capitals for the same.
fn is_partial_name(name: &OsStr) -> bool {
    let ends_with = |end: &str| {
        let start = name.len().checked_sub(end.len());
        start.is_some_and(|start| name.as_bytes()[start..].eq_ignore_ascii_case(end.as_bytes()))
    };
    ends_with(PARTIAL_SUFFIX) || ends_with(MAP_SUFFIX)
}

/// Whether `error` says that an entry, or a folder above it, is no longer there.
pub(super) fn is_gone(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::StaleNetworkFileHandle
    )
}

pub(super) fn skipped(shown: &str, why: impl std::fmt::Display) -> Entry {
    Entry::Skipped(bounded(&format!("skipped {shown}: {why}")))
}

impl Iterator for Walker {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        while self.found.is_empty() && self.step() {}
        self.found.pop_front()
    }
}
