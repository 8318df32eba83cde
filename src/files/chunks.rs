//! A file's holes, and the hashes by which the two ends compare it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use crate::wire::records::CHUNK;

/// The first stretch of `within` that is not a hole. It is empty, at the end, if there is none.
pub(super) fn next_data(file: &File, within: Range<u64>) -> Range<u64> {
    match seek(file, SeekFrom::Data(within.start)) {
        Ok(start) if start < within.end => {
            let end = seek(file, SeekFrom::Hole(start)).unwrap_or(within.end);
            start..end.clamp(start + 1, within.end)
        }
        Ok(_) | Err(Errno::NXIO) => within.end..within.end,
        // This file system does not say where its holes are.
        Err(_) => within,
    }
}

/// The chunks of a file of `size` bytes.
pub(super) fn chunks(size: u64) -> impl Iterator<Item = Range<u64>> {
    (0..size.div_ceil(CHUNK))
        .map(move |index| index * CHUNK..size.min((index * CHUNK).saturating_add(CHUNK)))
}

#[derive(Default)]
pub(super) struct ChunkHasher {
    buffer: Vec<u8>,
}

impl ChunkHasher {
    pub fn hash(&mut self, file: &File, chunk: Range<u64>) -> io::Result<[u8; 32]> {
        static HOLE: LazyLock<blake3::Hash> =
            LazyLock::new(|| blake3::hash(&vec![0; CHUNK as usize]));
        let len = chunk.end - chunk.start;
        // Looking only for data, and not for its end, keeps this cheap on a long dense file.
        let data_at = || seek(file, SeekFrom::Data(chunk.start));
        if len == CHUNK
            && data_at().map_or_else(|error| error == Errno::NXIO, |start| start >= chunk.end)
        {
            return Ok((*HOLE).into());
        }
        self.buffer.resize(len as usize, 0);
        file.read_exact_at(&mut self.buffer, chunk.start)?;
        Ok(blake3::hash(&self.buffer).into())
    }
}
