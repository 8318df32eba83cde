//! Share files: a source coded into N files, of which T may be bad at any one block.

mod decode;
mod encode;
mod error;
mod format;
mod hints;
mod key;
mod reader;
mod salvage;
mod target;
mod writer;

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

pub(crate) use decode::{Report, ShareSet};
pub(crate) use encode::{Encoding, Source};
pub(crate) use error::ShareError;
pub(crate) use reader::Health;
pub(crate) use target::Target;

/// A callback that is told how many source bytes are done, and may stop the work. Stopping leaves
/// no file behind.
pub(crate) type Progress<'a> = &'a dyn Fn(u64) -> ControlFlow<()>;

fn advance(progress: Progress<'_>, done: u64) -> Result<(), ShareError> {
    progress(done).continue_value().ok_or(ShareError::Interrupted)
}

/// The file name of the share for `path`, which counts from 0.
pub(crate) fn share_name(path: usize) -> String {
    format!("share-{}", path + 1)
}

fn share_file(dir: &Path, path: usize) -> PathBuf {
    dir.join(share_name(path))
}
