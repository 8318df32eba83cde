//! The sending end's part in audits.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::wire::audit::{Answer, MAX_AUDITS, Question};
use crate::wire::blocks::Sealed;
use crate::wire::control::Flow;
use crate::wire::frame::Kind;

/// By block, the questions of the newest status.
#[derive(Default)]
pub(super) struct Answers(BTreeMap<u64, (Question, State)>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Asked,
    Hashing,
    Answered(Answer),
}

pub(in crate::session) struct Hashing {
    question: Question,
    flow: Flow,
    kind: Kind,
    ciphertext: Bytes,
}

impl Answers {
    pub fn on_questions(&mut self, questions: &[Question]) {
        let state = |question: &Question| match self.0.get(&question.block) {
            Some(known) if known.0 == *question => (question.block, *known),
            _ => (question.block, (*question, State::Asked)),
        };
        self.0 = questions.iter().take(MAX_AUDITS).map(state).collect();
    }

    /// The next block to hash. A question may have to wait for its block, if a later block was sealed first.
    pub fn next<'a>(&self, retained: &'a BTreeMap<u64, Sealed>) -> Option<&'a Sealed> {
        let mut asked = self.0.iter().filter(|(_, (_, state))| *state == State::Asked);
        asked.find_map(|(block, _)| retained.get(block))
    }

    pub fn begin(&mut self, flow: Flow, block: &Sealed) -> Option<Hashing> {
        let (question, state) = self.0.get_mut(&block.number)?;
        *state = State::Hashing;
        Some(Hashing {
            question: *question,
            flow,
            kind: block.kind,
            ciphertext: block.ciphertext.clone(),
        })
    }

    pub fn on_answer(&mut self, answer: Answer) {
        let asked = self.0.get_mut(&answer.question.block).filter(|it| it.0 == answer.question);
        asked.into_iter().for_each(|(_, state)| *state = State::Answered(answer));
    }

    pub fn ready(&self) -> impl Iterator<Item = Answer> {
        self.0
            .values()
            .filter_map(|(_, state)| if let State::Answered(it) = state { Some(*it) } else { None })
    }
}

impl Hashing {
    pub fn size(&self) -> usize {
        self.ciphertext.len()
    }

    pub fn run(self) -> Answer {
        self.question.answer(self.flow, self.kind, &self.ciphertext)
    }
}
