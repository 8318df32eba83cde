//! Sends the bytes of one open file that the receiver lacks.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::buffer::spare_capacity;

use super::delta::Pieces;
use super::replies::{Basis, Replies, Run};
use super::{Outlet, Packer};
use crate::files::chunks::{ChunkHasher, next_data};
use crate::files::pieces::Cutter;
use crate::files::{Stamp, Stopped};
use crate::wire::records::{CHUNK, Record, ZERO_CHUNK_HASH};

/// The sender waits to know the receiver's pieces up to this many bytes beyond the piece in hand.
const LOOK_AHEAD: u64 = 1 << 20;
/// One part in this many of a file may be sent before all the receiver's pieces are known.
const UNPROVED_SHARE: u64 = 500;
/// In a copy on one host, the kernel moves data of this length or more. The two ends must take turns for that, so less
/// is quicker in blocks.
const MIN_LOAN: u64 = 256 << 10;

#[derive(Debug, thiserror::Error)]
pub(super) enum FileError {
    #[error("the transfer has ended")]
    Stopped,
    #[error("it has vanished; with --allow-changes that is no error")]
    Vanished,
    #[error(
        "it changed while it was being sent; send it again when it is at rest, or with \
         --allow-changes"
    )]
    Changed,
    #[error(
        "its size of {0} bytes is only nominal, as in /proc and /sys; send it as a stream, with \
         `send - --name NAME < FILE`"
    )]
    Nominal(u64),
    #[error("it is a secret key of vpec, which relays could read; send it without --pure")]
    ExposedKey,
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<Stopped> for FileError {
    fn from(_: Stopped) -> Self {
        Self::Stopped
    }
}

/// One file, between its `Begin` and the record that settles it.
pub(super) struct Contents<'a, O> {
    pub file: &'a File,
    /// The file's stamp when it was opened.
    pub stamp: Stamp,
    pub is_sparse: bool,
    /// Whether to read on after a change.
    pub allow_changes: bool,
    pub packer: &'a mut Packer<O>,
    pub hasher: &'a mut ChunkHasher,
    /// How many of the file's bytes the receiver already had.
    pub kept: u64,
}

