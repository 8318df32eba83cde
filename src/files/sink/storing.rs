//! How a receiver stores what comes, where its own user says so. No sender's opening can ask for any of this.

use serde::{Deserialize, Serialize};

use crate::files::mode_changes::ModeChanges;

/// A path here is absolute, or starts at the destination.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Storing {
    /// Earlier copies of the tree. What is unchanged since one of them becomes a hard link to it.
    pub snapshots: Vec<Vec<u8>>,
    pub backup: Option<Backup>,
    pub max_deletions: Option<u64>,
    /// Strays are deleted although some of the source has not arrived.
    pub deletes_despite_gaps: bool,
    /// An entry replaces a folder that is not empty, even where nothing else is deleted.
    pub replaces_full_folders: bool,
    pub makes_parents: bool,
    /// A file that differs is overwritten, and not replaced.
    pub in_place: bool,
    pub mode_changes: ModeChanges,
    /// The names or numbers of the owner and the group that every entry is to have.
    pub owner: Option<Vec<u8>>,
    pub group: Option<Vec<u8>>,
    /// The sender may learn nothing of the contents that are here.
    #[serde(skip)]
    pub hides_contents: bool,
    /// The sender is in this process.
    #[serde(skip)]
    pub is_beside_source: bool,
    /// An earlier listing has deleted the strays, perhaps with the rules that protected what is left.
    #[serde(skip)]
    pub has_deleted: bool,
}

/// Where an entry is kept when it is replaced or deleted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Backup {
    /// With `None`, a backup stays in its entry's folder.
    pub folder: Option<Vec<u8>>,
    pub suffix: Vec<u8>,
}
