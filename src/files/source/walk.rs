//! Lists what is to be sent, one entry at a time, with few descriptors at any depth.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::{FileTypeExt, Metadata, MetadataExt};

use super::merge::{Group, LastFolder, Member, Source};
use super::place::Branch;
use super::pruning::Pruner;
use super::reading::Reading;
use super::roots::Root;
use super::stream::stream_entry;
use super::{Cursor, Pipe, Roots, Selection, SourcePlace, WalkOptions};
use crate::files::Stamp;
use crate::files::folder::{Folder, attributes, is_lookalike, time, with_suffix};
use crate::files::map::{MAP_SUFFIX, PARTIAL_SUFFIX};
use crate::files::named::Reach;
use crate::sys::{ListedDisks, path_of, real_path};
use crate::text::escape_path;
use crate::wire::control::bounded;
use crate::wire::records::{Coverage, Entry, MAX_DEPTH};

/// Where a listed entry comes from.
pub(crate) enum Origin {
    File(SourcePlace, Stamp),
    /// A link or, once it is known to be asked for, a socket, a device or a pipe.
    Link(SourcePlace, Stamp),
    Folder(SourcePlace),
    Pipe(SourcePlace, Arc<Pipe>),
    /// A socket, a device or a pipe within a folder. It is listed as skipped.
    Special(SourcePlace, Stamp),
    /// An entry that went before it could be looked at. It is listed as skipped.
    Vanished(SourcePlace),
    /// The end of a folder, or an entry that is not read.
    Nothing,
}

type MakeOrigin = fn(SourcePlace, Stamp) -> Origin;

pub(crate) struct Found {
    pub entry: Entry,
    pub origin: Origin,
    /// The metadata of a file, a link or a folder.
    pub metadata: Option<Metadata>,
    /// Whether the entry is a folder that is listed only for what the user named within it.
    pub(super) is_on_the_way: bool,
}

impl Found {
    pub(super) fn bare(entry: Entry, origin: Origin) -> Self {
        Self { entry, origin, metadata: None, is_on_the_way: false }
    }
}

pub(crate) struct Walker {
    roots: std::vec::IntoIter<Root>,
    /// Whether paths start within each folder that the user named, and not above it.
    starts_within: bool,
    last_folder: LastFolder,
    stack: Vec<Level>,
    /// Entries that have been found, and are given out before the walk goes on.
    pub(super) found: VecDeque<Found>,
    pub(super) cursor: Cursor,
    disks: ListedDisks,
    pub(super) selection: Arc<dyn Selection>,
    options: WalkOptions,
    pruner: Pruner,
}

/// A folder that the walk is in.
struct Level {
    /// A folder with one source is read as the walk goes.
    reading: Option<Reading>,
    /// The entries of any other folder, which is read at once. Names that look like vpec's own come first.
    groups: VecDeque<(OsString, Group)>,
    relative: PathBuf,
    is_listed: bool,
    /// The devices and inodes of the folder's sources, if links are followed.
    identities: Vec<(u64, u64)>,
    /// Whether, so far, every name in the folder has been listed or excluded.
    is_whole: bool,
    /// An empty folder that the user named or that lacks its disk, if one arrives here or above.
    empty_source: Option<String>,
}

