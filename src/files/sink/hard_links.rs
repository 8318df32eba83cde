//! Entries that have several names.

use std::ffi::{OsStr, OsString};
use std::io;
use std::sync::{Arc, OnceLock};

use rustix::fs::{AtFlags, linkat};

use super::place::SinkPlace;
use crate::files::Stamp;
use crate::files::folder::Folder;

/// The first name of a file that has several.
pub(super) struct FirstName {
    place: Arc<SinkPlace>,
    name: OsString,
    /// The file's device and inode, once it is known to have the source's contents.
    pub identity: OnceLock<(u64, u64)>,
}

impl FirstName {
    pub fn new(place: Arc<SinkPlace>, name: OsString) -> Arc<Self> {
        Arc::new(Self { place, name, identity: OnceLock::new() })
    }

    /// Gives the file the further name `link` in `folder`.
    pub fn link_as(&self, folder: &Folder, link: &OsStr) -> io::Result<()> {
        let lost = |why| {
            io::Error::other(format!(
                "it is a hard link to {}, which {why}",
                self.place.show(&self.name)
            ))
        };
        let identity = *self.identity.get().ok_or_else(|| lost("did not arrive"))?;
        let make =
            |from: &Folder| Ok(linkat(&from.dir, &self.name, &folder.dir, link, AtFlags::empty())?);
        let explain = |error: io::Error| {
            io::Error::new(
                error.kind(),
                format!("cannot make a hard link ({error}); copy without -H"),
            )
        };
        self.place.attempt(make).map_err(explain)?;
        if !self.place.disk.is_native()
            || Stamp::of(&folder.dir.symlink_metadata(link)?).identity == identity
        {
            return Ok(());
        }
        folder.dir.remove_file(link)?;
        Err(lost("has been replaced meanwhile"))
    }
}
