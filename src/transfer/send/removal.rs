//! `--remove-source-files`, for a transfer that has ended.

use crate::files::source::{Cursor, FileOptions, Ledger, restore_set_aside};
use crate::text::count;
use crate::transfer::{Report, Source};
use crate::wire::records::Omitted;

/// The files that a transfer has sent, and that are to be removed once the user has its report.
pub(crate) struct Removal {
    ledger: Ledger,
    omitted: Omitted,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum NotRemoved {
    #[error("removed {0}, since too few paths agreed for a while; send again when they are back")]
    Distrusted(&'static str),
    #[error("sent {} that could not be removed", count(*.0, "file"))]
    Kept(u64),
}

impl Removal {
    /// Call it before a transfer, since an earlier one may have been killed while it removed a file.
    pub fn prepare(source: &Source, files: FileOptions) {
        if let (Source::Tree { roots, selection }, true) = (source.clone(), files.remove) {
            restore_set_aside(roots, selection);
        }
    }

    pub fn new(ledger: Ledger, files: FileOptions) -> Option<Self> {
        files.remove.then_some(Self { ledger, omitted: files.sync.omitted })
    }

    /// Removes each file that `report` shows to be on the receiver's disk, and logs why any other stays.
    pub fn carry_out(self, report: &Report) -> Result<(), NotRemoved> {
        let nothing = if self.ledger.has_removed { "no further file" } else { "no file" };
        if !report.is_trusted() {
            return Err(NotRemoved::Distrusted(nothing));
        }
        let Some(delivered) = self.ledger.delivered(&report.receipt) else {
            tracing::warn!("removed {nothing}, since not all that was sent has been stored");
            return Ok(());
        };
        let (mut cursor, mut kept) = (Cursor::new(), 0);
        for mut sent in delivered {
            if let Err(why) = sent.remove(&mut cursor, self.omitted) {
                tracing::warn!("kept {}: {why}", sent.place.show());
                kept += 1;
            }
        }
        if kept == 0 { Ok(()) } else { Err(NotRemoved::Kept(kept)) }
    }
}
