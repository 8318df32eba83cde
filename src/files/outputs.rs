//! Names that mean a stream. As output, such a name must be written to and never replaced.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use super::source::Pipe;
use crate::sys::standard_output;

pub(crate) fn is_stdout(name: &Path) -> bool {
    ["-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"].iter().any(|own| name == Path::new(own))
}

/// Opens a file, a pipe or, for `-`, standard input. Read what is not a regular file as a `Pipe`.
pub(crate) fn open_input(name: &Path) -> io::Result<File> {
    let pipe = if name == "-" { Some(Pipe::stdin()?) } else { Pipe::named(name)? };
    pipe.map_or_else(|| File::open(name), |pipe| Ok(pipe.as_fd().try_clone_to_owned()?.into()))
}

/// Opens `name` if it is standard output, a pipe, a device or another descriptor of ours.
pub(crate) fn open_stream(name: &Path) -> io::Result<Option<File>> {
    // Such names lead to whatever is open there, which may be a plain file.
    let is_descriptor =
        ["/dev/stderr", "/dev/fd", "/proc/self/fd"].iter().any(|start| name.starts_with(start));
    match fs::metadata(name) {
        _ if is_stdout(name) => Ok(Some(standard_output()?.into())),
        _ if ["/dev/stderr", "/dev/fd/2"].map(Path::new).contains(&name) => {
            Ok(Some(io::stderr().as_fd().try_clone_to_owned()?.into()))
        }
        Ok(file) if !file.is_dir() && (!file.is_file() || is_descriptor) => {
            File::options().append(file.is_file()).write(true).open(name).map(Some)
        }
        _ => Ok(None),
    }
}
