//! What the receiver already has of each file, as its replies tell it.

use std::collections::VecDeque;

use super::delta::Pieces;
use super::{Outlet, Packer};
use crate::files::{OnChange, Stopped};
use crate::wire::change::Change;
use crate::wire::records::{Reply, ZERO_CHUNK_HASH};
use crate::wire::sync::{Doubt, Grain};

/// Replies are taken before their turn only while fewer than this many wait.
const MAX_UNREAD: usize = 1 << 17;

/// What the receiver says first of a file.
pub(super) enum FirstReply {
    Has,
    Declines,
    /// In a dry run: the receiver has the file, if the source has this hash.
    HasIf([u8; 32]),
    Wants(Basis),
}

/// What the receiver's copy is known by.
pub(super) enum Basis {
    /// The first run, if there is one. `Replies::next` has the others.
    Runs(Option<Run>),
    /// Pieces of this grain, which `Replies::learn` reads.
    Pieces(Grain),
}

/// Neighbouring chunks of the receiver's copy that all have one hash.
pub(super) struct Run {
    pub hash: [u8; 32],
    pub chunks: u64,
}

impl Run {
    fn of(reply: Reply) -> Option<Self> {
        match reply {
            Reply::Chunk(hash) => Some(Self { hash, chunks: 1 }),
            Reply::Zeros(chunks) => Some(Self { hash: *ZERO_CHUNK_HASH, chunks }),
            _ => None,
        }
    }
}

pub(super) struct Replies {
    unread: VecDeque<Reply>,
    /// The numbers of the entries that the receiver has said to be on its disk.
    stored: Vec<u64>,
    /// Whether the receiver has more to say about the current entry.
    are_owed: bool,
    /// What the receiver is unsure of, about the current file.
    doubt: Option<Box<Doubt>>,
    on_change: Option<OnChange>,
}

impl Replies {
    pub fn new(on_change: Option<OnChange>) -> Self {
        Self {
            unread: VecDeque::new(),
            stored: Vec::new(),
            are_owed: false,
            doubt: None,
            on_change,
        }
    }

    /// Moves on to the next entry that the receiver replies to.
    pub fn start(&mut self, packer: &mut Packer<impl Outlet>) -> Result<FirstReply, Stopped> {
        (self.are_owed, self.doubt) = (true, None);
        let first = self.take(packer)?;
        if let Some(hash) = self.doubt.as_ref().and_then(|doubt| doubt.hash) {
            return Ok(FirstReply::HasIf(hash));
        }
        Ok(match first {
            Some(Reply::Has) => FirstReply::Has,
            Some(Reply::Declines) => FirstReply::Declines,
            Some(Reply::Pieces(grain)) => FirstReply::Wants(Basis::Pieces(grain)),
            first => FirstReply::Wants(Basis::Runs(first.and_then(Run::of))),
        })
    }

    /// The current file's next run, if the receiver has one.
    pub fn next(&mut self, packer: &mut Packer<impl Outlet>) -> Result<Option<Run>, Stopped> {
        Ok(self.take(packer)?.and_then(Run::of))
    }

    /// Adds the current file's pieces to `theirs`, until they reach `end` or there are no more.
    pub fn learn(
        &mut self,
        theirs: &mut Pieces,
        end: u64,
        packer: &mut Packer<impl Outlet>,
    ) -> Result<(), Stopped> {
        while theirs.known_end < end {
            match self.take(packer)? {
                Some(Reply::Piece(piece)) => theirs.add(piece),
                _ => theirs.known_end = u64::MAX,
            }
        }
        Ok(())
    }

    /// Tells the user what the current file has turned out to need, if the receiver was unsure.
    pub fn resolve_doubt(&mut self, is_same: bool) {
        let change = self.doubt.take().and_then(|doubt| doubt.outcome(is_same));
        self.on_change.iter().zip(change).for_each(|(tell, change)| tell(change));
    }

    /// Passes over the rest of the current entry's replies.
    pub fn finish(&mut self, packer: &mut Packer<impl Outlet>) -> Result<(), Stopped> {
        while self.take(packer)?.is_some() {}
        Ok(())
    }

    /// The entries that have reached the receiver's disk since the last call. With `wait`, it waits for a note.
    pub fn stored(
        &mut self,
        outlet: &mut impl Outlet,
        mut wait: bool,
    ) -> Result<Vec<u64>, Stopped> {
        while (wait || self.unread.len() < MAX_UNREAD)
            && let replies = outlet.replies(std::mem::take(&mut wait))?
            && !replies.is_empty()
        {
            self.add(replies);
        }
        Ok(std::mem::take(&mut self.stored))
    }

    fn add(&mut self, replies: Vec<Reply>) {
        for reply in replies {
            match reply {
                Reply::Stored(number) if self.stored.len() < MAX_UNREAD => self.stored.push(number),
                Reply::Stored(_) => {}
                reply => self.unread.push_back(reply),
            }
        }
    }

    fn take(&mut self, packer: &mut Packer<impl Outlet>) -> Result<Option<Reply>, Stopped> {
        while self.are_owed {
            match self.unread.pop_front() {
                Some(Reply::Done) => self.are_owed = false,
                Some(Reply::Change(change)) => {
                    self.on_change.iter().for_each(|tell| tell(Change::clone(&change)))
                }
                Some(Reply::Unsure(doubt)) => self.doubt = Some(doubt),
                Some(reply) => return Ok(Some(reply)),
                None => {
                    let mut replies = packer.outlet.replies(false)?;
                    if replies.is_empty() {
                        // The receiver cannot reply to a listing that is still here.
                        packer.flush()?;
                        replies = packer.outlet.replies(true)?;
                    }
                    self.add(replies);
                }
            }
        }
        Ok(None)
    }
}
