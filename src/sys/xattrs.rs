//! The calls for extended attributes.

use std::os::fd::BorrowedFd;
use std::path::PathBuf;

use rustix::buffer::spare_capacity;
use rustix::fs::{
    XattrFlags, fgetxattr, flistxattr, fremovexattr, fsetxattr, lgetxattr, llistxattr,
    lremovexattr, lsetxattr,
};
use rustix::io::Result;

/// Linux's limit on a value, and on a list of names.
const MAX_LEN: usize = 64 << 10;

/// The extended attributes of one entry.
pub(crate) enum Xattrs<'a> {
    Of(BorrowedFd<'a>),
    /// A link at the end of the path is not followed.
    At(PathBuf),
}

impl Xattrs<'_> {
    pub fn get(&self, name: &[u8]) -> Result<Vec<u8>> {
        let get = |value: &mut [u8]| match self {
            Self::Of(handle) => fgetxattr(handle, name, value),
            Self::At(path) => lgetxattr(path, name, value),
        };
        // Asking for the length first spares the kernel a buffer for an attribute that is seldom there.
        get(&mut [])?;
        let mut value = vec![0; MAX_LEN];
        get(&mut value).map(|len| value[..len].to_vec())
    }

    /// With no `value` it removes the attribute.
    pub fn set(&self, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        match (self, value) {
            (Self::Of(handle), Some(value)) => fsetxattr(handle, name, value, XattrFlags::empty()),
            (Self::Of(handle), None) => fremovexattr(handle, name),
            (Self::At(path), Some(value)) => lsetxattr(path, name, value, XattrFlags::empty()),
            (Self::At(path), None) => lremovexattr(path, name),
        }
    }

    pub fn names(&self) -> Result<Vec<Vec<u8>>> {
        let mut names = Vec::with_capacity(MAX_LEN);
        match self {
            Self::Of(handle) => flistxattr(handle, spare_capacity(&mut names)),
            Self::At(path) => llistxattr(path, spare_capacity(&mut names)),
        }?;
        Ok(names.split(|byte| *byte == 0).filter(|it| !it.is_empty()).map(Vec::from).collect())
    }
}
