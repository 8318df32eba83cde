//! How files are sent.

use std::path::PathBuf;
use std::sync::Arc;

use crate::files::{Filter, OnChange};
use crate::wire::sync::SyncOptions;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FileOptions {
    pub sync: SyncOptions,
    pub allow_changes: bool,
    /// Whether files are sent so that they can be removed afterwards.
    pub remove: bool,
    /// Whether a folder that the user named may be empty, and so have all of its copy deleted.
    pub allow_empty_source: bool,
    /// Whether relays can read the contents.
    pub is_unciphered: bool,
}

/// Where a transfer goes, what it must not delete there, and who hears what it does.
#[derive(Clone, Default)]
pub(crate) struct Aim {
    pub to: PathBuf,
    pub filter: Arc<Filter>,
    pub on_change: Option<OnChange>,
}