impl<O: Outlet> Contents<'_, O> {
    pub fn send(&mut self, basis: Basis, replies: &mut Replies) -> Result<(), FileError> {
        match basis {
            Basis::Runs(first) => self.send_by_chunks(first, replies)?,
            Basis::Pieces(grain) => {
                let (size, mut theirs) = (self.stamp.size, Pieces::new(grain));
                let mut unproved = size / UNPROVED_SHARE;
                self.around_holes(0..size, |it, data| {
                    it.send_by_pieces(data, (&mut theirs, &mut unproved), replies).map_err(
                        |error| match error {
                            FileError::Io(error) if error.kind() == ErrorKind::UnexpectedEof => {
                                it.wrong_size()
                            }
                            other => other,
                        },
                    )
                })?;
            }
        }
        // Files such as those in /proc claim to be empty, and must not arrive so.
        if self.file.read_at(&mut [0], self.stamp.size)? > 0 {
            return Err(self.wrong_size());
        }
        self.check_unchanged()
    }

    /// Sends `data` by pieces, in step with the receiver's list of its own, so that both ends work at once.
    /// Up to `unproved` more bytes may be sent that the rest of that list might have spared.
    fn send_by_pieces(
        &mut self,
        data: Range<u64>,
        (theirs, unproved): (&mut Pieces, &mut u64),
        replies: &mut Replies,
    ) -> Result<(), FileError> {
        let mut cutter = Cutter::new(self.file, data, theirs.grain);
        loop {
            let start = cutter.position();
            replies.learn(theirs, start + LOOK_AHEAD, self.packer)?;
            self.check_may_go_on(start)?;
            let piece = if let Some(piece) = theirs.follow(start, cutter.ahead()?) {
                cutter.pass(piece.len as usize);
                piece
            } else {
                let Some((_, bytes)) = cutter.next()? else { return Ok(()) };
                if bytes.len() as u64 > *unproved {
                    replies.learn(theirs, u64::MAX, self.packer)?;
                }
                let Some(piece) = theirs.find(start, bytes) else {
                    *unproved = unproved.saturating_sub(bytes.len() as u64);
                    self.packer.write(bytes)?;
                    continue;
                };
                piece
            };
            self.kept += u64::from(piece.len);
            self.packer.record(&Record::Copy(piece))?;
        }
    }

    /// `theirs` is the first of the receiver's runs, and `replies` has the others.
    fn send_by_chunks(
        &mut self,
        mut theirs: Option<Run>,
        replies: &mut Replies,
    ) -> Result<(), FileError> {
        let (size, mut compared) = (self.stamp.size, 0);
        while let Some(Run { hash, chunks }) = theirs.filter(|_| compared < size) {
            let end = chunks.saturating_mul(CHUNK).saturating_add(compared).min(size);
            match self.is_sparse && chunks > 1 && hash == *ZERO_CHUNK_HASH {
                true => self.compare_with_zeros(compared..end)?,
                false => self.compare(compared..end, hash)?,
            }
            (compared, theirs) = (end, replies.next(self.packer)?);
        }
        self.send_range(compared..size)
    }

    /// Keeps each chunk of `range` that has this hash, and sends the others.
    fn compare(&mut self, range: Range<u64>, hash: [u8; 32]) -> Result<(), FileError> {
        for start in range.clone().step_by(CHUNK as usize) {
            let chunk = start..range.end.min(start + CHUNK);
            let is_same = match self.hasher.hash(self.file, chunk.clone()) {
                Ok(ours) => ours == hash,
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => false,
                Err(error) => return Err(error.into()),
            };
            self.check_may_go_on(chunk.end)?;
            if is_same { self.keep(chunk.end - start)? } else { self.send_range(chunk)? }
        }
        Ok(())
    }

    /// As `compare`, with no work for each chunk of a hole.
    fn compare_with_zeros(&mut self, mut rest: Range<u64>) -> Result<(), FileError> {
        while !rest.is_empty() {
            let data = next_data(self.file, rest.clone());
            let chunks = data.start / CHUNK * CHUNK..data.end.next_multiple_of(CHUNK).min(rest.end);
            self.check_may_go_on(chunks.start)?;
            self.keep(chunks.start - rest.start)?;
            rest.start = chunks.end;
            self.compare(chunks, *ZERO_CHUNK_HASH)?;
        }
        Ok(())
    }

    fn keep(&mut self, len: u64) -> Result<(), Stopped> {
        self.kept += len;
        self.packer.keep(len)
    }

    fn send_range(&mut self, range: Range<u64>) -> Result<(), FileError> {
        self.around_holes(range, Self::send_data)
    }

    /// Sends the holes of `rest`, and leaves each stretch between them to `send`.
    fn around_holes(
        &mut self,
        mut rest: Range<u64>,
        mut send: impl FnMut(&mut Self, Range<u64>) -> Result<(), FileError>,
    ) -> Result<(), FileError> {
        while !rest.is_empty() {
            let data =
                if self.is_sparse { next_data(self.file, rest.clone()) } else { rest.clone() };
            if data.start > rest.start {
                self.check_may_go_on(data.start)?;
                self.packer.record(&Record::Hole(data.start - rest.start))?;
            }
            rest.start = data.end;
            send(self, data)?;
        }
        Ok(())
    }

    fn send_data(&mut self, mut data: Range<u64>) -> Result<(), FileError> {
        let mut lends = O::IS_LOCAL && data.end - data.start >= MIN_LOAN;
        while lends && !data.is_empty() {
            let len = self.packer.lend(self.file, data.clone())?;
            // The kernel does not say which file has failed. An ordinary read and write will.
            (lends, data.start) = (len > 0, data.start + len);
            if !data.is_empty() && !self.allow_changes {
                self.check_unchanged()?;
            }
        }
        while !data.is_empty() {
            let read = |block: &mut Vec<u8>, room: usize| {
                read_into(block, self.file, data.start..data.end.min(data.start + room as u64))
            };
            let len = self.packer.read(read).map_err(io::Error::from)?;
            self.packer.flush_if_due()?;
            data.start += len as u64;
            if len == 0 {
                return Err(self.wrong_size());
            }
            if !data.is_empty() && !self.allow_changes {
                self.check_unchanged()?;
            }
        }
        Ok(())
    }

    fn check_unchanged(&self) -> Result<(), FileError> {
        if Stamp::of_file(self.file)? == self.stamp { Ok(()) } else { Err(FileError::Changed) }
    }

    /// Beyond its end, a file that has shrunk looks like a hole. So even a file that may change must still
    /// reach `position`.
    fn check_may_go_on(&self, position: u64) -> Result<(), FileError> {
        match self.allow_changes && Stamp::of_file(self.file)?.size >= position {
            true => Ok(()),
            false => self.check_unchanged(),
        }
    }

    /// Why the file's bytes do not end at its size.
    fn wrong_size(&self) -> FileError {
        self.check_unchanged().err().unwrap_or(FileError::Nominal(self.stamp.size))
    }
}

/// Appends the start of `range`, and reads nothing beyond it.
fn read_into(block: &mut Vec<u8>, file: &File, range: Range<u64>) -> rustix::io::Result<()> {
    let (start, wanted) = (block.len(), range.end - range.start);
    if wanted >= (block.capacity() - start) as u64 {
        return rustix::io::pread(file, spare_capacity(block), range.start).map(drop);
    }
    block.resize(start + wanted as usize, 0);
    let read = rustix::io::pread(file, &mut block[start..], range.start);
    block.truncate(start + read.unwrap_or(0));
    read.map(drop)
}
