//! A file's holes, and the hashes by which the two ends compare it.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::thread;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::Stamp;
use crate::sys::cores;
use crate::wire::records::{CHUNK, ZERO_CHUNK_HASH};

const COPY_STEP: u64 = 1 << 20;
/// Hashing more chunks at once gains nothing, since the single read of them then takes most of the time.
const MAX_CHUNKS_AT_ONCE: usize = 4;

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

/// How much of a file is not holes. The count of its blocks does not tell that on a disk that compresses, or
/// that does not count blocks.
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

/// Hashes chunks. While a file is hashed from start to end, a few chunks are read in one go and each is
/// hashed on a core of its own.
#[derive(Default)]
pub(super) struct ChunkHasher {
    buffer: Vec<u8>,
    /// The file's stamp when the last whole chunk was hashed, and where that chunk ended.
    last: Option<(Stamp, u64)>,
    /// The hashes of the chunks that follow the last one hashed.
    ahead: VecDeque<[u8; 32]>,
}

impl ChunkHasher {
    pub fn hash(&mut self, file: &File, chunk: Range<u64>) -> io::Result<[u8; 32]> {
        let (len, last) = (chunk.end - chunk.start, self.last.take());
        let stamp = (len == CHUNK).then(|| Stamp::of_file(file)).transpose()?;
        let goes_on = stamp.is_some_and(|stamp| last == Some((stamp, chunk.start)));
        if !goes_on {
            self.ahead.clear();
        }
        if self.ahead.is_empty() {
            // Looking only for data, and not for its end, keeps this cheap on a long dense file.
            let data_at = || seek(file, SeekFrom::Data(chunk.start));
            if len == CHUNK
                && data_at().map_or_else(|error| error == Errno::NXIO, |start| start >= chunk.end)
            {
                return Ok(*ZERO_CHUNK_HASH);
            }
            let left =
                stamp.filter(|_| goes_on).map_or(0, |it| it.size.saturating_sub(chunk.start));
            let count = (left / CHUNK).clamp(1, cores().min(MAX_CHUNKS_AT_ONCE) as u64);
            // A bad sector further on must not make this chunk fail.
            self.hash_run(file, chunk.start, count * len).or_else(|error| {
                if count > 1 { self.hash_run(file, chunk.start, len) } else { Err(error) }
            })?;
        }
        self.last = stamp.map(|stamp| (stamp, chunk.end));
        self.ahead.pop_front().ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
    }

    fn hash_run(&mut self, file: &File, start: u64, len: u64) -> io::Result<()> {
        self.buffer.resize(len as usize, 0);
        file.read_exact_at(&mut self.buffer, start)?;
        let (first, rest) = self.buffer.split_at(len.min(CHUNK) as usize);
        self.ahead = thread::scope(|scope| {
            let spawn = |chunk| {
                thread::Builder::new().spawn_scoped(scope, move || blake3::hash(chunk)).ok()
            };
            let others: Vec<_> = rest.chunks(CHUNK as usize).map_while(spawn).collect();
            let others = others.into_iter().map_while(|other| other.join().ok());
            [blake3::hash(first)].into_iter().chain(others).map(Into::into).collect()
        });
        Ok(())
    }
}

/// A hash of a file's size, and of each chunk that is not all zeros. So holes cost nothing, and two files
/// with the same bytes have the same hash wherever their holes are.
pub(super) fn hash_whole(file: &File) -> io::Result<[u8; 32]> {
    hash_start(file, Stamp::of_file(file)?.size)
}

/// What `hash_whole` would give if the file ended at `size`.
pub(super) fn hash_start(file: &File, size: u64) -> io::Result<[u8; 32]> {
    let (mut whole, mut hasher, mut at) = (blake3::Hasher::new(), ChunkHasher::default(), 0);
    whole.update(&size.to_le_bytes());
    while at < size {
        // A short last chunk is always hashed.
        let data = if size - at > CHUNK { next_data(file, at..size) } else { at..size };
        at = data.start / CHUNK * CHUNK;
        while at < data.end {
            let hash = hasher.hash(file, at..size.min(at + CHUNK))?;
            if hash != *ZERO_CHUNK_HASH {
                whole.update(&at.to_le_bytes()).update(&hash);
            }
            at += CHUNK;
        }
    }
    Ok(whole.finalize().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_of_a_file_follows_its_bytes_and_not_its_holes() {
        let hash = |size: u64, at: u64, is_dense: bool| {
            let file = tempfile::tempfile().unwrap();
            file.set_len(size).unwrap();
            file.write_all_at(&vec![0; if is_dense { size as usize } else { 0 }], 0).unwrap();
            file.write_all_at(b"x", at).unwrap();
            hash_whole(&file).unwrap()
        };
        let mut seen = std::collections::HashSet::new();
        for size in [4 * CHUNK, 4 * CHUNK + 1, 5 * CHUNK - 1] {
            for at in [0, CHUNK, 2 * CHUNK, 2 * CHUNK - 1, size - 1] {
                assert_eq!(hash(size, at, false), hash(size, at, true), "{size} {at}");
                assert!(seen.insert(hash(size, at, false)), "{size} {at}");
            }
        }
        // Reading this file's holes would take hours.
        assert!(seen.insert(hash(8 << 40, 1 << 40, false)));
    }

    #[test]
    fn a_hash_that_was_made_ahead_is_given_only_for_its_own_chunk() {
        let (mut rng, len) = (fastrand::Rng::with_seed(1), 6 * CHUNK + 5);
        let files = [0, 1].map(|_| {
            let (file, mut bytes) = (tempfile::tempfile().unwrap(), vec![0; len as usize]);
            rng.fill(&mut bytes);
            file.write_all_at(&bytes, 0).unwrap();
            (file, bytes)
        });
        let mut hasher = ChunkHasher::default();
        let whole = (0..7).map(|index| (0, index));
        for (file, index) in whole.chain([(0, 0), (0, 1), (1, 2), (1, 3), (1, 5), (0, 6)]) {
            let ((file, bytes), chunk) =
                (&files[file], index * CHUNK..len.min((index + 1) * CHUNK));
            let wanted = blake3::hash(&bytes[chunk.start as usize..chunk.end as usize]);
            assert_eq!(wanted, hasher.hash(file, chunk).unwrap());
        }
    }
}
