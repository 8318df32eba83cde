//! What a user of `cp` names, as the tree in which it arrives. rsync's rules decide where that is.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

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

/// How much is sent of the folders that the user names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Depth {
    Nothing,
    /// The folder alone or, if its path ends in a slash, with its entries.
    Shallow,
    Everything,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "\"{0}\" would arrive under a path with .. in it; put /./ where the path at the destination is to start"
)]
pub(crate) struct LeavesSource(String);

impl NamedPath {
    fn new(path: PathBuf, is_folder: bool, depth: Depth) -> Self {
        let reach = match depth {
            Depth::Nothing => Reach::Nothing,
            Depth::Shallow if is_folder => Reach::Entries,
            Depth::Shallow => Reach::Itself,
            Depth::Everything => Reach::Everything,
        };
        Self { path, is_folder, reach, pipe: None }
    }
}

impl Named {
    /// `photos` arrives as `photos`, and `photos/` as what is in it.
    pub fn from_paths(paths: &[PathBuf], depth: Depth) -> Self {
        let mut top = Self::default();
        for path in paths {
            let name = last_name(path.as_os_str().as_bytes());
            let entry = match name {
                Some(name) => top.within.entry(name.to_owned()).or_default(),
                None => &mut top,
            };
            entry.sources.push(NamedPath::new(path.clone(), name.is_none(), depth));
        }
        top
    }

    /// One stream, which arrives as `name`.
    pub fn stream(name: &str, pipe: Arc<Pipe>) -> Self {
        let source =
            NamedPath { pipe: Some(pipe), ..NamedPath::new(name.into(), false, Depth::Nothing) };
        let entry = Self { sources: vec![source], ..Self::default() };
        Self { sources: Vec::new(), within: [(name.into(), entry)].into() }
    }

    /// Adds a source that arrives under its whole path from `base`, or under what follows a `/./` in it.
    pub fn add_relative(
        &mut self,
        base: &Path,
        line: &[u8],
        depth: Depth,
    ) -> Result<(), LeavesSource> {
        let (start, rest) = line.split_at(line.windows(3).position(|it| it == b"/./").unwrap_or(0));
        if names(rest).any(|name| name == "..") {
            return Err(LeavesSource(escape(line)));
        }
        let (mut entry, mut path) = (self, base.to_owned());
        path.extend(names(start));
        // As in rsync, a path that starts with `./` gives the destination the attributes of that folder.
        let mut is_on_the_way =
            line.starts_with(b"./") && start.is_empty() || rest.starts_with(b"/././");
        for name in names(rest) {
            if is_on_the_way && !entry.sources.iter().any(|it| it.is_folder) {
                entry.sources.push(NamedPath {
                    reach: Reach::Way,
                    ..NamedPath::new(path.clone(), true, depth)
                });
            }
            path.push(name);
            (entry, is_on_the_way) = (entry.within.entry(name.to_owned()).or_default(), true);
        }
        entry.sources.push(NamedPath::new(path, last_name(line).is_none(), depth));
        Ok(())
    }

    /// Whether some source names a descriptor, as `/dev/stdin` and `<(cmd)` do.
    pub fn names_descriptor(&self) -> bool {
        let mut sources = self.within.values().flat_map(|entry| &entry.sources);
        sources.any(|it| !it.is_folder && is_descriptor(&it.path))
    }

    /// Opens each source that names a descriptor, as `/dev/stdin` and `<(cmd)` do, to be sent as a stream.
    /// Such a source would otherwise arrive as a link that leads nowhere.
    pub fn open_streams(&mut self) -> io::Result<()> {
        let sources = self.within.values_mut().flat_map(|entry| &mut entry.sources);
        for source in
            sources.filter(|it| it.pipe.is_none() && !it.is_folder && is_descriptor(&it.path))
        {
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

    /// How much of the entry at `path` was asked for, if any. With `has_patterns`, a name may stand for all
    /// that it matches.
    pub(super) fn reach_of(&self, path: &Path, has_patterns: bool) -> Option<Reach> {
        let own = self.sources.iter().map(|source| source.reach).max();
        let mut way = path.iter();
        let Some(first) = way.next() else { return own };
        let inherited = match own {
            Some(Reach::Everything) => return own,
            Some(Reach::Entries) if way.as_path().as_os_str().is_empty() => Some(Reach::Itself),
            _ => None,
        };
        let entries = self.entries_for(first, has_patterns);
        entries.filter_map(|entry| entry.reach_of(way.as_path(), has_patterns)).max().max(inherited)
    }

    fn entries_for(&self, name: &OsStr, has_patterns: bool) -> impl Iterator<Item = &Self> {
        let stands_for = move |(pattern, _): &(&OsString, _)| {
            Glob::new(pattern.as_bytes()).is_some_and(|glob| glob.matches(name))
        };
        let matched = self.within.iter().take_while(move |_| has_patterns).filter(stands_for);
        self.within.get(name).into_iter().chain(matched.map(|(_, entry)| entry))
    }

    /// Whether the destination is a folder, however little there turns out to be.
    pub fn is_many(&self) -> bool {
        !self.sources.is_empty()
            || self.within.values().map(|it| it.sources.len()).sum::<usize>() > 1
    }

    pub(super) fn is_on_the_way(&self, path: &Path, has_patterns: bool) -> bool {
        self.at(path, has_patterns).iter().any(|entry| !entry.within.is_empty())
    }

    fn at<'a>(&'a self, path: &'a Path, has_patterns: bool) -> Vec<&'a Self> {
        let step = |entries: Vec<&'a Self>, name| {
            entries.into_iter().flat_map(|it| it.entries_for(name, has_patterns)).collect()
        };
        path.iter().fold(vec![self], step)
    }

    /// Whether nothing but a folder was asked for at `path`, as on the way to a listed file.
    pub(super) fn is_only_a_folder(&self, path: &Path, has_patterns: bool) -> bool {
        let entries = self.at(path, has_patterns);
        !entries.is_empty()
            && entries.iter().flat_map(|it| &it.sources).all(|source| source.is_folder)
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
