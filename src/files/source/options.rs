//! How files are sent.

use std::path::PathBuf;
use std::sync::Arc;

use crate::files::{Filter, OnChange};
use crate::wire::Capabilities;
use crate::wire::records::Omitted;
use crate::wire::sync::SyncOptions;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FileOptions {
    pub sync: SyncOptions,
    pub allow_changes: bool,
    /// Whether files are sent so that they can be removed afterwards.
    pub remove: bool,
}

/// Where a transfer goes, what it must not delete there, and who hears what it does.
#[derive(Clone, Default)]
pub(crate) struct Aim {
    pub to: PathBuf,
    pub filter: Arc<Filter>,
    pub on_change: Option<OnChange>,
}

impl FileOptions {
    /// What these options need of the receiver.
    pub fn required(self, aim: &Aim) -> Capabilities {
        let needs = |is_set, capability| if is_set { capability } else { Capabilities::NONE };
        let plain = SyncOptions { omitted: self.sync.omitted, ..SyncOptions::default() };
        needs(self.sync.omitted != Omitted::default(), Capabilities::OMIT)
            | needs(self.allow_changes, Capabilities::CHANGES)
            | needs(self.sync != plain || !aim.to.as_os_str().is_empty(), Capabilities::SYNC)
    }
}
