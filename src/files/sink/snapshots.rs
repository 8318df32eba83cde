//! Earlier copies of the tree, in which the planner looks for each entry's like.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;

use cap_std::fs::{Metadata, MetadataExt};
use rustix::fs::{AtFlags, linkat};

use super::compare::Likeness;
use super::names::{hidden_name, is_hidden};
use super::opening::{Opened, open_named};
use super::place::Shared;
use super::root::{Root, resolve};
use crate::files::folder::{Folder, RareNames};
use crate::text::escape_path;

/// The most names that ext4 gives a file. Other disks that have hard links allow about as many or more.
const MAX_LINKS: u64 = 65_000;

pub(super) struct Snapshots {
    tops: Vec<Folder>,
    /// The folder that the listing is in, in each snapshot that has it. `None` until an entry there is looked for.
    here: Option<Vec<(Arc<Opened>, RareNames)>>,
}

/// An entry of a snapshot, with the name and the kind of a listed one.
pub(super) struct Earlier {
    pub folder: Arc<Opened>,
    pub found: Metadata,
    pub likeness: Likeness,
}

impl Snapshots {
    /// A snapshot that is missing, as before the first run, is named and passed over.
    pub fn open(shared: &Shared, root: &Root) -> Self {
        let open = |path: &Vec<u8>| {
            let path = resolve(&root.path(), path);
            let tell = |error: &io::Error| {
                shared.remark(format!("cannot use --link-dest {}: {error}", escape_path(&path)))
            };
            open_named(&path).inspect_err(tell).ok()
        };
        Self { tops: shared.order.storing.snapshots.iter().filter_map(open).collect(), here: None }
    }

    /// Call it whenever the listing enters or leaves a folder.
    pub fn move_on(&mut self) {
        self.here = None;
    }

    /// The first of the entries that are most like `name` in the folder `path`. `judge` passes over those of
    /// another kind.
    pub fn find(
        &mut self,
        path: &Path,
        name: &OsStr,
        judge: impl Fn(&Folder, &Metadata) -> Option<Likeness>,
    ) -> Option<Earlier> {
        let open = |top: &Folder| {
            let dir = top.dir.open_dir(Path::new(".").join(path)).ok()?;
            Some((Opened::new(Folder { dir, path: top.path.join(path) }), RareNames::default()))
        };
        let mut best: Option<Earlier> = None;
        for (folder, marks) in
            self.here.get_or_insert_with(|| self.tops.iter().filter_map(open).collect())
        {
            let Ok(found) = folder.dir.symlink_metadata(name) else { continue };
            let Some(mut likeness) = judge(folder, &found) else { continue };
            // A mark shows that the snapshot's run may have been lied to, or was cut short in this file.
            if marks.may_be_in(folder, is_hidden) && folder.has(&hidden_name(name)) {
                likeness = Likeness::Different;
            }
            if best.as_ref().is_none_or(|best| likeness > best.likeness) {
                best = Some(Earlier { folder: folder.clone(), found, likeness });
            }
            if likeness == Likeness::Same {
                break;
            }
        }
        best
    }
}

impl Earlier {
    /// Whether the entry can be expected to take another name on this device.
    pub fn may_be_linked_on(&self, device: u64) -> bool {
        self.found.dev() == device && self.found.nlink() < MAX_LINKS
    }
}

/// Gives the entry `name` of a `snapshot` the further name `link` in `folder`.
pub(super) fn borrow(
    snapshot: &Folder,
    name: &OsStr,
    folder: &Folder,
    link: &OsStr,
) -> io::Result<()> {
    Ok(linkat(&snapshot.dir, name, &folder.dir, link, AtFlags::empty())?)
}
