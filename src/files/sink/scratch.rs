//! The names under which a file lives until it is whole, and the lock that keeps two transfers
//! out of one. `proto/resume.md` describes them.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Permissions, TryLockError};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;

use cap_std::fs::MetadataExt;

use crate::files::Stamp;
use crate::files::folder::{Folder, with_suffix};
use crate::files::map::{FIRST_LINE, MAP_SUFFIX, PARTIAL_SUFFIX};
use crate::wire::random_bytes;

/// A name that no other file in the folder is likely to have, and that is the same each time.
fn digest(name: &OsStr) -> String {
    hex::encode(&blake3::hash(name.as_bytes()).as_bytes()[..12])
}

fn unique() -> String {
    hex::encode(random_bytes::<12>())
}

/// Names for a small file or a link, which is not worth resuming. A later run reuses the first,
/// so nothing is left behind after a crash.
pub(super) fn hidden_names(name: &OsStr) -> impl Iterator<Item = OsString> {
    std::iter::once(digest(name))
        .chain(std::iter::once_with(unique))
        .map(|tag| format!(".vpec-{tag}").into())
}

/// A partial file and the map beside it.
#[derive(Clone, Debug)]
pub(super) struct PartialNames {
    pub partial: OsString,
    pub map: OsString,
}

impl PartialNames {
    fn with_stem(stem: &OsStr) -> Self {
        Self { partial: with_suffix(stem, PARTIAL_SUFFIX), map: with_suffix(stem, MAP_SUFFIX) }
    }

    /// The names that a resume looks under, in order.
    pub fn known(name: &OsStr, crowded: bool) -> impl Iterator<Item = Self> {
        let usual = (!crowded).then(|| Self::with_stem(name));
        usual.into_iter().chain(std::iter::once_with(|| {
            Self::with_stem(format!("vpec-{}", digest(name)).as_ref())
        }))
    }

    /// The names for a new partial file, in order. The last is for when the others are in use.
    pub fn choices(name: &OsStr, crowded: bool) -> impl Iterator<Item = Self> {
        let last = std::iter::once_with(|| Self::with_stem(format!("vpec-{}", unique()).as_ref()));
        Self::known(name, crowded).chain(last)
    }

    /// An empty private file counts as nothing: a crash leaves those before the map is written.
    pub fn are_free(&self, folder: &Folder) -> bool {
        [&self.partial, &self.map].into_iter().all(|name| match folder.dir.symlink_metadata(name) {
            Ok(found) => found.is_file() && found.len() == 0 && found.mode() & 0o777 == 0o600,
            Err(error) => error.kind() == io::ErrorKind::NotFound,
        })
    }

    /// Whether this version wrote the map. Files that only share these names are left alone.
    pub fn are_ours(&self, folder: &Folder) -> bool {
        let Ok((map, _)) = folder.read(&self.map) else { return false };
        let mut start = Vec::new();
        map.take(FIRST_LINE.len() as u64).read_to_end(&mut start).is_ok()
            && start == FIRST_LINE.as_bytes()
    }
}

/// Opens or makes `name`, and locks it. It fails with `WouldBlock` while another transfer has it.
pub(super) fn claim(folder: &Folder, name: &OsStr) -> io::Result<(File, Stamp)> {
    let (file, metadata) = match folder.write(name) {
        // A crash just before the rename leaves the file with its final mode.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            let (file, _) = folder.read(name).map_err(|_| error)?;
            lock(&file)?;
            file.set_permissions(Permissions::from_mode(0o600))?;
            drop(file);
            folder.write(name)?
        }
        opened => opened?,
    };
    lock(&file)?;
    // Its last holder may have given it its real name since it was opened here. And through a
    // second link, writing would change some other file.
    let now = folder
        .dir
        .symlink_metadata(name)
        .ok()
        .filter(|now| now.nlink() == 1)
        .map(|now| Stamp::of(&now));
    let stamp = now.filter(|now| now.identity == Stamp::of(&metadata).identity);
    Ok((file, stamp.ok_or(io::ErrorKind::WouldBlock)?))
}

fn lock(file: &File) -> io::Result<()> {
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => io::ErrorKind::WouldBlock.into(),
        TryLockError::Error(error) => error,
    })
}

/// The first of `names` on which `attempt` works, or the last error.
pub(super) fn first_usable<N, T>(
    names: impl Iterator<Item = N>,
    mut attempt: impl FnMut(&N) -> io::Result<T>,
) -> io::Result<(N, T)> {
    let mut failure = io::ErrorKind::AlreadyExists.into();
    for name in names {
        match attempt(&name) {
            Ok(value) => return Ok((name, value)),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_resume_looks_under_the_documented_names() {
        let names = PartialNames::known("abc".as_ref(), false).flat_map(|n| [n.partial, n.map]);
        // The start of BLAKE3's well-known hash of "abc".
        let hashed = "vpec-6437b3ac38465133ffb63b75";
        let expected =
            ["abc", hashed].map(|s| [format!("{s}.vpec-partial"), format!("{s}.vpec-map")]);
        assert!(names.eq(expected.as_flattened().iter().map(OsString::from)));
    }
}
