//! Going into a folder of the transfer, and making it if need be.

use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use cap_std::fs::MetadataExt;
use rustix::fs::{Mode, mkdirat};

use super::opening::unlock;
use super::place::SinkPlace;
use super::spelling;

impl SinkPlace {
    /// Enters a folder, making it with `mode` if need be, and returns the mode of one that was there. The
    /// folder stays writable for us until it is left.
    pub fn enter(
        self: &Arc<Self>,
        name: &OsStr,
        mode: u32,
    ) -> io::Result<(Arc<Self>, Option<u32>)> {
        let alone = spelling::exclude_twins(name);
        let (opened, old_mode) = self.attempt(|folder| {
            spelling::check(self, folder, name)?;
            let made = mkdirat(&folder.dir, name, Mode::from_raw_mode(mode));
            let found = match (made, folder.dir.symlink_metadata(name)) {
                (Err(error), Err(_)) => return Err(error.into()),
                (_, found) => found?,
            };
            if found.is_symlink() {
                return Err(io::Error::other(
                    "a link has that name, and nothing is written through a link",
                ));
            }
            if found.mode() & 0o700 != 0o700 {
                unlock(folder, name);
            }
            let opened = self.open_within(folder, name)?;
            spelling::record(self, folder, name, Some(opened.dir.as_fd()));
            Ok((opened, made.is_err().then_some(found.mode())))
        })?;
        drop(alone);
        Ok((self.within(name, &opened)?, old_mode))
    }
}
