//! What a disk may refuse to do, without that stopping a file.

use std::io;
use std::path::Path;
use std::sync::Mutex;

use rustix::io::Errno;

use crate::sync::Lock;
use crate::text::{escape_path, shorten};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lack {
    Modes,
    Times,
    Owners,
    Locks,
    Sync,
    FolderSync,
    Rename,
    Removal,
}

impl Lack {
    /// Whether `error` means "not here" or "not by you", and not that the disk is failing.
    pub fn explains(self, error: &io::Error) -> bool {
        let Some(errno) = Errno::from_io_error(error) else { return false };
        let is_forbidden = matches!(errno, Errno::PERM | Errno::ACCESS);
        let is_missing = matches!(errno, Errno::NOSYS | Errno::OPNOTSUPP);
        match self {
            // NFS reports writes that it refused as a failed sync.
            Self::Sync => is_missing || errno == Errno::INVAL,
            Self::Rename => {
                is_missing || is_forbidden || matches!(errno, Errno::EXIST | Errno::XDEV)
            }
            Self::Removal => is_missing || is_forbidden || errno == Errno::BUSY,
            Self::Locks => errno != Errno::WOULDBLOCK,
            Self::Modes | Self::Times | Self::Owners | Self::FolderSync => {
                let is_unfit = matches!(errno, Errno::INVAL | Errno::BADF | Errno::OVERFLOW);
                is_missing || is_forbidden || is_unfit
            }
        }
    }

    /// What was tried, and what follows from going without it.
    fn wording(self) -> (&'static str, &'static str) {
        match self {
            Self::Modes => ("set the mode of", "modes may differ from the source's"),
            Self::Times => ("set the time of", "times may differ from the source's"),
            Self::Owners => ("set the owner of", "owners and groups may differ from the source's"),
            Self::Locks => ("lock", "resuming a file first copies what has arrived"),
            Self::Sync => ("sync", "a power cut may lose what was written"),
            Self::FolderSync => ("sync the folder", "a power cut may lose the newest names"),
            Self::Rename => ("rename to", "files are not replaced in one step"),
            Self::Removal => ("remove", "such temporary files stay"),
        }
    }
}

/// The lacks that one piece of work has met. Each gets one warning.
#[derive(Default)]
pub(crate) struct Lacks(Mutex<Vec<(Lack, String)>>);

impl Lacks {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    /// Tells whether the call on `place` worked. A refusal gives a warning, and any other error is passed on.
    pub fn tolerate(
        &self,
        lack: Lack,
        place: &Path,
        result: Result<(), impl Into<io::Error>>,
    ) -> io::Result<bool> {
        match result.map_err(Into::into) {
            Ok(()) => Ok(true),
            Err(error) if lack.explains(&error) => {
                self.warn(lack, place, &error);
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }

    pub fn warn(&self, lack: Lack, place: &Path, error: &io::Error) {
        let mut met = self.0.locked();
        if met.iter().all(|(other, _)| *other != lack) {
            let ((tried, outcome), place) = (lack.wording(), shorten(&escape_path(place), 1000));
            let warning = format!("cannot {tried} {place}: {error}; going on, but {outcome}");
            tracing::warn!("{warning}");
            met.push((lack, warning));
        }
    }

    pub fn has_met(&self, lack: Lack) -> bool {
        self.0.locked().iter().any(|(met, _)| *met == lack)
    }

    pub fn warnings(&self) -> Vec<String> {
        self.0.locked().iter().map(|(_, warning)| warning.clone()).collect()
    }
}
