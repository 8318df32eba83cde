//! The hashes that the sender was given of an existing file. Some mounts change a file's times when
//! it is only read, so there a new stamp does not show that its bytes are new.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use crate::files::chunks::ChunkHasher;
use crate::sync::Lock;
use crate::sys::Disk;
use crate::wire::records::{CHUNK, ZERO_CHUNK_HASH};

/// The hashes of a file of this size take about 20 MB.
const MAX_SIZE: u64 = 64 << 30;

/// The hashes, by the start of each chunk. Chunks within holes are left out.
#[derive(Default)]
pub(super) struct Described(Mutex<HashMap<u64, [u8; 32]>>);

impl Described {
    pub fn if_needed(disk: Disk, size: u64) -> Option<Arc<Self>> {
        (!disk.is_native() && size <= MAX_SIZE).then(Arc::default)
    }

    pub fn note(&self, start: u64, hash: [u8; 32]) {
        self.0.locked().insert(start, hash);
    }

    /// Whether the chunks of `range` are still as they were described.
    pub fn matches(&self, file: &File, range: Range<u64>) -> io::Result<bool> {
        let mut hasher = ChunkHasher::default();
        for start in range.clone().step_by(CHUNK as usize) {
            let described = self.0.locked().get(&start).copied().unwrap_or(*ZERO_CHUNK_HASH);
            if hasher.hash(file, start..range.end.min(start + CHUNK))? != described {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
