//! A share on disk: one packet for each stripe, each after its length as a little-endian u32.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind, IoSlice, Read, Seek, SeekFrom, Write};
use std::path::Path;

use bytes::Bytes;

use crate::store::FileWriter;
use crate::sys::{Staged, Syncs};

/// A share is synced after every so many stripes. That bounds the last sync, which the client
/// waits for, and tells a resumed repair how much of its file is safe.
const SYNC_STRIPES: u64 = 32;

/// Shares leave this much of the disk free, so that there is room for the record of a removal.
const RESERVE: u64 = 1 << 20;

pub(in crate::store) struct ShareReader(File);

impl ShareReader {
    pub fn new(file: File) -> Self {
        Self(file)
    }

    pub fn skip(&mut self, stripes: u64) -> io::Result<()> {
        (0..stripes).try_for_each(|_| {
            let len = self.next_len()?;
            self.0.seek_relative(len as i64)
        })
    }

    /// The next packet, which must be there and have at most `limit` bytes.
    pub fn read(&mut self, limit: usize) -> io::Result<Bytes> {
        let len = self.next_len()?;
        if len > limit {
            return Err(ErrorKind::InvalidData.into());
        }
        let mut packet = vec![0; len];
        self.0.read_exact(&mut packet)?;
        Ok(packet.into())
    }

    fn next_len(&mut self) -> io::Result<usize> {
        let mut prefix = [0; 4];
        self.0.read_exact(&mut prefix)?;
        match u32::from_le_bytes(prefix) {
            0 => Err(ErrorKind::InvalidData.into()),
            len => Ok(len as usize),
        }
    }
}

pub(in crate::store) struct ShareWriter {
    staged: Staged,
    out: FileWriter,
    stripes: u64,
}

impl ShareWriter {
    pub fn new(staged: Staged) -> io::Result<Self> {
        Ok(Self { out: FileWriter::new(staged.file().try_clone()?, 0), staged, stripes: 0 })
    }

    /// Opens a partial share, and cuts it back to the stripes that were surely synced. Those are
    /// the ones before the last sync point that a whole later packet follows.
    pub fn resume(path: &Path) -> io::Result<(Self, u64)> {
        Self::cut(Staged::resumable(path)?, false)
    }

    /// As `resume`, for a file whose every whole packet is safe. `None` while another writer has the file.
    pub fn resume_unsynced(path: &Path) -> io::Result<Option<Self>> {
        let staged = Staged::resumable(path)?;
        match staged.file().try_lock() {
            Ok(()) => Ok(Some(Self::cut(staged, true)?.0)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    pub fn stripes(&self) -> u64 {
        self.stripes
    }

    fn cut(staged: Staged, is_all_safe: bool) -> io::Result<(Self, u64)> {
        let file = staged.file().try_clone()?;
        let (len, mut reader) = (file.metadata()?.len(), ShareReader(file));
        let (mut start, mut safe) = (0, (0, 0));
        for stripe in 0.. {
            let end = reader.skip(1).and_then(|()| reader.0.stream_position());
            let Some(end) = end.ok().filter(|&end| end <= len) else { break };
            if is_all_safe {
                safe = (stripe + 1, end);
            } else if stripe % SYNC_STRIPES == 0 {
                safe = (stripe, start);
            }
            start = end;
        }
        let (ShareReader(mut file), (stripes, offset)) = (reader, safe);
        file.set_len(offset)?;
        file.seek(SeekFrom::Start(offset))?;
        Ok((Self { staged, out: FileWriter::new(file, offset), stripes }, stripes))
    }

    pub fn append(&mut self, packet: &[Bytes]) -> io::Result<()> {
        let len: usize = packet.iter().map(Bytes::len).sum();
        let space = rustix::fs::fstatvfs(&self.out.file)?;
        // Some file systems report no sizes at all.
        if space.f_blocks > 0
            && space.f_bavail.saturating_mul(space.f_frsize) < len as u64 + RESERVE
        {
            return Err(ErrorKind::StorageFull.into());
        }
        let prefix = (len as u32).to_le_bytes();
        let chunks = [&prefix[..]].into_iter().chain(packet.iter().map(|chunk| &chunk[..]));
        let mut slices: Vec<IoSlice<'_>> = chunks.map(IoSlice::new).collect();
        let mut left = &mut slices[..];
        while !left.is_empty() {
            match self.out.write_vectored(left) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => IoSlice::advance_slices(&mut left, written),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.stripes += 1;
        if self.stripes.is_multiple_of(SYNC_STRIPES) {
            self.out.file.sync_data()?;
        }
        Ok(())
    }

    /// The file, synced and ready to be committed.
    pub fn finish(self) -> io::Result<Staged> {
        self.staged.sync().map(|()| self.staged)
    }

    /// As `finish`, with a sync that may be shared.
    pub async fn finish_among(self, syncs: &Syncs<'_>) -> io::Result<Staged> {
        drop(self.out);
        syncs.file(self.staged.file()).await.map(|()| self.staged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_resumed_share_keeps_only_synced_stripes() {
        let folder = tempfile::tempdir().unwrap();
        let packet = |stripe: u64| Bytes::from(vec![stripe as u8; 10 + stripe as usize]);
        for (written, torn, kept) in [(0, 0, 0), (32, 0, 0), (33, 1, 0), (33, 0, 32), (70, 5, 64)] {
            let path = folder.path().join(format!("{written}-{torn}"));
            let (mut writer, _) = ShareWriter::resume(&path).unwrap();
            (0..written).for_each(|stripe| writer.append(&[packet(stripe)]).unwrap());
            writer.out.file.set_len(writer.out.file.metadata().unwrap().len() - torn).unwrap();

            let (mut writer, stripes) = ShareWriter::resume(&path).unwrap();
            assert_eq!(stripes, kept);
            (kept..80).for_each(|stripe| writer.append(&[packet(stripe)]).unwrap());
            let mut reader = ShareReader::new(File::open(&path).unwrap());
            (0..80).for_each(|stripe| assert_eq!(reader.read(100).unwrap(), packet(stripe)));
            assert!(reader.read(100).is_err());
        }
    }
}
