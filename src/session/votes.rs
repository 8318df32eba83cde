use std::collections::VecDeque;

use bytes::Bytes;

use crate::code::Params;

/// How many messages one path may run ahead of another and still vote with it.
const MAX_VOTES: usize = 2048;
const MAX_BYTES: usize = 1 << 20;

/// Finds the messages that T + 1 paths have carried. One of those paths is honest.
///
/// It compares bytes and not hashes, since the attacker may be able to break those. A path that
/// floods pushes out only its own votes.
pub(super) struct Votes {
    votes: Vec<VecDeque<(u64, Bytes)>>,
    needed: usize,
}

impl Votes {
    pub fn new(params: Params) -> Self {
        Self { votes: vec![VecDeque::new(); params.paths()], needed: params.tolerate() + 1 }
    }

    /// Whether enough paths have now carried these bytes under this number.
    pub fn vote(&mut self, path: usize, number: u64, bytes: Bytes) -> bool {
        let (vote, own) = ((number, bytes), &mut self.votes[path]);
        if !own.contains(&vote) {
            own.push_front(vote.clone());
            let mut room = MAX_BYTES;
            let fits = |(_, bytes): &&(u64, Bytes)| {
                room.checked_sub(bytes.len()).map(|left| room = left).is_some()
            };
            own.truncate(own.iter().take(MAX_VOTES).take_while(fits).count());
        }
        self.votes.iter().filter(|votes| votes.contains(&vote)).count() >= self.needed
    }

    /// Drops the votes for messages up to `number`, once a newer one makes them useless.
    pub fn forget_through(&mut self, number: u64) {
        self.votes.iter_mut().for_each(|votes| votes.retain(|(own, _)| *own > number));
    }
}
