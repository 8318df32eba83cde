//! Keeps a sender out of the other senders' folders, where those lie within its own.

use std::collections::HashMap;
use std::io;
use std::path::{Component, Path, PathBuf};

use super::folding::fold;
use crate::sys::real_path;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fence {
    /// The path is another sender's folder.
    Closed,
    /// The path leads to another sender's folder, so it must stay a folder, and keep its rights.
    OnTheWay,
}

/// The fences of one transfer. They go by name, since a folder is another's even before that sender has made it.
#[derive(Default)]
pub(super) struct Fences {
    /// Each fence, by its path from the top of the transfer, folded as some disks would fold it.
    by_path: HashMap<PathBuf, Fence>,
    depth: usize,
}

impl Fences {
    /// The fences for a transfer into `to`, within the folder `own`. Senders that name the same folder share it.
    pub fn new(own: &Path, to: &Path, others: &[PathBuf]) -> io::Result<Self> {
        let (own, mut fences) = (real_path(own), Self::default());
        let to = folded(to.components().filter(|name| *name != Component::CurDir));
        for other in others.iter().filter(|other| real_path(other) != own) {
            // A link on the way to another sender's folder is fenced off, just as what it leads to is.
            let ways = other
                .ancestors()
                .map(|above| real_path(above).join(other.strip_prefix(above).unwrap_or(other)));
            for way in ways.filter(|way| !way.components().any(|it| it == Component::ParentDir)) {
                let Ok(within) = way.strip_prefix(&own).map(|it| folded(it.components())) else {
                    continue;
                };
                if to.starts_with(&within) {
                    return Err(refusal());
                }
                within.strip_prefix(&to).into_iter().for_each(|path| fences.close(path));
            }
        }
        Ok(fences)
    }

    fn close(&mut self, path: &Path) {
        for above in path.ancestors().skip(1) {
            self.by_path.entry(above.to_owned()).or_insert(Fence::OnTheWay);
        }
        self.by_path.insert(path.to_owned(), Fence::Closed);
        self.depth = self.depth.max(path.components().count());
    }

    pub fn at(&self, path: &Path) -> Option<Fence> {
        let is_near = self.depth > 0 && path.components().nth(self.depth).is_none();
        is_near.then(|| self.by_path.get(&folded(path.components())).copied())?
    }
}

fn folded<'a>(names: impl Iterator<Item = Component<'a>>) -> PathBuf {
    names.map(|name| fold(name.as_os_str())).collect()
}

pub(super) fn refusal() -> io::Error {
    io::Error::other(
        "another sender's folder is there; leave it out, or send it under another name",
    )
}
