//! Names for output that mean a stream, which must be written to and never replaced.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

pub(crate) fn is_stdout(name: &Path) -> bool {
    ["-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"].iter().any(|own| name == Path::new(own))
}

/// Opens `name` if it is standard output, a pipe, a device or another descriptor of ours.
pub(crate) fn open_stream(name: &Path) -> io::Result<Option<File>> {
    // Such names lead to whatever is open there, which may be a plain file.
    let is_descriptor =
        ["/dev/stderr", "/dev/fd", "/proc/self/fd"].iter().any(|start| name.starts_with(start));
    match fs::metadata(name) {
        _ if is_stdout(name) => Ok(Some(io::stdout().as_fd().try_clone_to_owned()?.into())),
        Ok(file) if !file.is_dir() && (!file.is_file() || is_descriptor) => {
            File::options().append(file.is_file()).write(true).open(name).map(Some)
        }
        _ => Ok(None),
    }
}
