//! Extended attributes, as far as a transfer keeps them.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::buffer::spare_capacity;
use rustix::fs::{XattrFlags, fgetxattr, flistxattr, fremovexattr, fsetxattr};
use rustix::io::Errno;
use rustix::process::geteuid;

use crate::wire::sync::Xattr;

/// Linux's limit on a value, and on a list of names.
const MAX_LEN: usize = 64 << 10;

/// Outside `user.` an attribute can grant rights. Access lists and vpec's own are never kept.
pub(super) fn is_kept(name: &[u8], as_owner: bool) -> bool {
    match name.starts_with(b"user.") {
        true => !name.starts_with(b"user.vpec."),
        false => as_owner && geteuid().is_root() && !name.starts_with(b"system."),
    }
}

/// Sorted by name.
pub(super) fn read(handle: BorrowedFd<'_>, as_owner: bool) -> io::Result<Vec<Xattr>> {
    let mut buffer = Vec::with_capacity(MAX_LEN);
    match flistxattr(handle, spare_capacity(&mut buffer)) {
        Err(Errno::OPNOTSUPP | Errno::NOSYS) => return Ok(Vec::new()),
        listed => listed?,
    };
    let (names, mut all) = (buffer.clone(), Vec::new());
    for name in names.split(|byte| *byte == 0).filter(|it| !it.is_empty() && is_kept(it, as_owner))
    {
        buffer.clear();
        match fgetxattr(handle, name, spare_capacity(&mut buffer)) {
            Err(Errno::NODATA) => continue,
            value => value?,
        };
        all.push((name.to_vec(), buffer.clone()));
    }
    all.sort();
    Ok(all)
}

/// Turns the attributes `old` into `new`.
pub(super) fn write(
    handle: BorrowedFd<'_>,
    old: &[Xattr],
    new: &[Xattr],
) -> rustix::io::Result<()> {
    for (name, _) in old.iter().filter(|(name, _)| new.iter().all(|(other, _)| other != name)) {
        fremovexattr(handle, &name[..])?;
    }
    let mut differing = new.iter().filter(|xattr| !old.contains(xattr));
    differing.try_for_each(|(name, value)| fsetxattr(handle, &name[..], value, XattrFlags::empty()))
}
