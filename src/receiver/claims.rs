//! Keeps an invited sender from getting the files that were under its name before it came.
//!
//! The sender *claims* its folder at its first transfer, while the folder is missing or empty. Claims are noted
//! in the output folder.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use crate::files::sink::SinkError;
use crate::sync::Lock;
use crate::sys::Staged;
use crate::text::escape_path;

const RECORD: &str = ".vpec-invited";

pub(super) struct Claims<'a> {
    out: &'a Path,
    /// A line for each folder that is claimed.
    lines: String,
}

impl<'a> Claims<'a> {
    pub fn read(out: &'a Path) -> Self {
        Self { out, lines: fs::read_to_string(out.join(RECORD)).unwrap_or_default() }
    }

    pub fn record(&self) -> PathBuf {
        self.out.join(RECORD)
    }

    fn has(&self, folder: &Path) -> bool {
        self.lines.lines().any(|line| line == escape_path(folder))
    }

    /// Whether an invited sender's `folder` holds what someone else has put there.
    pub fn is_occupied(&self, folder: &Path) -> bool {
        !self.has(folder)
            && match fs::read_dir(self.out.join(folder)) {
                Ok(mut entries) => entries.next().is_some(),
                Err(error) => error.kind() != io::ErrorKind::NotFound,
            }
    }

    /// Calls `open` for an invited sender's `folder`, and claims the folder if that is still to do.
    pub fn open<S>(
        out: &'a Path,
        folder: &Path,
        open: impl FnOnce() -> Result<S, SinkError>,
    ) -> Result<S, SinkError> {
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        if Self::read(out).has(folder) {
            return open();
        }
        let (_turn, name) = (ONE_AT_A_TIME.locked(), escape_path(folder));
        let claims = Self::read(out);
        if claims.is_occupied(folder) {
            return Err(SinkError::Abandoned(format!(
                "the folder {name} had files before this sender was invited; at the receiver, move it away, or invite \
                 another name, or take `invited` out of the sender's table to give it those files"
            )));
        }
        let (sink, record) = (open()?, claims.record());
        let write = || {
            let mut file = Staged::with_mode(&record, 0o644)?;
            let others = claims.lines.lines().filter(|it| *it != name);
            others.chain([&*name]).try_for_each(|it| writeln!(file, "{it}"))?;
            file.sync().and_then(|()| file.commit(&record))
        };
        write()
            .map(|()| sink)
            .map_err(|source| SinkError::Io { place: escape_path(&record), source })
    }
}
