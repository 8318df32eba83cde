//! Starts a file's bytes for the disk as they are written, so that its final sync is short.

use std::fs::File;
use std::num::NonZeroU64;
use std::ops::Range;

use rustix::fs::{Advice, fadvise};

/// The disk is set to work each time that this many bytes have been written.
const STEP: u64 = 8 << 20;
/// A file's last bytes, if they are fewer than this, are better written by the sync, together with other files.
const LAST_STEP: u64 = 256 << 10;
/// Only the last so many bytes of a long file stay in the cache. The writer then gets its own pages
/// back, which is quicker than fresh ones, and leaves other programs theirs.
const CACHED: u64 = 64 << 20;

/// How far into a file the disk has been set to work.
#[derive(Default)]
pub(crate) struct Writeback(u64);

impl Writeback {
    /// Call it when `file` has been written up to `end`.
    pub fn advance(&mut self, file: &File, end: u64) {
        self.start(file, end, STEP);
    }

    /// As `advance`, for a file that is whole and waits for a sync that others share.
    pub fn finish(&mut self, file: &File, end: u64) {
        self.start(file, end, LAST_STEP);
    }

    fn start(&mut self, file: &File, end: u64, least: u64) {
        // The advice starts the writing of dirty pages, drops clean ones, and does not wait.
        let advise = |range: Range<u64>| {
            let len = NonZeroU64::new(range.end - range.start);
            len.map(|len| fadvise(file, range.start, Some(len), Advice::DontNeed))
        };
        if end.saturating_sub(self.0) >= least {
            advise(self.0..end);
            advise(self.0.saturating_sub(CACHED)..end.saturating_sub(CACHED));
            self.0 = end;
        }
    }
}
