//! Finds a receiver's folder within the watched one. What arrives there would be sent again, one
//! level deeper each time, until the disk is full.
//!
//! If `in` is that folder, then sending it writes `in/in` and gives `in/in` the time that `in` had.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use cap_std::fs::{Metadata, MetadataExt as _};

use crate::files::source::Selection;
use crate::text::escape_path;

/// One sighting could be chance: an unpacked `a/a` has the time of `a`, and may get a `chmod` just then.
const SIGHTINGS: u32 = 2;

/// Seconds and nanoseconds.
type Time = (i64, i64);

/// A folder as a transfer found it.
pub(super) struct Visit {
    modified: Time,
    at: Time,
}

impl Visit {
    pub fn now(folder: &Metadata) -> Self {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default();
        let at = (now.as_secs() as i64, now.subsec_nanos().into());
        Self { modified: (folder.mtime(), folder.mtime_nsec()), at }
    }
}

/// For each suspected folder, in how many of its transfers in a row it got a copy of itself.
#[derive(Default)]
pub(super) struct Echoes(HashMap<PathBuf, u32>);

impl Echoes {
    /// Call it after a transfer, with the folders under `root` that the transfer visited.
    pub fn look(&mut self, root: &Path, visits: &HashMap<PathBuf, Visit>) {
        for (folder, visit) in visits {
            let is_copy = |found: std::fs::Metadata| {
                found.is_dir()
                    && (found.mtime(), found.mtime_nsec()) == visit.modified
                    && (found.ctime(), found.ctime_nsec()) >= visit.at
            };
            match root.join(folder).join(folder).symlink_metadata().is_ok_and(is_copy) {
                true => *self.0.entry(folder.clone()).or_default() += 1,
                false => _ = self.0.remove(folder),
            }
        }
    }

    fn found(&self) -> impl Iterator<Item = &PathBuf> {
        self.0.iter().filter(|(_, count)| **count >= SIGHTINGS).map(|(folder, _)| folder)
    }

    pub fn left_out_of(&self, selection: &Arc<dyn Selection>) -> Arc<dyn Selection> {
        let (selection, found) = (selection.clone(), Vec::from_iter(self.found().cloned()));
        Arc::new(move |path: &Path, metadata: &Metadata| {
            found.iter().all(|folder| folder != path) && selection.wants(path, metadata)
        })
    }

    pub fn warnings(&self, root: &Path) -> impl Iterator<Item = String> {
        self.found().map(move |folder| {
            format!(
                "{} is no longer sent, since the receiver seems to write to it, and what arrives \
                 would be sent again without end; move it, or use --exclude /{}",
                escape_path(root.join(folder)),
                escape_path(folder)
            )
        })
    }
}
