//! Lists what is to be sent, one entry at a time, with few descriptors at any depth.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::{Metadata, ReadDir};

use super::place::Branch;
use super::roots::Root;
use super::stream::stream_entry;
use super::{Cursor, Pipe, Place, Roots};
use crate::files::Stamp;
use crate::files::folder::{attributes, with_suffix};
use crate::files::map::{MAP_SUFFIX, PARTIAL_SUFFIX};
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
    /// The end of a folder, or an entry that cannot be read.
    Nothing,
}

pub(crate) struct Walker {
    roots: std::vec::IntoIter<Root>,
    /// The folder of the last root, which the next most likely shares.
    parent: Option<Arc<Branch>>,
    stack: Vec<Level>,
    cursor: Cursor,
    pub(super) selection: Arc<dyn Selection>,
}

/// A folder that the walk is in.
struct Level {
    folder: Arc<Branch>,
    /// Only the two deepest levels are open. The others have read all their names.
    open: Option<ReadDir>,
    names: VecDeque<io::Result<OsString>>,
    relative: PathBuf,
    is_listed: bool,
}

impl Level {
    fn next(&mut self) -> Option<io::Result<OsString>> {
        match &mut self.open {
            Some(entries) => entries.next().map(|entry| Ok(entry?.file_name())),
            None => self.names.pop_front(),
        }
    }

    fn close(&mut self) {
        let rest = self.open.take().into_iter().flatten();
        self.names.extend(rest.map(|entry| Ok(entry?.file_name())));
    }
}

type Found = (Entry, Origin);

impl Walker {
    pub fn new(roots: Roots, selection: Arc<dyn Selection>) -> io::Result<Self> {
        let (stack, cursor) = (Vec::new(), Cursor::new());
        let mut walker = Self { roots: Default::default(), parent: None, stack, cursor, selection };
        match roots {
            Roots::Named(roots) => walker.roots = roots.into_iter(),
            Roots::Within(path) => walker.enter(Branch::top(path), PathBuf::new(), false)?,
        }
        Ok(walker)
    }

    fn enter(&mut self, folder: Arc<Branch>, relative: PathBuf, is_listed: bool) -> io::Result<()> {
        if let [.., upper, _] = &mut self.stack[..] {
            upper.close();
        }
        let open = Some(self.cursor.open(&folder)?.dir.entries()?);
        self.stack.push(Level { folder, open, names: VecDeque::new(), relative, is_listed });
        Ok(())
    }

    fn visit_root(&mut self, root: Root) -> Option<Found> {
        let Root { parent, name, arrives_as, pipe } = root;
        let shared = self.parent.take().filter(|last| last.name == parent.as_os_str());
        let folder = self.parent.insert(shared.unwrap_or_else(|| Branch::top(parent))).clone();
        let place = Place { folder, name, relative: arrives_as.clone().into() };
        match pipe {
            Some(pipe) => Some((stream_entry(arrives_as.as_bytes()), Origin::Pipe(place, pipe))),
            None => self.visit(place, &arrives_as),
        }
    }

    fn visit(&mut self, place: Place, arrives_as: &OsStr) -> Option<Found> {
        self.look_at(place.clone(), arrives_as).unwrap_or_else(|error| {
            let entry = skipped(&place.show(), &error);
            Some((entry, if is_gone(&error) { Origin::Vanished(place) } else { Origin::Nothing }))
        })
    }

    fn look_at(&mut self, place: Place, arrives_as: &OsStr) -> io::Result<Option<Found>> {
        let folder = self.cursor.open(&place.folder)?;
        let metadata = folder.dir.symlink_metadata(&place.name)?;
        if !self.selection.wants(&place.relative, &metadata) {
            return Ok(None);
        }
        let (name, attributes) = (arrives_as.as_bytes().to_vec(), attributes(&metadata));
        let stamp = Stamp::of(&metadata);
        if metadata.is_file() {
            let crowded = [PARTIAL_SUFFIX, MAP_SUFFIX]
                .iter()
                .any(|end| folder.has(&with_suffix(&place.name, end)));
            let entry = Entry::File { name, size: metadata.len(), crowded };
            return Ok(Some((entry, Origin::File(place, stamp))));
        }
        if metadata.is_symlink() {
            let target = folder.dir.read_link_contents(&place.name)?.into_os_string().into_vec();
            let entry = Entry::Link { name, target, attributes };
            return Ok(Some((entry, Origin::Link(place, stamp))));
        }
        if !metadata.is_dir() {
            let why = "it is a socket, a pipe or a device (to send what it gives, use `send -`)";
            return Ok(Some((skipped(&place.show(), why), Origin::Special(place, stamp))));
        }
        if self.stack.len() >= MAX_DEPTH {
            return Err(io::Error::other(format!("it is more than {MAX_DEPTH} folders deep")));
        }
        let relative = if self.stack.is_empty() { PathBuf::new() } else { place.relative.clone() };
        self.enter(place.folder.child(place.name.clone()), relative, true)?;
        Ok(Some((Entry::Enter { name, attributes }, Origin::Folder(place))))
    }
}

/// Whether `error` says that an entry, or a folder above it, is no longer there.
pub(super) fn is_gone(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::StaleNetworkFileHandle
    )
}

fn skipped(shown: &str, why: impl std::fmt::Display) -> Entry {
    Entry::Skipped(bounded(&format!("skipped {shown}: {why}")))
}

impl Iterator for Walker {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        loop {
            let found = match self.stack.last_mut().map(|level| (level.next(), &*level)) {
                None => {
                    let root = self.roots.next()?;
                    self.visit_root(root)
                }
                Some((None, _)) => {
                    let left = self.stack.pop().filter(|level| level.is_listed);
                    left.map(|_| (Entry::Leave, Origin::Nothing))
                }
                Some((Some(Err(error)), level)) => {
                    let shown = format!("the rest of {}", escape_path(level.folder.path()));
                    Some((skipped(&shown, error), Origin::Nothing))
                }
                Some((Some(Ok(name)), level)) => {
                    let (folder, relative) = (level.folder.clone(), level.relative.join(&name));
                    self.visit(Place { folder, name: name.clone(), relative }, &name)
                }
            };
            if found.is_some() {
                return found;
            }
        }
    }
}
