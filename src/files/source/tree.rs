//! Sends files and folders: the listing first, then each file's bytes that the receiver lacks.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Range;

use cap_std::fs::MetadataExt;
use rustix::buffer::spare_capacity;

use super::walk::{Place, Walker};
use super::{Outlet, Packer};
use crate::files::chunks::{ChunkHasher, chunks, next_data};
use crate::files::folder::attributes;
use crate::files::{Stamp, Stopped};
use crate::wire::control::bounded;
use crate::wire::records::{
    Entry, MAX_UNSETTLED, MAX_UNSETTLED_FOLDERS, Record, Reply, ZERO_CHUNK_HASH,
};

/// Sends all that `walker` finds. `on_problem` hears of each entry that cannot be sent.
pub(crate) fn send_tree(
    walker: Walker,
    packer: Packer<impl Outlet>,
    on_problem: impl FnMut(&str),
) -> Result<(), Stopped> {
    let mut tree = Tree {
        walker,
        packer,
        on_problem,
        unsettled: VecDeque::new(),
        unsettled_folders: 0,
        replies: Vec::new().into_iter(),
        owes_replies: false,
        hasher: ChunkHasher::default(),
    };
    while let Some(next) = tree.list_ahead()? {
        match next {
            Listed::File(place) => tree.settle_file(&place)?,
            Listed::Folder | Listed::Other => tree.packer.record(&Record::Next)?,
        }
    }
    tree.packer.end()
}

enum Listed {
    File(Place),
    Folder,
    Other,
}

struct Tree<O, P> {
    walker: Walker,
    packer: Packer<O>,
    on_problem: P,
    unsettled: VecDeque<Listed>,
    unsettled_folders: usize,
    replies: std::vec::IntoIter<Reply>,
    /// Whether the receiver has more to say about the current file.
    owes_replies: bool,
    hasher: ChunkHasher,
}

#[derive(Debug, thiserror::Error)]
enum FileError {
    #[error("the transfer has ended")]
    Stopped,
    #[error("it changed while it was being sent; send it again when it is at rest")]
    Changed,
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<Stopped> for FileError {
    fn from(_: Stopped) -> Self {
        Self::Stopped
    }
}

struct Open {
    file: File,
    stamp: Stamp,
    is_sparse: bool,
}

impl Open {
    fn check_unchanged(&self) -> Result<(), FileError> {
        if Stamp::of_file(&self.file)? == self.stamp { Ok(()) } else { Err(FileError::Changed) }
    }
}

impl<O: Outlet, P: FnMut(&str)> Tree<O, P> {
    /// Lists as far ahead as is allowed, and returns the oldest unsettled entry.
    fn list_ahead(&mut self) -> Result<Option<Listed>, Stopped> {
        while self.unsettled.len() < MAX_UNSETTLED
            && self.unsettled_folders < MAX_UNSETTLED_FOLDERS
            && let Some((entry, place)) = self.walker.next()
        {
            if let Entry::Skipped(why) = &entry {
                (self.on_problem)(why);
            }
            let is_folder = matches!(entry, Entry::Enter { .. });
            self.unsettled_folders += usize::from(is_folder);
            self.unsettled.push_back(
                place.map_or(if is_folder { Listed::Folder } else { Listed::Other }, Listed::File),
            );
            self.packer.record(&Record::List(entry))?;
        }
        let next = self.unsettled.pop_front();
        self.unsettled_folders -= usize::from(matches!(next, Some(Listed::Folder)));
        Ok(next)
    }

    fn settle_file(&mut self, place: &Place) -> Result<(), Stopped> {
        self.owes_replies = true;
        let record = match self.send_file(place) {
            Ok(()) => Record::Close,
            Err(FileError::Stopped) => return Err(Stopped),
            Err(error) => {
                let why = bounded(&format!("skipped {}: {error}", place.folder.show(&place.name)));
                (self.on_problem)(&why);
                Record::Abandon(why)
            }
        };
        while self.next_hash()?.is_some() {}
        self.packer.record(&record)
    }

    /// The receiver's hash of the current file's next chunk, if it has one.
    fn next_hash(&mut self) -> Result<Option<[u8; 32]>, Stopped> {
        while self.owes_replies {
            match self.replies.next() {
                Some(Reply::Chunk(hash)) => return Ok(Some(hash)),
                Some(Reply::Done) => self.owes_replies = false,
                Some(Reply::Zeros(0)) => {}
                Some(Reply::Zeros(count)) => {
                    let rest = std::iter::once(Reply::Zeros(count - 1)).chain(&mut self.replies);
                    self.replies = rest.collect::<Vec<_>>().into_iter();
                    return Ok(Some(*ZERO_CHUNK_HASH));
                }
                None => {
                    let mut replies = self.packer.outlet.replies(false)?;
                    if replies.is_empty() {
                        // The receiver cannot reply to a listing that is still here.
                        self.packer.flush()?;
                        replies = self.packer.outlet.replies(true)?;
                    }
                    self.replies = replies.into_iter();
                }
            }
        }
        Ok(None)
    }

    fn send_file(&mut self, place: &Place) -> Result<(), FileError> {
        let mut theirs = self.next_hash()?;
        let (file, metadata) = place.folder.read(&place.name)?;
        if !self.walker.selection.wants(&place.relative, &metadata) {
            return Err(FileError::Changed);
        }
        let size = metadata.len();
        let open = Open {
            file,
            stamp: Stamp::of(&metadata),
            is_sparse: metadata.blocks().saturating_mul(512) < size,
        };
        self.packer
            .record(&Record::Begin { size: Some(size), attributes: attributes(&metadata) })?;
        let mut compared = 0;
        for chunk in chunks(size) {
            let Some(hash) = theirs else { break };
            compared = chunk.end;
            let ours = self.hasher.hash(&open.file, chunk.clone());
            open.check_unchanged()?;
            match ours? == hash {
                true => self.packer.keep(chunk.end - chunk.start)?,
                false => self.send_range(&open, chunk)?,
            }
            theirs = self.next_hash()?;
        }
        self.send_range(&open, compared..size)?;
        // Files such as those in /proc claim to be empty, and must not arrive so.
        if size == 0 && rustix::io::pread(&open.file, &mut [0; 1], 0).map_err(io::Error::from)? > 0
        {
            return Err(io::Error::other(
                "it has contents but no size; send it as a stream, with `send -`",
            )
            .into());
        }
        open.check_unchanged()
    }

    fn send_range(&mut self, open: &Open, mut rest: Range<u64>) -> Result<(), FileError> {
        while !rest.is_empty() {
            let mut data =
                if open.is_sparse { next_data(&open.file, rest.clone()) } else { rest.clone() };
            if data.start > rest.start {
                self.packer.record(&Record::Hole(data.start - rest.start))?;
            }
            while !data.is_empty() {
                let read = |block: &mut Vec<u8>| read_into(block, &open.file, data.clone());
                let len = self.packer.read(data.end - data.start, read).map_err(io::Error::from)?;
                self.packer.flush_if_due()?;
                data.start += len as u64;
                if len == 0 {
                    return Err(FileError::Changed);
                }
                if !data.is_empty() {
                    open.check_unchanged()?;
                }
            }
            rest.start = data.end;
        }
        Ok(())
    }
}

/// Appends the start of `range`, as far as `block` has room, and reads nothing beyond it.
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
