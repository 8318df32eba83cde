//! Gives a file or a link its real name, in one step where the disk can.

use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{AtFlags, Mode, OFlags, openat, readlinkat, renameat, symlinkat, unlinkat};
use rustix::io::Errno;

use super::{Disk, Lack, Lacks, sync_file};

/// FUSE tells its server of a close only after the call has returned. These are the waits, in milliseconds,
/// between attempts to remove a closed file.
const WAITS_FOR_CLOSE: [u64; 5] = [1, 4, 20, 100, 500];

#[must_use]
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Placed {
    Renamed,
    /// The caller must remove the old name.
    Copied,
}

/// Moves `from`, which is whole and on disk, to `to`, which is `place` in messages. Neither is
/// followed if it is a link, and the old `to` is never written.
///
/// Some mounts do not rename over a file, and some do not rename at all. There the old `to` is
/// removed first, so after a failure that leaves no `to`, the caller must keep `from`.
pub(crate) fn replace(
    folder: BorrowedFd<'_>,
    from: &Path,
    to: &Path,
    place: &Path,
    lacks: &Lacks,
) -> io::Result<Placed> {
    let rename = || renameat(folder, from, folder, to).map_err(io::Error::from);
    let refusal = match rename() {
        Err(error) if Lack::Rename.explains(&error) => error,
        result => return result.map(|()| Placed::Renamed),
    };
    // The old file must not go if another process has taken the new one away.
    rustix::fs::statat(folder, from, AtFlags::SYMLINK_NOFOLLOW)?;
    match unlinkat(folder, to, AtFlags::empty()) {
        Ok(()) | Err(Errno::NOENT) => {}
        Err(_) => return Err(refusal),
    }
    let placed = rename().map_or(Placed::Copied, |()| Placed::Renamed);
    if placed == Placed::Copied {
        match readlinkat(folder, from, Vec::new()) {
            Ok(target) => symlinkat(&target, folder, to)?,
            Err(_) => copy(folder, from, to, place, lacks)?,
        }
    }
    lacks.warn(Lack::Rename, place, &refusal);
    Ok(placed)
}

/// Removes a temporary file that has just been closed, or warns that it stays. A mount that cannot
/// rename cannot remove an open file either, since libfuse hides such a file under another name.
pub(crate) fn remove_closed(
    mut remove: impl FnMut() -> io::Result<()>,
    place: &Path,
    lacks: &Lacks,
) {
    let mut waits = WAITS_FOR_CLOSE.iter().filter(|_| !lacks.has_met(Lack::Removal));
    while let Some(error) = remove().err().filter(|error| error.kind() != io::ErrorKind::NotFound) {
        match waits.next().filter(|_| Lack::Removal.explains(&error)) {
            Some(wait) => std::thread::sleep(Duration::from_millis(*wait)),
            None => return lacks.warn(Lack::Removal, place, &error),
        }
    }
}

/// As `replace`, but it fails if `to` exists. Some mounts, such as NFS, cannot rename on that
/// condition. There the file is copied, and the caller must remove `from`.
pub(super) fn move_to_free_name(
    folder: BorrowedFd<'_>,
    from: &Path,
    to: &Path,
    place: &Path,
    lacks: &Lacks,
) -> io::Result<()> {
    match super::rename_if_free(folder, from, to) {
        Err(errno) if errno == Errno::INVAL || Lack::Rename.explains(&errno.into()) => {
            copy(folder, from, to, place, lacks)
        }
        result => Ok(result?),
    }
}

fn copy(
    folder: BorrowedFd<'_>,
    from: &Path,
    to: &Path,
    place: &Path,
    lacks: &Lacks,
) -> io::Result<()> {
    let open = |name, flags, mode| {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        openat(folder, name, flags, Mode::from_raw_mode(mode)).map(File::from)
    };
    let mut source = open(from, OFlags::RDONLY, 0)?;
    let metadata = source.metadata()?;
    let mut target = open(to, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL, metadata.mode())?;
    let mut fill = || {
        io::copy(&mut source, &mut target)?;
        lacks.tolerate(Lack::Modes, place, target.set_permissions(metadata.permissions()))?;
        lacks.tolerate(Lack::Times, place, target.set_modified(metadata.modified()?))?;
        sync_file(&target, Disk::of(&target), place, lacks)
    };
    fill().inspect_err(|_| _ = unlinkat(folder, to, AtFlags::empty()))
}
