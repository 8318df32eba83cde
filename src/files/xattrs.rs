//! Extended attributes, as far as a transfer keeps them.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};

use rustix::buffer::spare_capacity;
use rustix::fs::{
    XattrFlags, fgetxattr, flistxattr, fremovexattr, fsetxattr, lgetxattr, llistxattr,
    lremovexattr, lsetxattr,
};
use rustix::io::Errno;
use rustix::process::geteuid;

use super::folder::Folder;
use crate::wire::sync::Xattr;

/// Linux's limit on a value, and on a list of names.
const MAX_LEN: usize = 64 << 10;
/// Walking a longer path takes more time than the way through `/proc`.
const SHORT_PATH: usize = 256;

/// The entry that holds the attributes.
#[derive(Clone, Copy)]
pub(super) enum Holder<'a> {
    Open(BorrowedFd<'a>),
    /// An entry that is not opened, as a link cannot be. It is not followed either.
    Named(&'a Folder, &'a OsStr),
}

/// These calls take no folder's descriptor, so `/proc` stands in for one.
fn path_to(folder: &Folder, name: &OsStr) -> PathBuf {
    Path::new(&format!("/proc/self/fd/{}", folder.dir.as_raw_fd())).join(name)
}

impl Holder<'_> {
    /// There is none on a disk that has no attributes.
    pub fn get(self, attribute: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let get = |value: &mut [u8]| match self {
            Self::Open(handle) => fgetxattr(handle, attribute, value),
            Self::Named(folder, name) => lgetxattr(path_to(folder, name), attribute, value),
        };
        // Asking for the length first spares the kernel a buffer for an attribute that is seldom there.
        let value = get(&mut []).and_then(|_| {
            let mut value = vec![0; MAX_LEN];
            get(&mut value).map(|len| value[..len].to_vec())
        });
        match value {
            Err(Errno::NODATA | Errno::OPNOTSUPP | Errno::NOSYS) => Ok(None),
            value => Ok(Some(value?)),
        }
    }

    /// A quick look, for an attribute that every file of a tree is asked for. The way through `/proc` takes
    /// longer than all else that an unchanged file costs.
    pub fn surely_lacks(self, attribute: &[u8]) -> bool {
        let Self::Named(folder, name) = self else { return false };
        folder.path.as_os_str().len() < SHORT_PATH
            && lgetxattr(folder.path_of(name), attribute, &mut [0_u8; 0][..]) == Err(Errno::NODATA)
    }

    /// With no `value` it removes the attribute.
    pub fn set(self, attribute: &[u8], value: Option<&[u8]>) -> Result<(), Errno> {
        let flags = XattrFlags::empty();
        match (self, value) {
            (Self::Open(handle), Some(value)) => fsetxattr(handle, attribute, value, flags),
            (Self::Open(handle), None) => fremovexattr(handle, attribute),
            (Self::Named(folder, name), Some(value)) => {
                lsetxattr(path_to(folder, name), attribute, value, flags)
            }
            (Self::Named(folder, name), None) => lremovexattr(path_to(folder, name), attribute),
        }
    }

    /// Those that a transfer keeps, sorted by name.
    pub fn read(self, as_owner: bool) -> io::Result<Vec<Xattr>> {
        let (mut names, mut all) = (Vec::with_capacity(MAX_LEN), Vec::new());
        let listed = match self {
            Self::Open(handle) => flistxattr(handle, spare_capacity(&mut names)),
            Self::Named(folder, name) => {
                llistxattr(path_to(folder, name), spare_capacity(&mut names))
            }
        };
        match listed {
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => return Ok(all),
            listed => listed?,
        };
        for name in
            names.split(|byte| *byte == 0).filter(|it| !it.is_empty() && is_kept(it, as_owner))
        {
            all.extend(self.get(name)?.map(|value| (name.to_vec(), value)));
        }
        all.sort();
        Ok(all)
    }

    /// Turns the attributes `old` into `new` as far as it can. Returns the names that were refused.
    pub fn write<'a>(self, old: &'a [Xattr], new: &'a [Xattr]) -> Vec<(&'a [u8], Errno)> {
        let gone = old.iter().filter(|(name, _)| new.iter().all(|(other, _)| other != name));
        let differing = new.iter().filter(|xattr| !old.contains(xattr));
        let changes = (gone.map(|(name, _)| (&name[..], None)))
            .chain(differing.map(|(name, value)| (&name[..], Some(&value[..]))));
        changes.filter_map(|(name, value)| Some((name, self.set(name, value).err()?))).collect()
    }
}

/// Outside `user.` an attribute can grant rights. Access lists and vpec's own are never kept.
pub(super) fn is_kept(name: &[u8], as_owner: bool) -> bool {
    match name.starts_with(b"user.") {
        true => !name.starts_with(b"user.vpec."),
        false => as_owner && geteuid().is_root() && !name.starts_with(b"system."),
    }
}
