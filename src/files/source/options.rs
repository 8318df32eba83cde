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
    pub walk: WalkOptions,
    /// Whether the user could have asked for devices, pipes and sockets, so that to skip one is no failure.
    pub may_omit_specials: bool,
    /// Whether relays can read the contents.
    #[serde(skip)]
    pub is_unciphered: bool,
}

/// How the folders of the source are walked.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct WalkOptions {
    /// A folder that is on another file system than the one above it is sent empty.
    pub one_file_system: bool,
    /// What a link leads to is sent in its place.
    pub follows_links: bool,
    /// A folder is left out if it holds only folders, at any depth.
    pub prunes_empty_folders: bool,
    /// A block device is sent as a file with its contents.
    pub copies_devices: bool,
}
