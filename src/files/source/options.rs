//! How files are sent.

use serde::{Deserialize, Serialize};

use crate::wire::sync::SyncOptions;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct FileOptions {
    pub sync: SyncOptions,
    pub allow_changes: bool,
    /// Whether files are sent so that they can be removed afterwards.
    pub remove: bool,
    /// Whether a folder that the user named may be empty, and so have all of its copy deleted.
    pub allow_empty_source: bool,
    /// Whether a folder that is on another file system than the one above it is sent empty.
    pub one_file_system: bool,
    /// Whether the user has done without devices, and without pipes and sockets, so that to skip one is no failure.
    pub omits_devices: bool,
    pub omits_specials: bool,
    /// Whether relays can read the contents.
    #[serde(skip)]
    pub is_unciphered: bool,
}
