//! What a user of `cp` names, as the tree in which it arrives. rsync's rules decide where that is.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::filter::Glob;
use super::source::Pipe;
use crate::sys::is_descriptor;
use crate::text::{escape, escape_path};

/// One entry of the tree that arrives. The top one is the destination itself.
#[derive(Clone, Debug, Default)]
pub(crate) struct Named {
    /// The sources that arrive at this entry. Folders merge, and otherwise the first wins.
    pub(super) sources: Vec<NamedPath>,
    pub(super) within: BTreeMap<OsString, Named>,
}

#[derive(Clone, Debug)]
pub(super) struct NamedPath {
    pub path: PathBuf,
    /// Whether the source is the folder that the path leads to, even through a link.
    pub is_folder: bool,
    pub reach: Reach,
    /// What to read, if the source is sent as a stream.
    pub pipe: Option<Arc<Pipe>>,
}

/// How much of a folder is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reach {
    /// Not even the folder, as without `-r`.
    Nothing,
    /// The folder alone, on the way to something that was listed. No rule leaves it out.
    Way,
    Itself,
    /// The folder and its entries, but not what is in its subfolders.
    Entries,
    Everything,
}

#[derive(Debug, thiserror::Error)]
#[error("--files-from lists \"{0}\", in which .. could leave the source folder")]
pub(crate) struct LeavesSource(String);

impl Named {
    /// `photos` arrives as `photos`, and `photos/` as what is in it.
    pub fn from_paths(paths: &[PathBuf], is_recursive: bool) -> Self {
        let mut top = Self::default();
        let reach = if is_recursive { Reach::Everything } else { Reach::Nothing };
        for path in paths {
            let name = last_name(path.as_os_str().as_bytes());
            let entry = match name {
                Some(name) => top.within.entry(name.to_owned()).or_default(),
                None => &mut top,
            };
            entry.sources.push(NamedPath {
                path: path.clone(),
                is_folder: name.is_none(),
                reach,
                pipe: None,
            });
        }
        top
    }

    /// Each line arrives under its whole path from `base`, or under what follows a `/./` in it.
    pub fn from_list(
        base: &Path,
        lines: &[Vec<u8>],
        is_recursive: bool,
    ) -> Result<Self, LeavesSource> {
        let mut top = Self::default();
        for line in lines {
            let split = line.windows(3).position(|it| it == b"/./").unwrap_or(0);
            if names(line).any(|name| name == "..") {
                return Err(LeavesSource(escape(line)));
            }
            let (mut entry, mut path) = (&mut top, base.to_owned());
            path.extend(names(&line[..split]));
            let mut way = names(&line[split..]).peekable();
            while let Some(name) = way.next() {
                path.push(name);
                entry = entry.within.entry(name.to_owned()).or_default();
                if way.peek().is_some() && !entry.sources.iter().any(|it| it.is_folder) {
                    let (path, reach) = (path.clone(), Reach::Way);
                    entry.sources.push(NamedPath { path, is_folder: true, reach, pipe: None });
                }
            }
            let is_folder = last_name(line).is_none();
            let reach = match (is_recursive, is_folder) {
                (true, _) => Reach::Everything,
                (false, true) => Reach::Entries,
                (false, false) => Reach::Itself,
            };
            entry.sources.push(NamedPath { path, is_folder, reach, pipe: None });
        }
        Ok(top)
    }

    /// Opens each source that names a descriptor, as `/dev/stdin` and `<(cmd)` do, to be sent as a stream.
    /// Such a source would otherwise arrive as a link that leads nowhere.
    pub fn open_streams(&mut self) -> io::Result<()> {
        let sources = self.within.values_mut().flat_map(|entry| &mut entry.sources);
        for source in sources.filter(|it| !it.is_folder && is_descriptor(&it.path)) {
            let explain = |error| {
                io::Error::other(format!("cannot read {}: {error}", escape_path(&source.path)))
            };
            source.pipe = Pipe::named(&source.path).map_err(explain)?.map(Arc::new);
        }
        Ok(())
    }

    pub fn has_streams(&self) -> bool {
        self.within.values().flat_map(|entry| &entry.sources).any(|source| source.pipe.is_some())
    }

    /// How much of the entry at `path` was asked for, if any. With `has_patterns`, a name at the top
    /// may stand for all that it matches.
    pub(super) fn reach_of(&self, path: &Path, has_patterns: bool) -> Option<Reach> {
        let own = self.sources.iter().map(|source| source.reach).max();
        let mut way = path.components();
        let Some(first) = way.next().map(|first| first.as_os_str()) else { return own };
        let inherited = match own {
            Some(Reach::Everything) => return own,
            Some(Reach::Entries) if way.as_path().as_os_str().is_empty() => Some(Reach::Itself),
            _ => None,
        };
        let stands_for = |(name, _): &(&OsString, _)| {
            Glob::new(name.as_bytes()).is_some_and(|glob| glob.matches(first))
        };
        let matched = || self.within.iter().filter(|_| has_patterns).find(stands_for);
        let entry = self.within.get(first).or_else(|| Some(matched()?.1));
        entry.and_then(|entry| entry.reach_of(way.as_path(), false)).max(inherited)
    }

    /// Whether the destination is a folder, however little there turns out to be.
    pub fn is_many(&self) -> bool {
        !self.sources.is_empty()
            || self.within.values().map(|it| it.sources.len()).sum::<usize>() > 1
    }

    pub(super) fn is_on_the_way(&self, path: &Path) -> bool {
        self.at(path).is_some_and(|entry| !entry.within.is_empty())
    }

    fn at(&self, path: &Path) -> Option<&Self> {
        path.iter().try_fold(self, |entry, name| entry.within.get(name))
    }

    /// Whether nothing but a folder was asked for at `path`, as on the way to a listed file.
    pub(super) fn is_only_a_folder(&self, path: &Path) -> bool {
        self.at(path).is_some_and(|entry| entry.sources.iter().all(|source| source.is_folder))
    }
}

/// The last name in `path`. A path that ends in a slash, `.` or `..` has none, and stands for what is in its
/// folder.
fn last_name(path: &[u8]) -> Option<&OsStr> {
    let last = path.rsplit(|byte| *byte == b'/').next();
    last.filter(|name| !matches!(*name, b"" | b"." | b"..")).map(OsStr::from_bytes)
}

fn names(path: &[u8]) -> impl Iterator<Item = &OsStr> {
    let parts = path.split(|byte| *byte == b'/');
    parts.filter(|name| !matches!(*name, b"" | b".")).map(OsStr::from_bytes)
}
