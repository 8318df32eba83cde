//! Lets a service use what other users put in its folder, whatever their umask.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{XattrFlags, getxattr, setxattr};

/// Where a folder has a default access list, that takes the place of the umask.
const DEFAULT_LIST: &str = "system.posix_acl_default";

// The form of the list, from the kernel's `posix_acl_xattr.h`.
const VERSION: u32 = 2;
const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;
const NO_ID: u32 = u32::MAX;
const ALL_RIGHTS: u16 = 0o7;

/// Gives this user and `folder`'s group full rights to whatever is created under it from now on.
/// A list that the folder has already is someone's choice, and stays.
pub(crate) fn share_new_entries(folder: &Path) -> io::Result<()> {
    if getxattr(folder, DEFAULT_LIST, &mut [0u8; 0][..]).is_ok() {
        return Ok(());
    }
    let mut list = VERSION.to_le_bytes().to_vec();
    for (whom, rights, id) in [
        (OWNER, ALL_RIGHTS, NO_ID),
        (NAMED_USER, ALL_RIGHTS, rustix::process::geteuid().as_raw()),
        (OWNING_GROUP, 0, NO_ID),
        (NAMED_GROUP, ALL_RIGHTS, folder.metadata()?.gid()),
        (MASK, ALL_RIGHTS, NO_ID),
        (OTHERS, 0, NO_ID),
    ] {
        list.extend([&whom.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    Ok(setxattr(folder, DEFAULT_LIST, &list, XattrFlags::empty())?)
}
