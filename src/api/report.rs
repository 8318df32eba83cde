use std::time::Duration;

use tokio::time::sleep;

use crate::code::PathSet;
use crate::transfer;
use crate::tunnel::Stream;
use crate::wire::control::Tally;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// What a transfer of files did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The files that are whole and on the receiver's disk.
    pub files: u64,
    /// The entries that the sender's `--delete` has deleted.
    pub deleted_entries: u64,
    /// The entries that could not be delivered.
    pub failed_entries: u64,
    /// The source's bytes, counting those that were reused or erased.
    pub bytes: u64,
    /// The source's bytes that the receiver already had.
    pub reused_bytes: u64,
    /// The source's bytes that could not be decoded. The receiver keeps a file with such bytes as a partial
    /// file, beside a map of the erased ranges.
    pub erased_bytes: u64,
    /// What the paths did.
    pub paths: PathReport,
}

/// What the decoder has seen of the paths. A [`PathSet`] counts them from 0.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PathReport {
    /// The paths that are proved to have lied.
    pub liars: PathSet,
    /// The paths that may have lied.
    pub suspects: PathSet,
    /// The paths whose packet was missing when some block was decoded.
    pub late: PathSet,
    /// The blocks that were decoded.
    pub blocks: u64,
    /// Blocks that were decoded without some path's packet, and so tolerated fewer liars.
    pub short_blocks: u64,
    /// Blocks that had to be sent again.
    pub repaired_blocks: u64,
    /// Blocks that were not certain by their code, and that T + 1 paths have audited.
    pub audited_blocks: u64,
    /// Blocks that were neither certain by their code nor audited. Only their fingerprints, if they had any,
    /// stood against liars.
    pub unprotected_blocks: u64,
    /// Whether a bonded session has at some time gone on with fewer than T + 1 paths.
    pub quorum_lowered: bool,
}

/// How far a transfer has come. The count of bytes goes back to 0 if the transfer has to resume.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The bytes that the receiver has confirmed to the sender, or has written.
    pub bytes: u64,
    /// The latest file's name, made safe to print.
    pub file: Option<String>,
}

impl Report {
    pub(super) fn new(transfer::Report { receipt, tally, .. }: &transfer::Report) -> Self {
        Self {
            files: receipt.files,
            deleted_entries: receipt.deleted_entries,
            failed_entries: receipt.failed_entries,
            bytes: receipt.bytes,
            reused_bytes: receipt.reused_bytes,
            erased_bytes: receipt.erased_bytes,
            paths: PathReport::new(tally),
        }
    }
}

impl PathReport {
    fn new(tally: &Tally) -> Self {
        Self {
            liars: tally.liars(),
            suspects: tally.suspects(),
            late: tally.late(),
            blocks: tally.blocks,
            short_blocks: tally.short_blocks,
            repaired_blocks: tally.repaired_blocks,
            audited_blocks: tally.protection.audited_blocks,
            unprotected_blocks: tally.protection.unprotected_blocks,
            quorum_lowered: tally.protection.was_lowered,
        }
    }
}

impl Stream {
    /// What both ends have seen of the paths so far, in the session that this stream shares with others.
    pub fn paths(&self) -> PathReport {
        PathReport::new(&self.tally())
    }
}

/// Runs `work`, and calls `on_progress` every `PROGRESS_INTERVAL`, and once at the end.
pub(super) async fn with_progress<R>(
    work: impl Future<Output = R>,
    position: impl Fn() -> (u64, Option<String>),
    mut on_progress: impl FnMut(Progress),
) -> R {
    let mut work = std::pin::pin!(work);
    loop {
        let result = tokio::select! {
            result = &mut work => Some(result),
            () = sleep(PROGRESS_INTERVAL) => None,
        };
        let (bytes, file) = position();
        on_progress(Progress { bytes, file });
        if let Some(result) = result {
            return result;
        }
    }
}
