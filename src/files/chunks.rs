//! A file's holes, and the hashes by which the two ends compare it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use crate::wire::records::{CHUNK, ZERO_CHUNK_HASH};

const COPY_STEP: u64 = 1 << 20;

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

/// How much of a file is not holes. Its blocks do not tell, on a disk that compresses or that does
/// not count them.
pub(super) fn data_len(file: &File, size: u64) -> u64 {
    let (mut total, mut at) = (0, 0);
    while at < size {
        let data = next_data(file, at..size);
        (total, at) = (total + (data.end - data.start), data.end);
    }
    total
}

/// All of `within` that is not a hole, in pieces that fit in memory.
pub(super) fn data_steps(file: &File, within: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let mut data = within.start..within.start;
    std::iter::from_fn(move || {
        if data.is_empty() && data.end < within.end {
            data = next_data(file, data.end..within.end);
        }
        let step = data.start..data.end.min(data.start + COPY_STEP);
        data.start = step.end;
        Some(step).filter(|step| !step.is_empty())
    })
}

/// Calls `take` with the bytes and the position of each of the `data_steps`.
pub(super) fn read_data(
    file: &File,
    within: Range<u64>,
    mut take: impl FnMut(&[u8], u64) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = Vec::new();
    data_steps(file, within).try_for_each(|step| {
        buffer.resize((step.end - step.start) as usize, 0);
        file.read_exact_at(&mut buffer, step.start)?;
        take(&buffer, step.start)
    })
}

#[derive(Default)]
pub(super) struct ChunkHasher {
    buffer: Vec<u8>,
}

impl ChunkHasher {
    pub fn hash(&mut self, file: &File, chunk: Range<u64>) -> io::Result<[u8; 32]> {
        let len = chunk.end - chunk.start;
        // Looking only for data, and not for its end, keeps this cheap on a long dense file.
        let data_at = || seek(file, SeekFrom::Data(chunk.start));
        if len == CHUNK
            && data_at().map_or_else(|error| error == Errno::NXIO, |start| start >= chunk.end)
        {
            return Ok(*ZERO_CHUNK_HASH);
        }
        self.buffer.resize(len as usize, 0);
        file.read_exact_at(&mut self.buffer, chunk.start)?;
        Ok(blake3::hash(&self.buffer).into())
    }
}

/// BLAKE3 of a whole file.
pub(super) fn hash_whole(file: &File) -> io::Result<[u8; 32]> {
    Ok(blake3::Hasher::new().update_reader(file)?.finalize().into())
}
