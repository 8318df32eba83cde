//! The receipt of a transfer of files.

use serde::{Deserialize, Serialize};

use super::control::bounded;
use super::records::Census;

pub(crate) const MAX_NOTICES: usize = 16;

/// How the transfer ended at the receiver. What it counts as stored is on disk.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub files: u64,
    /// Source bytes, counting those that were already there and those that were erased.
    pub bytes: u64,
    pub reused_bytes: u64,
    pub erased_bytes: u64,
    pub deleted_entries: u64,
    /// How many entries could not be delivered.
    pub failed_entries: u64,
    pub first_failed_entry: Option<String>,
    /// The first few things that the receiver has to tell the sender's user.
    pub notices: Vec<String>,
    /// Why the transfer stopped early, if it did.
    pub failure: Option<String>,
    /// The disk refused a sync, so a power cut may yet lose what is counted.
    pub is_unsynced: bool,
    /// The entries that were listed, and the sum of their sizes.
    pub listed: Census,
    pub listed_bytes: u64,
    /// How many of the `failed_entries` had vanished at the sender.
    pub vanished_entries: u64,
    /// How many entries were not deleted, because of the limit on deletions.
    pub spared_entries: u64,
    /// The hash of a drill's data, which is not stored.
    pub hash: Option<[u8; 32]>,
    /// Nothing was stored, and the counts say what would have been.
    /// Each end knows this itself, so it is not sent.
    #[serde(skip)]
    pub is_dry_run: bool,
}

impl Receipt {
    pub fn failed(why: &str) -> Self {
        Self { failure: Some(bounded(why)), ..Self::default() }
    }

    /// Counts a whole file of which no byte came.
    pub fn count_file(&mut self, size: u64, is_reused: bool) {
        self.files += 1;
        self.bytes = self.bytes.saturating_add(size);
        self.reused_bytes = self.reused_bytes.saturating_add(if is_reused { size } else { 0 });
    }

    pub fn fail_entry(&mut self, why: &str) {
        self.failed_entries += 1;
        self.first_failed_entry.get_or_insert_with(|| bounded(why));
    }

    /// Whether everything was delivered, with no erasure.
    pub fn is_whole(&self) -> bool {
        self.failure.is_none() && self.failed_entries == 0 && self.erased_bytes == 0
    }

    /// Adds what an earlier listing of the same tree has deleted, and the trouble that only that one met.
    pub fn after(mut self, first: Self) -> Self {
        let news: Vec<_> = first.notices.iter().filter(|it| !self.notices.contains(it)).collect();
        news.into_iter().for_each(|text| self.notice(text));
        Self {
            deleted_entries: first.deleted_entries + self.deleted_entries,
            spared_entries: first.spared_entries + self.spared_entries,
            failed_entries: first.failed_entries.max(self.failed_entries),
            first_failed_entry: self.first_failed_entry.or(first.first_failed_entry),
            ..self
        }
    }

    pub fn notice(&mut self, text: &str) {
        if self.notices.len() < MAX_NOTICES {
            self.notices.push(bounded(text));
        }
    }
}
