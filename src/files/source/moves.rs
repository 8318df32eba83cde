//! When a folder last came to be where it is. Its files then came too, though their change times stayed.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::files::folder::{FINE_STEP, time};
use crate::wire::sync::Time;

#[derive(Clone, Copy, Default)]
pub(super) struct Arrival {
    /// The latest time at which the folder, or a folder or link on the way to it, may have been moved.
    pub moved: Time,
    /// When the folder last gained or lost an entry.
    modified: Time,
}

impl Arrival {
    /// The arrival of a folder within this one. A move renews a folder's change time alone, and modifies its
    /// new parent.
    pub fn of_child(self, modified: Time, changed: Time) -> Self {
        let is_moved =
            changed != modified && changed - (FINE_STEP.as_nanos() as Time) <= self.modified;
        Self { moved: if is_moved { self.moved.max(changed) } else { self.moved }, modified }
    }

    /// The arrival of the folder that `path` leads to.
    pub fn at(path: &Path) -> Self {
        let times = |path: &Path| {
            let it = path.symlink_metadata().ok()?;
            Some((
                it.is_symlink(),
                time(it.mtime(), it.mtime_nsec()),
                time(it.ctime(), it.ctime_nsec()),
            ))
        };
        // Collecting drops a last slash, through which a link would be followed.
        let given: std::path::PathBuf = path.components().collect();
        let links = given.ancestors().filter_map(times).filter(|(is_link, ..)| *is_link);
        let moved = links.map(|(.., changed)| changed).max().unwrap_or(0);
        let real = path.canonicalize().unwrap_or_default();
        let folders: Vec<_> = real.ancestors().filter_map(times).collect();
        let top = Self { moved, modified: 0 };
        folders
            .iter()
            .rfold(top, |parent, &(_, modified, changed)| parent.of_child(modified, changed))
    }
}
