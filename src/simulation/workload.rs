//! What the two hosts do with their session.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::forgers::steer;
use super::schedule::Schedule;
use crate::code::{MAX_PATHS, PathSet};
use crate::session::{Application, Carriage, Delivery, Event, Misfit, Session, SessionError};
use crate::wire::audit::Answer;
use crate::wire::blocks::BlockKeys;
use crate::wire::control::Tally;
use crate::wire::frame::{Frame, Kind};
use crate::wire::receipt::Receipt;

pub(super) trait Workload: Application<Receipt = Receipt> + Sized {
    fn new(now: Instant) -> Self;

    /// The host's process is new, and knows only what is stored.
    fn on_new_sender(&mut self, outcome: &mut Outcome, now: Instant);
    fn on_new_receiver(&mut self, step: Step<'_>);

    /// `at_sender` and `at_receiver` each take one step if they can, and tell whether they did.
    fn at_sender(&mut self, end: &mut End<Self>, step: Step<'_>) -> bool;
    fn at_receiver(&mut self, end: &mut End<Self>, step: Step<'_>) -> bool;

    /// When each host has finished its pause.
    fn ready_at(&self) -> Vec<Instant>;
}

pub(super) struct Step<'a> {
    pub schedule: &'a Schedule,
    pub outcome: &'a mut Outcome,
    pub now: Instant,
}

/// One end's session, and what an attacker with the secret learns of it.
pub(super) struct End<A: Application> {
    pub session: Session<A>,
    pub keys: Option<Arc<BlockKeys>>,
    pub false_end: Option<Frame>,
    pub next_block: u64,
    /// The answers that would pass the other end's audits.
    /// The attacker steers a block that is made later to match.
    pub awaited: Vec<Answer>,
}

pub(super) struct Outcome {
    pub ending: Result<Receipt, SessionError>,
    pub stored: Vec<Delivery>,
    /// How many of the `stored` blocks came before any lowering of the quorum.
    pub trusted_blocks: usize,
    /// The blocks that were delivered to the end that dialled.
    pub returned: Vec<Delivery>,
    pub tally: Tally,
    pub meddled: PathSet,
    pub last_round: u8,
    /// A quorum was lowered at either end, in any of the run's sessions.
    pub was_lowered: bool,
    /// The receiver gave a good receipt while T + 1 paths were in force.
    pub is_vouched_for: bool,
    /// Blocks that were neither certain nor audited, as counted by the ends that received them in the last
    /// session.
    pub unprotected_blocks: u64,
    /// The bytes sent on each path, in both directions.
    pub sent_bytes: [usize; MAX_PATHS],
    pub restarts: usize,
    /// The live blocks that came in time.
    pub live_blocks: usize,
    /// How long each of the workload `Video`'s blocks took, and what it was told of a stream that does not fit.
    pub live_delays: Vec<Duration>,
    pub misfit: Option<Misfit>,
    /// The bytes of datagrams that the routers were offered, and those that found a queue full.
    pub routed_bytes: (u64, u64),
    /// When each message came to the end that dialled.
    pub returned_at: Vec<Instant>,
    pub elapsed: Duration,
    pub receiver_ended_at: Option<Duration>,
    /// Data blocks that were sealed, over all runs.
    pub blocks_sent: usize,
    /// For each decoded block, when that was and whether it had to do without a path.
    pub history: Vec<(Duration, bool)>,
    /// The control messages on the first path, in both directions.
    pub statuses: usize,
    /// The largest window that any receiver has given.
    pub window: u64,
}

impl Outcome {
    pub fn new(window: u64) -> Self {
        Self {
            ending: Err(SessionError::FORGOTTEN),
            stored: Vec::new(),
            trusted_blocks: 0,
            returned: Vec::new(),
            tally: Tally::default(),
            meddled: PathSet::default(),
            last_round: 0,
            was_lowered: false,
            is_vouched_for: false,
            unprotected_blocks: 0,
            sent_bytes: [0; MAX_PATHS],
            restarts: 0,
            live_blocks: 0,
            live_delays: Vec::new(),
            misfit: None,
            routed_bytes: (0, 0),
            returned_at: Vec::new(),
            elapsed: Duration::ZERO,
            receiver_ended_at: None,
            blocks_sent: 0,
            history: Vec::new(),
            statuses: 0,
            window,
        }
    }
}

impl<A: Application> End<A> {
    pub fn new(session: Session<A>) -> Self {
        Self {
            false_end: session.false_end(),
            session,
            keys: None,
            next_block: 0,
            awaited: Vec::new(),
        }
    }

    /// Seals and pushes a block, and returns whether there was room for it.
    pub fn send(&mut self, kind: Kind, bytes: &[u8], step: &mut Step<'_>) -> bool {
        let has_room = self.session.has(Event::RoomForBlock)
            || kind == Kind::Metadata
                && A::CARRIAGE == Carriage::Messages
                && self.session.has(Event::RoomForShort);
        let Some((number, keys)) = has_room.then(|| self.session.reserve()).flatten() else {
            return false;
        };
        let (seal, mut bytes) =
            (|bytes| keys.seal(step.schedule.code, number, kind, bytes), bytes.to_vec());
        let asked = self.awaited.iter().find(|answer| answer.question.block == number);
        if let Some(wanted) = asked.filter(|_| kind == Kind::Data) {
            let sealed = seal(bytes.clone());
            steer(&mut bytes, &sealed, self.session.own_flow(), wanted);
        }
        self.session.push(seal(bytes), step.now);
        self.next_block = number + 1;
        self.false_end = self.false_end.take().or_else(|| self.session.false_end());
        self.keys = Some(keys);
        step.outcome.blocks_sent += usize::from(kind == Kind::Data);
        true
    }
}
