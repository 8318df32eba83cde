//! Extended attributes, as far as a transfer keeps them.

use std::ffi::OsStr;
use std::io;
use std::os::fd::BorrowedFd;

use rustix::io::Errno;
use rustix::process::geteuid;

use super::folder::Folder;
use crate::sys::{Xattrs, path_of};
use crate::wire::sync::Xattr;

/// Walking a longer path takes more time than the way through `/proc`.
const SHORT_PATH: usize = 256;

/// The entry that holds the attributes.
#[derive(Clone, Copy)]
pub(super) enum Holder<'a> {
    Open(BorrowedFd<'a>),
    /// An entry that is not opened, as a link cannot be. It is not followed either.
    Named(&'a Folder, &'a OsStr),
}

impl<'a> Holder<'a> {
    fn xattrs(self) -> Xattrs<'a> {
        match self {
            Self::Open(handle) => Xattrs::Of(handle),
            Self::Named(folder, name) => Xattrs::At(path_of(&folder.dir).join(name)),
        }
    }

    /// The value of `attribute`, if the entry has it. There is none on a disk that has no attributes.
    pub fn get(self, attribute: &[u8]) -> io::Result<Option<Vec<u8>>> {
        match self.xattrs().get(attribute) {
            Err(Errno::NODATA | Errno::OPNOTSUPP | Errno::NOSYS) => Ok(None),
            value => Ok(Some(value?)),
        }
    }

    /// A quick look, for an attribute that every file of a tree is asked for. The way through `/proc` takes
    /// longer than all else that an unchanged file costs.
    pub fn surely_lacks(self, attribute: &[u8]) -> bool {
        let Self::Named(folder, name) = self else { return false };
        folder.path.as_os_str().len() < SHORT_PATH
            && Xattrs::At(folder.path_of(name)).get(attribute) == Err(Errno::NODATA)
    }

    /// With no `value` it removes the attribute.
    pub fn set(self, attribute: &[u8], value: Option<&[u8]>) -> Result<(), Errno> {
        self.xattrs().set(attribute, value)
    }

    /// The entry's attributes that a transfer keeps, sorted by name.
    pub fn read(self, privileges: bool) -> io::Result<Vec<Xattr>> {
        let (names, mut all) = match self.xattrs().names() {
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => return Ok(Vec::new()),
            names => (names?, Vec::new()),
        };
        for name in names.into_iter().filter(|it| is_kept(it, privileges)) {
            all.extend(self.get(&name)?.map(|value| (name, value)));
        }
        all.sort();
        Ok(all)
    }

    /// Turns the attributes `old` into `new` as far as it can. Returns the names that were refused.
    pub fn write<'x>(self, old: &'x [Xattr], new: &'x [Xattr]) -> Vec<(&'x [u8], Errno)> {
        let gone = old.iter().filter(|(name, _)| new.iter().all(|(other, _)| other != name));
        let differing = new.iter().filter(|xattr| !old.contains(xattr));
        let changes = (gone.map(|(name, _)| (&name[..], None)))
            .chain(differing.map(|(name, value)| (&name[..], Some(&value[..]))));
        changes.filter_map(|(name, value)| Some((name, self.set(name, value).err()?))).collect()
    }
}

/// Whether a transfer keeps the attribute `name`. Outside `user.` an attribute can grant rights. Access lists
/// and vpec's own are not kept as attributes.
pub(super) fn is_kept(name: &[u8], privileges: bool) -> bool {
    match name.starts_with(b"user.") {
        true => !name.starts_with(b"user.vpec."),
        false => privileges && geteuid().is_root() && !name.starts_with(b"system."),
    }
}
