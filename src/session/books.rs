//! Keeps one end's [`Ledger`] of a flow whose quorum may be lowered, and compares the sender's with the receiver's.

use std::collections::{BTreeMap, VecDeque};

use super::handshake::FlowTerms;
use super::limits::MAX_MESSAGES;
use crate::wire::ledger::{Account, Ledger, Mark};

/// How many states a `History` keeps. A sender that hears the receiver is never further behind than its window.
const REMEMBERED: usize = MAX_MESSAGES as usize + 1;

/// How the two ends of a flow stand, after a lowered quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// No quorum has been lowered, so there is nothing to compare.
    Sound,
    /// The quorum is lowered now, so no comparison can be believed.
    Lowered,
    /// T + 1 paths are back, and have yet to bring a ledger with all that the receiver has confirmed.
    Comparing,
    Agreed,
    /// Something that one end took was false.
    AtOdds,
}

pub(super) enum Books {
    /// The quorum is never lowered, so there will be nothing to compare.
    Unneeded,
    Kept(Accounts),
}

#[derive(Default)]
pub(super) struct Accounts {
    blocks: History,
    notes: History,
    /// The marks of the blocks that are not confirmed yet.
    unconfirmed: BTreeMap<u64, Mark>,
}

/// The last few states of an account, oldest first.
struct History(VecDeque<Account>);

impl Books {
    pub fn new(terms: &FlowTerms) -> Self {
        terms.lowering().map_or(Self::Unneeded, |_| Self::Kept(Accounts::default()))
    }

    pub fn ledger(&self) -> Option<Ledger> {
        let Self::Kept(accounts) = self else { return None };
        Some(Ledger { blocks: accounts.blocks.newest(), notes: accounts.notes.newest() })
    }

    pub fn on_block(&mut self, number: u64, mark: impl FnOnce() -> Mark) {
        if let Self::Kept(accounts) = self {
            accounts.unconfirmed.insert(number, mark());
        }
    }

    /// Enters the blocks below `count`, and tells whether this end has had them all.
    pub fn on_confirmed(&mut self, count: u64) -> bool {
        let Self::Kept(Accounts { blocks, unconfirmed, .. }) = self else { return true };
        while blocks.newest().count < count {
            let Some(mark) = unconfirmed.remove(&blocks.newest().count) else { return false };
            blocks.add(mark);
        }
        true
    }

    pub fn on_note(&mut self, mark: impl FnOnce() -> Mark) {
        if let Self::Kept(accounts) = self {
            accounts.notes.add(mark());
        }
    }

    /// Compares the receiver's ledger with the sender's, as T + 1 paths have brought it.
    /// A sender need not use every note.
    pub fn compare(&self, senders: &Ledger) -> Standing {
        let Self::Kept(Accounts { blocks, notes, .. }) = self else { return Standing::Sound };
        match (blocks.has_had(senders.blocks), notes.has_had(senders.notes)) {
            (Some(false), _) | (_, Some(false)) => Standing::AtOdds,
            (_, Some(true)) if senders.blocks == blocks.newest() => Standing::Agreed,
            _ => Standing::Comparing,
        }
    }
}

impl Default for History {
    fn default() -> Self {
        Self([Account::default()].into())
    }
}

impl History {
    fn newest(&self) -> Account {
        self.0.back().copied().unwrap_or_default()
    }

    fn add(&mut self, mark: Mark) {
        self.0.push_back(self.newest().with(mark));
        if self.0.len() > REMEMBERED {
            self.0.pop_front();
        }
    }

    /// Whether the account has been in this state, or `None` if the state is too old to tell.
    fn has_had(&self, state: Account) -> Option<bool> {
        let index = state.count.checked_sub(self.0.front()?.count)?;
        Some(self.0.get(index as usize) == Some(&state))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn books(blocks: impl IntoIterator<Item = u8>) -> Books {
        let mut books = Books::Kept(Accounts::default());
        for (number, mark) in (0..).zip(blocks) {
            books.on_block(number, || [mark; 32]);
            assert!(books.on_confirmed(number + 1));
        }
        books
    }

    #[test]
    fn a_sender_that_is_behind_is_compared_with_what_the_receiver_had_then() {
        let compare =
            |senders: &[u8]| books([1, 2, 3]).compare(&books(senders.to_vec()).ledger().unwrap());
        assert_eq!(
            [compare(&[1, 2, 3]), compare(&[1, 2])],
            [Standing::Agreed, Standing::Comparing]
        );
        for senders in [&[1, 9][..], &[2, 1, 3], &[1, 2, 3, 4]] {
            assert_eq!(compare(senders), Standing::AtOdds, "{senders:?}");
        }
        let long = books(vec![1; 2 * REMEMBERED]);
        assert_eq!(long.compare(&books([9]).ledger().unwrap()), Standing::Comparing);
    }

    #[test]
    fn a_block_that_was_never_made_cannot_be_confirmed() {
        assert!(!books([1, 2]).on_confirmed(3));
    }
}