impl Walker {
    pub fn new(roots: Roots, selection: Arc<dyn Selection>) -> io::Result<Self> {
        let options =
            if let Roots::Merged(_, options) = roots { options } else { WalkOptions::default() };
        let mut walker = Self {
            roots: Default::default(),
            starts_within: matches!(roots, Roots::Named(_)),
            last_folder: LastFolder::default(),
            stack: Vec::new(),
            found: VecDeque::new(),
            cursor: Cursor::new(),
            disks: ListedDisks::read(),
            pruner: Pruner::new(options.prunes_empty_folders.then(|| selection.clone())),
            selection,
            options,
        };
        match roots {
            Roots::Named(mut roots) => {
                roots.sort_by_key(|root| !is_lookalike(&root.arrives_as));
                walker.roots = roots.into_iter();
            }
            Roots::Within(path) => {
                let all = Group::of(Member::new(
                    Branch::top(path),
                    ".".into(),
                    Reach::Everything,
                    Source::Found,
                ));
                walker.enter(all, PathBuf::new(), false)?;
            }
            Roots::Merged(named, _) => {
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
        let mut groups: BTreeMap<_, _> = group.within.into_iter().map(named).collect();
        let empty_source = self.stack.last().and_then(|level| level.empty_source.clone());
        let (reading, identities, is_whole) = (None, Vec::new(), false);
        let mut level = Level {
            reading,
            groups: VecDeque::new(),
            relative,
            is_listed,
            identities,
            is_whole,
            empty_source,
        };
        for member in &group.members {
            let Some(reach) = member.reach.below() else { continue };
            let folder = member.as_folder();
            let opened = self.cursor.open(&folder)?;
            if self.options.follows_links {
                let identity = Stamp::of(&opened.dir.dir_metadata()?).identity;
                if self.stack.iter().any(|above| above.identities.contains(&identity)) {
                    return Err(io::Error::other(
                        "a link leads back to it from within, so it would never end",
                    ));
                }
                level.identities.push(identity);
            }
            let scope = member
                .scope
                .as_ref()
                .map(|it| it.within(member.own_name(&level.relative), &opened));
            let scope = scope.transpose()?.flatten();
            let is_here = |point: &Path| {
                point.file_name() == Some(&member.name) && real_path(&folder.path()) == point
            };
            let may_lack_disk =
                matches!(member.source, Source::Named) || self.disks.missing(is_here).is_some();
            if may_lack_disk
                && is_empty(&opened, &level.relative, scope.as_ref().unwrap_or(&self.selection))?
            {
                level.empty_source = Some(bounded(&escape_path(folder.path())));
            }
            let mut reading = Reading::new(folder, &opened, reach, scope)?;
            level.is_whole = true;
            if group.members.len() == 1 && groups.is_empty() {
                level.reading = Some(reading);
                break;
            }
            while let Some(entry) = reading.next().transpose()? {
                groups.entry(entry.name.clone()).or_default().members.push(entry);
            }
        }
        level.groups.extend(groups);
        level.groups.make_contiguous().sort_by_key(|(name, _)| !is_lookalike(name));
        self.stack.push(level);
        Ok(())
    }

    fn visit_root(&mut self, root: Root) {
        let Root { parent, name, arrives_as, pipe } = root;
        let (folder, source) = (self.last_folder.at(&parent), Source::named(pipe));
        let member = Member::new(folder, name, Reach::Everything, source);
        self.visit(Group::of(member), PathBuf::from(&arrives_as), &arrives_as);
    }

    /// Lists what arrives under one name. Folders merge. Otherwise a folder wins, or else the first, and each
    /// source that loses is reported. The destination itself has no name.
    fn visit(&mut self, group: Group, relative: PathBuf, arrives_as: &OsStr) {
        let (mut rivals, mut folders) = (Vec::new(), Vec::new());
        let (paths, mut has_failed) = (std::iter::repeat_n(relative, group.members.len()), false);
        for (mut member, relative) in group.members.into_iter().zip(paths) {
            if let Source::Named = member.source {
                member.scope = self.selection.clone().beside(&member.folder.path());
            }
            let pipe =
                if let Source::Stream(pipe) = &member.source { Some(pipe.clone()) } else { None };
            let found = pipe
                .as_ref()
                .map_or_else(|| self.look_up(&mut member, &relative), |it| it.metadata());
            let (folder, name, scope) =
                (member.folder.clone(), member.name.clone(), member.scope.clone());
            let place = SourcePlace { folder, name, relative, scope };
            match found {
                Err(error) => {
                    has_failed = true;
                    self.fail(place, &error);
                }
                Ok(it) if pipe.is_some() => rivals.push((place, it, pipe)),
                Ok(it)
                    if !arrives_as.is_empty()
                        && member.reach != Reach::Way
                        && !self.wants(&place, &it) => {}
                Ok(it) if it.is_dir() && member.reach == Reach::Nothing => {
                    let why =
                        bounded(&format!("skipped the folder {}; -r copies it", place.show()));
                    let (name, is_failure) = (arrives_as.as_bytes().to_vec(), false);
                    let entry = Entry::Withheld { name, why, is_failure };
                    self.found.push_back(Found::bare(entry, Origin::Nothing));
                }
                Ok(metadata) => {
                    folders.extend(metadata.is_dir().then_some(member));
                    rivals.push((place, metadata, None));
                }
            }
        }
        if rivals.is_empty() {
            return;
        }
        let first_folder = rivals.iter().position(|(_, it, pipe)| it.is_dir() && pipe.is_none());
        let (place, metadata, pipe) = rivals.remove(first_folder.unwrap_or(0));
        for (other, found, _) in rivals {
            let is_same = Stamp::of(&found).identity == Stamp::of(&metadata).identity
                || other.path() == place.path();
            if !found.is_dir() && !is_same {
                let why = format!(
                    "skipped {}: {} arrives under the same name; copy the two to different folders",
                    other.show(),
                    place.show()
                );
                // The source that loses may be an old file under a new name, so this is a gap in the listing.
                self.found.push_back(Found::bare(Entry::Skipped(bounded(&why)), Origin::Nothing));
            }
        }
        if let Some(pipe) = pipe {
            let entry = stream_entry(arrives_as.as_bytes());
            return self.found.push_back(Found::bare(entry, Origin::Pipe(place, pipe)));
        }
        let is_on_the_way = folders.iter().map(|it| it.reach).max() == Some(Reach::Way);
        let folders = Group { members: folders, within: group.within };
        match self.look_at(&place, &metadata, folders, arrives_as) {
            Ok((entry, origin)) => {
                if let Some(entered) = self.stack.last_mut().filter(|_| metadata.is_dir()) {
                    entered.is_whole &= !has_failed;
                }
                let origin = origin(place, Stamp::of(&metadata));
                self.found.push_back(Found {
                    entry,
                    origin,
                    metadata: Some(metadata),
                    is_on_the_way,
                });
            }
            Err(error) => self.fail(place, &error),
        }
    }

    pub(super) fn wants(&self, place: &SourcePlace, metadata: &Metadata) -> bool {
        place.scope.as_ref().unwrap_or(&self.selection).wants(&place.relative, metadata)
    }

    /// The metadata of `member`. If that is a link which is to be followed, the member becomes what it leads to.
    fn look_up(&mut self, member: &mut Member, relative: &Path) -> io::Result<Metadata> {
        let folder = self.cursor.open(&member.folder)?;
        let mut found = folder.dir.symlink_metadata(&member.name)?;
        let WalkOptions { one_file_system, follows_links, copies_devices, .. } = self.options;
        let is_named = matches!(member.source, Source::Named);
        if found.is_symlink() && (follows_links || copies_devices && is_named) {
            let link = path_of(&folder.dir).join(&member.name);
            // A disk is mostly named by a link, as in /dev/mapper.
            let is_disk = || {
                link.metadata()
                    .is_ok_and(|it| Metadata::from_just_metadata(it).file_type().is_block_device())
            };
            let is_wanted =
                || member.scope.as_ref().unwrap_or(&self.selection).wants(relative, &found);
            match link.canonicalize() {
                Ok(real) if follows_links || is_disk() => {
                    member.lead_to(&real, time(found.ctime(), found.ctime_nsec()));
                    found = self.cursor.open(&member.folder)?.dir.symlink_metadata(&member.name)?;
                }
                Err(error) if follows_links && is_wanted() => {
                    return Err(io::Error::other(format!(
                        "it is a link that cannot be followed: {error}"
                    )));
                }
                _ => {}
            }
        }
        if one_file_system
            && !is_named
            && found.is_dir()
            && found.dev() != folder.dir.dir_metadata()?.dev()
        {
            member.reach = member.reach.min(Reach::Itself);
        }
        Ok(found)
    }

    fn look_at(
        &mut self,
        place: &SourcePlace,
        metadata: &Metadata,
        folders: Group,
        arrives_as: &OsStr,
    ) -> io::Result<(Entry, MakeOrigin)> {
        let folder = self.cursor.open(&place.folder)?;
        let (name, attributes) = (arrives_as.as_bytes().to_vec(), attributes(metadata));
        let is_disk = self.options.copies_devices && metadata.file_type().is_block_device();
        if metadata.is_file() || is_disk {
            let size = if is_disk {
                Stamp::of_file(&folder.read_disk(&place.name)?.0)?.size
            } else {
                metadata.len()
            };
            let reading = self.stack.last().and_then(|level| level.reading.as_ref());
            let crowded = reading.is_none_or(Reading::has_lookalikes)
                && [PARTIAL_SUFFIX, MAP_SUFFIX]
                    .iter()
                    .any(|end| folder.has(&with_suffix(&place.name, end)));
            return Ok((Entry::File { name, size, crowded }, Origin::File));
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

    fn fail(&mut self, place: SourcePlace, error: &io::Error) {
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
            None => level.groups.pop_front(),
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
            let coverage = match (left.is_whole, left.empty_source) {
                (false, _) => Coverage::Part,
                (true, None) => Coverage::Whole,
                (true, Some(source)) => Coverage::EmptySource(source),
            };
            self.found.push_back(Found::bare(Entry::Leave(coverage), Origin::Nothing));
        }
        true
    }
}

/// Whether nothing in `folder` would be sent, but for what a new file system has.
fn is_empty(folder: &Folder, relative: &Path, selection: &Arc<dyn Selection>) -> io::Result<bool> {
    let is_left_out = |name: OsString| {
        let is_unwanted = |found| !selection.wants(&relative.join(&name), &found);
        name == "lost+found" || folder.dir.symlink_metadata(&name).is_ok_and(is_unwanted)
    };
    Ok(folder.dir.entries()?.all(|entry| entry.is_ok_and(|it| is_left_out(it.file_name()))))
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
        loop {
            if let Some(found) = self.pruner.pop() {
                return Some(found);
            }
            while self.found.is_empty() && self.step() {}
            self.pruner.push(self.found.pop_front()?);
        }
    }
}
