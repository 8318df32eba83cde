//! Lists what is to be sent, one entry at a time. It holds only the folders that it is in.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::ambient_authority;
use cap_std::fs::{Dir, Metadata, ReadDir};
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::files::folder::{Folder, attributes, with_suffix};
use crate::files::map::{MAP_SUFFIX, PARTIAL_SUFFIX};
use crate::text::escape_path;
use crate::wire::control::bounded;
use crate::wire::records::{Entry, MAX_DEPTH};

/// Which entries to send. A path is relative to the folder that the user named.
pub(crate) trait Selection: Send + Sync {
    /// It is asked when an entry is listed, and again when a file is opened.
    fn wants(&self, path: &Path, metadata: &Metadata) -> bool;
}

/// Leaves out what matches patterns as in `.gitignore`.
pub(crate) struct Excludes(Gitignore);

impl Excludes {
    pub fn new(patterns: &[String]) -> Result<Self, ignore::Error> {
        let mut builder = GitignoreBuilder::new("");
        for pattern in patterns {
            builder.add_line(None, pattern)?;
        }
        builder.build().map(Self)
    }
}

impl Selection for Excludes {
    fn wants(&self, path: &Path, metadata: &Metadata) -> bool {
        !self.0.matched(path, metadata.is_dir()).is_ignore()
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Roots {
    /// Each of these arrives under its last component.
    Named(Vec<Root>),
    /// What is in this folder arrives, without the folder.
    Within(PathBuf),
}

#[derive(Clone, Debug)]
pub(crate) struct Root {
    parent: PathBuf,
    name: OsString,
    arrives_as: OsString,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum RootError {
    #[error("cannot send {0}: {1}; check the name")]
    Unusable(String, io::Error),
    #[error("{0} has no name to arrive under; name the folders within it")]
    Nameless(String),
    #[error(
        "{0} and {1} would arrive under the same name; send them separately, or send a folder \
         that holds both"
    )]
    Clash(String, String),
}

impl Roots {
    pub fn named(paths: &[PathBuf]) -> Result<Self, RootError> {
        let mut taken: HashMap<OsString, &Path> = HashMap::new();
        let mut roots = Vec::new();
        for path in paths {
            let root = Root::new(path)?;
            match taken.insert(root.arrives_as.clone(), path) {
                None => roots.push(root),
                Some(other) if other == path => {}
                Some(other) => return Err(RootError::Clash(escape_path(other), escape_path(path))),
            }
        }
        Ok(Self::Named(roots))
    }
}

impl Root {
    fn new(path: &Path) -> Result<Self, RootError> {
        let unusable = |error| RootError::Unusable(escape_path(path), error);
        path.symlink_metadata().map_err(unusable)?;
        // `.`, `..` and `link/` mean the folder that they lead to.
        let is_literal = path
            .file_name()
            .is_some_and(|name| path.as_os_str().as_bytes().ends_with(name.as_bytes()));
        let real =
            if is_literal { path.to_owned() } else { path.canonicalize().map_err(unusable)? };
        let (parent, name) = real
            .parent()
            .zip(real.file_name())
            .ok_or_else(|| RootError::Nameless(escape_path(path)))?;
        Ok(Self {
            parent: parent.to_owned(),
            name: name.to_owned(),
            arrives_as: path.file_name().unwrap_or(name).to_owned(),
        })
    }
}

/// Where a listed file is.
pub(crate) struct Place {
    pub(super) folder: Arc<Folder>,
    pub(super) name: OsString,
    pub(super) relative: PathBuf,
}

pub(crate) struct Walker {
    roots: std::vec::IntoIter<Root>,
    /// The folder of the last root, which the next most likely shares.
    parent: Option<Arc<Folder>>,
    stack: Vec<Level>,
    pub(super) selection: Arc<dyn Selection>,
}

struct Level {
    folder: Arc<Folder>,
    entries: ReadDir,
    relative: PathBuf,
    is_listed: bool,
}

type Found = (Entry, Option<Place>);

impl Walker {
    pub fn new(roots: Roots, selection: Arc<dyn Selection>) -> io::Result<Self> {
        let (roots, stack) = match roots {
            Roots::Named(roots) => (roots, Vec::new()),
            Roots::Within(path) => {
                let folder = Folder::open(&path)?;
                let entries = folder.dir.entries()?;
                (
                    Vec::new(),
                    vec![Level { folder, entries, relative: PathBuf::new(), is_listed: false }],
                )
            }
        };
        Ok(Self { roots: roots.into_iter(), parent: None, stack, selection })
    }

