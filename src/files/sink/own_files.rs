//! The receiver's own configuration, keys and commands, which no sender may replace.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

/// Linux gives up on a path after following this many links.
const MAX_LINKS: usize = 40;

/// Every entry on the way to the receiver's own files. Replacing a link there would do as much harm.
#[derive(Default)]
pub(super) struct OwnFiles(Vec<Step>);

struct Step {
    /// The device and the inode of the folder that holds the entry.
    folder: (u64, u64),
    name: OsString,
    /// The entry's own device and inode, if it exists.
    identity: Option<(u64, u64)>,
}

impl OwnFiles {
    pub fn find(files: &[PathBuf]) -> io::Result<Self> {
        let mut own = Self::default();
        for file in files {
            let start = PathBuf::from(".");
            match own.follow(start, file, &mut (0..MAX_LINKS)) {
                // What cannot be reached from here, a sender cannot reach either.
                Err(error) if is_dead_end(&error) => {}
                followed => drop(followed?),
            }
        }
        Ok(own)
    }

    /// Notes each step of `path` from `here`, and returns where it leads.
    fn follow(
        &mut self,
        mut here: PathBuf,
        path: &Path,
        links: &mut impl Iterator,
    ) -> io::Result<PathBuf> {
        let identity = |found: &fs::Metadata| (found.dev(), found.ino());
        for part in path.components() {
            let next = here.join(part);
            if let Component::Normal(name) = part {
                let (folder, found) = (identity(&here.metadata()?), next.symlink_metadata());
                let identity = found.as_ref().ok().map(identity);
                self.0.push(Step { folder, name: name.to_owned(), identity });
                if found?.is_symlink() && links.next().is_some() {
                    here = self.follow(here, &next.read_link()?, links)?;
                    continue;
                }
            }
            here = next;
        }
        Ok(here)
    }

    /// Whether `name` in `folder` is one of the steps. `identity` looks up what that name leads to.
    pub fn includes(
        &self,
        folder: (u64, u64),
        name: &OsStr,
        identity: impl Fn() -> Option<(u64, u64)>,
    ) -> bool {
        self.0
            .iter()
            .filter(|step| step.folder == folder)
            .any(|step| step.name == name || identity().is_some_and(|it| Some(it) == step.identity))
    }

    /// Whether the entry with this device and inode is one of the steps.
    pub fn has_entry(&self, identity: (u64, u64)) -> bool {
        self.0.iter().any(|step| step.identity == Some(identity))
    }
}

fn is_dead_end(error: &io::Error) -> bool {
    use ErrorKind::{NotADirectory, NotFound, PermissionDenied};
    matches!(error.kind(), NotFound | NotADirectory | PermissionDenied)
}

pub(super) fn refusal() -> io::Error {
    io::Error::other(
        "it is part of the receiver's own configuration, which no sender may replace; leave it \
         out, or give the receiver another --out",
    )
}
