//! Work that a session hands out, so that it can run on any thread.

use super::inbound::{BlockSeen, Decoding, Outcome};
use super::outbound::{Encoding, Hashing};
use crate::code::Packet;
use crate::wire::audit::Answer;

pub(crate) struct Job(pub(super) Work);

pub(super) enum Work {
    Decode(Decoding),
    Answer(Hashing),
    Repair(Encoding),
}

pub(crate) struct Verdict(pub(super) Done);

pub(super) enum Done {
    Decoded(Outcome),
    Answered(Answer),
    Repaired((u64, Vec<Packet>)),
}

impl Job {
    /// The bytes that the job works through.
    pub fn size(&self) -> usize {
        match &self.0 {
            Work::Decode(decoding) => decoding.size(),
            Work::Answer(hashing) => hashing.size(),
            Work::Repair(encoding) => encoding.size(),
        }
    }

    /// `observe` sees each attempt to decode.
    pub fn run(self, observe: impl FnOnce(BlockSeen<'_>)) -> Verdict {
        Verdict(match self.0 {
            Work::Decode(decoding) => Done::Decoded(decoding.run(observe)),
            Work::Answer(hashing) => Done::Answered(hashing.run()),
            Work::Repair(encoding) => Done::Repaired(encoding.run()),
        })
    }
}