    fn visit_root(&mut self, root: Root) -> io::Result<Option<Found>> {
        let folder = match self.parent.take().filter(|folder| folder.path == root.parent) {
            Some(folder) => folder,
            // This handle needs no right to list the folder.
            None => {
                let dir =
                    Dir::open_ambient_dir(Path::new(".").join(&root.parent), ambient_authority())?;
                Arc::new(Folder { dir, path: root.parent })
            }
        };
        self.parent = Some(folder.clone());
        self.visit(
            Place { folder, name: root.name, relative: root.arrives_as.clone().into() },
            &root.arrives_as,
        )
    }

    fn visit(&mut self, place: Place, arrives_as: &OsStr) -> io::Result<Option<Found>> {
        let metadata = place.folder.dir.symlink_metadata(&place.name)?;
        if !self.selection.wants(&place.relative, &metadata) {
            return Ok(None);
        }
        let (name, attributes) = (arrives_as.as_bytes().to_vec(), attributes(&metadata));
        if metadata.is_file() {
            let crowded = [PARTIAL_SUFFIX, MAP_SUFFIX]
                .iter()
                .any(|end| place.folder.has(&with_suffix(&place.name, end)));
            return Ok(Some((Entry::File { name, size: metadata.len(), crowded }, Some(place))));
        }
        if metadata.is_symlink() {
            let target =
                place.folder.dir.read_link_contents(&place.name)?.into_os_string().into_vec();
            return Ok(Some((Entry::Link { name, target, attributes }, None)));
        }
        if !metadata.is_dir() {
            return Err(io::Error::other(
                "it is a socket, a pipe or a device (to send what it gives, use `send -`)",
            ));
        }
        if self.stack.len() >= MAX_DEPTH {
            return Err(io::Error::other(format!("it is more than {MAX_DEPTH} folders deep")));
        }
        let folder = place.folder.enter(&place.name)?;
        let relative = if self.stack.is_empty() { PathBuf::new() } else { place.relative };
        self.stack.push(Level {
            entries: folder.dir.entries()?,
            folder,
            relative,
            is_listed: true,
        });
        Ok(Some((Entry::Enter { name, attributes }, None)))
    }
}

fn skipped(shown: &str, error: &io::Error) -> Option<Found> {
    Some((Entry::Skipped(bounded(&format!("skipped {shown}: {error}"))), None))
}

impl Iterator for Walker {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        loop {
            let found = match self.stack.last_mut().map(|level| (level.entries.next(), &*level)) {
                None => {
                    let root = self.roots.next()?;
                    let shown = escape_path(root.parent.join(&root.name));
                    self.visit_root(root).unwrap_or_else(|error| skipped(&shown, &error))
                }
                Some((None, _)) => {
                    self.stack.pop().filter(|level| level.is_listed).map(|_| (Entry::Leave, None))
                }
                Some((Some(Err(error)), level)) => {
                    skipped(&format!("the rest of {}", escape_path(&level.folder.path)), &error)
                }
                Some((Some(Ok(entry)), level)) => {
                    let (folder, name) = (level.folder.clone(), entry.file_name());
                    let place = Place {
                        folder: folder.clone(),
                        name: name.clone(),
                        relative: level.relative.join(&name),
                    };
                    self.visit(place, &name)
                        .unwrap_or_else(|error| skipped(&folder.show(&name), &error))
                }
            };
            if found.is_some() {
                return found;
            }
        }
    }
}
