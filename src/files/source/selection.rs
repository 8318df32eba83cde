//! Which entries to send.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;

use cap_std::fs::Metadata;

use crate::files::Filter;
use crate::files::filter::{Asker, Scope};
use crate::files::folder::Folder;

/// A path is relative to the folder that the user named.
pub(crate) trait Selection: Send + Sync {
    /// Whether to send the entry. This is asked when an entry is listed, and again when a file is opened.
    fn wants(&self, path: &Path, metadata: &Metadata) -> bool;

    /// Whether this very file has been delivered before, and could not be removed.
    fn was_kept(&self, _: &Path) -> bool {
        false
    }

    /// Whether to send this folder even where empty ones are left out.
    fn wants_empty(&self, _: &Path) -> bool {
        false
    }

    /// The selection for what the user has named in this folder, if it matters where an entry is.
    fn beside(self: Arc<Self>, _: &Path) -> Option<Arc<dyn Selection>> {
        None
    }

    /// The selection within a folder of this name. Only what `beside` or `within` has returned is asked.
    fn within(&self, _: &OsStr, _: &Folder) -> io::Result<Option<Arc<dyn Selection>>> {
        Ok(None)
    }
}

impl<F: Fn(&Path, &Metadata) -> bool + Send + Sync> Selection for F {
    fn wants(&self, path: &Path, metadata: &Metadata) -> bool {
        self(path, metadata)
    }
}

impl Selection for Filter {
    fn wants(&self, path: &Path, metadata: &Metadata) -> bool {
        !self.excludes(path, metadata.is_dir())
    }

    fn wants_empty(&self, path: &Path) -> bool {
        self.leaves_out(
            path,
            true,
            Asker::Receiver { deletes_excluded: true, is_within_stray: false },
        )
    }

    fn beside(self: Arc<Self>, folder: &Path) -> Option<Arc<dyn Selection>> {
        self.needs_scope().then(|| Arc::new(Scope::beside(self, folder)) as _)
    }
}

impl Selection for Scope {
    fn wants(&self, path: &Path, metadata: &Metadata) -> bool {
        !self.leaves_out(path, metadata.is_dir(), Asker::Sender)
    }

    fn within(&self, name: &OsStr, folder: &Folder) -> io::Result<Option<Arc<dyn Selection>>> {
        Ok(Some(Arc::new(self.enter(name, Some(folder))?)))
    }
}
