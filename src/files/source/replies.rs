//! What the receiver already has of each file, as its replies tell it.

use super::{Outlet, Packer};
use crate::files::Stopped;
use crate::wire::records::{Reply, ZERO_CHUNK_HASH};

/// Neighbouring chunks of the receiver's copy that all have one hash.
pub(super) struct Run {
    pub hash: [u8; 32],
    pub chunks: u64,
}

#[derive(Default)]
pub(super) struct Replies {
    unread: std::vec::IntoIter<Reply>,
    /// Whether the receiver has more to say about the current file.
    are_owed: bool,
}

impl Replies {
    pub fn start_file(&mut self) {
        self.are_owed = true;
    }

    /// The current file's next run, if the receiver has one.
    pub fn next(&mut self, packer: &mut Packer<impl Outlet>) -> Result<Option<Run>, Stopped> {
        while self.are_owed {
            match self.unread.next() {
                Some(Reply::Chunk(hash)) => return Ok(Some(Run { hash, chunks: 1 })),
                Some(Reply::Zeros(chunks)) => {
                    return Ok(Some(Run { hash: *ZERO_CHUNK_HASH, chunks }));
                }
                Some(Reply::Done) => self.are_owed = false,
                None => {
                    let mut replies = packer.outlet.replies(false)?;
                    if replies.is_empty() {
                        // The receiver cannot reply to a listing that is still here.
                        packer.flush()?;
                        replies = packer.outlet.replies(true)?;
                    }
                    self.unread = replies.into_iter();
                }
            }
        }
        Ok(None)
    }
}
