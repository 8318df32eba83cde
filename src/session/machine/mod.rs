//! One end of a session.

mod duty;
mod frames;
#[cfg(test)]
mod inspection;
mod live;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::application::{Application, Carriage};
use super::books::Standing;
use super::error::SessionError;
use super::handshake::{FlowTerms, Handshake};
use super::inbound::{Delivery, Inbound};
use super::job::{Done, Job, Verdict, Work};
use super::outbound::Outbound;
use super::paths::{Paths, name_paths};
use super::roster::Roster;
use super::tempo::Conductor;
use crate::code::{Params, PathSet};
use crate::wire::Secret;
use crate::wire::blocks::{BlockKeys, Sealed};
use crate::wire::control::{ControlCipher, Farewell, Flow, Tally, bounded};
use crate::wire::frame::Kind;
use crate::wire::handshake::{Grant, Keys, Responder, Terms};
use crate::wire::live::Channel;

/// How long a receipt that reports a failure is offered to an end that does not answer.
const FAILURE_LINGER: Duration = Duration::from_secs(1);
/// An end that is alive is heard more often than this.
const SILENCE: Duration = Duration::from_millis(1500);
/// `FAILURE_LINGER` and `SILENCE` are longer by this many round trips, in which a lost message is sent again.
const SPARE_ROUND_TRIPS: u32 = 3;
/// After this long and this many round trips without progress, a session counts as stalled.
const STALL: Duration = Duration::from_secs(2);
const STALL_ROUND_TRIPS: u32 = 5;
/// Connections must outlive an outage that is shorter than the time-out. So a session of messages also allows
/// for redialling, which takes this long and some round trips.
const REDIAL: Duration = Duration::from_secs(3);
const REDIAL_ROUND_TRIPS: u32 = 8;
/// The longest that a sender's own time-out can make a receiver keep a session of messages.
const MAX_BORROWED_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// Something that a caller can wait for. It holds for as long as [`Session::has`] says so.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// `poll_frame` has a frame for this path.
    FrameToSend(usize),
    /// `poll_live_frame` may have a frame for this path.
    LiveFrameToSend(usize),
    /// `poll_live_block` has a block for this channel.
    LiveBlockToRead(Channel),
    /// `poll_job` has a job.
    JobToRun,
    /// `poll_delivery` has a block. This event and the next seven also hold once the session has ended, so that
    /// no wait lasts for ever.
    BlockToRead,
    /// `reserve` will succeed, and the paths want another block.
    RoomForBlock,
    /// `reserve` will succeed, and a short message may go ahead of the bulk.
    RoomForShort,
    NoteToRead,
    RoomForNote,
    /// The other end has proved that it has the keys.
    Established,
    /// The other end has granted a window, which it does not if it turns the session down.
    Admitted,
    /// The ends are not in the midst of comparing their ledgers. Wait for this before a good receipt.
    Compared,
    Ended,
    /// The other end knows that the session has ended, or never will. The session can be dropped.
    Over,
    /// The other end was heard, and has since been silent for too long to be alive.
    PeerSilent,
    /// The tally no longer has this revision, or `is_stalled` no longer has this value.
    News {
        revision: u64,
        is_stalled: bool,
    },
}

/// | State | Entered | Then |
/// |---|---|---|
/// | dialling | by [`Session::dial`] | T + 1 paths carry the same answer |
/// | accepted | by [`Session::accept`] | T + 1 paths carry a status. Until then the hello may be a recording |
/// | established | | blocks flow, until a receipt comes or goes, either end gives up, or time runs out |
/// | ended | | the last word is repeated until the other end shows that it has it |
/// | over | | |
///
/// To drive a session:
///
/// 1. Tell it of each path's stream with `stream_up` and `stream_down`, and give it what arrives
///    with `on_frame` and `on_part`.
/// 2. Call `tick` after any call that takes `&mut self`, and again at the time that `tick` returns.
/// 3. Act on each [`Event`] that holds. Write `poll_frame` to the path, and run each `poll_job` on any
///    thread and bring its verdict back.
pub(crate) struct Session<A: Application> {
    params: Params,
    terms: Terms,
    timeout: Duration,
    handshake: Handshake,
    paths: Paths,
    roster: Roster,
    conductor: Conductor,
    /// The cipher and the flows exist from the end of the handshake, and each flow only if it is wanted.
    cipher: Option<ControlCipher>,
    outbound: Option<Outbound<A>>,
    silent: PathSet,
    inbound: Option<Inbound<A>>,
    /// When the session began, and later when its handshake ended.
    began: Instant,
    /// The latest time that `tick` was given.
    now: Instant,
    /// The other end's receipt, or why there is none.
    ending: Option<Result<A::Receipt, SessionError>>,
    /// Until when this end's receipt is offered.
    linger_until: Option<Instant>,
}

impl<A: Application> Session<A> {
    pub fn dial(params: Params, secret: &Secret, terms: Terms, now: Instant) -> Self {
        Self::new(params, terms, terms.timeout, Handshake::dial(params, secret, &terms), now)
    }

    /// Answers a hello that T + 1 paths have carried. With a `window` of 0 no block is sent.
    pub fn accept(
        params: Params,
        responder: Responder,
        mut timeout: Duration,
        window: u64,
        now: Instant,
    ) -> Self {
        let terms = responder.terms;
        if A::CARRIAGE == Carriage::Messages {
            timeout = timeout.max(terms.timeout.min(MAX_BORROWED_TIMEOUT));
        }
        let grant = Grant { limit: window, timeout };
        let (keys, answer) = responder.accept(grant);
        let mut session = Self::new(params, terms, timeout, Handshake::Accepted { answer }, now);
        session.begin_flows(keys, grant, Duration::ZERO, now);
        session
    }

    fn new(
        params: Params,
        terms: Terms,
        timeout: Duration,
        handshake: Handshake,
        now: Instant,
    ) -> Self {
        Self {
            params,
            terms,
            timeout,
            handshake,
            paths: Paths::new(params, terms.is_bonded),
            roster: Roster::new(params, &terms, now),
            conductor: Conductor::new(now),
            cipher: None,
            outbound: None,
            silent: PathSet::default(),
            inbound: None,
            began: now,
            now,
            ending: None,
            linger_until: None,
        }
    }

    fn begin_flows(&mut self, keys: Keys, grant: Grant, round_trip: Duration, now: Instant) {
        let (params, terms, carriage) = (self.params, self.terms, A::CARRIAGE);
        let flow = |flow, keys| FlowTerms { params, flow, carriage, keys, terms, grant };
        let forward = flow(Flow::Forward, keys.forward);
        self.roster.begin(forward.heartbeat(), now);
        self.conductor.long_heartbeat = forward.long_heartbeat();
        let forward = Some(forward);
        let backward =
            (carriage == Carriage::Messages).then(|| flow(Flow::Backward, keys.backward));
        let has_dialled = self.handshake.has_dialled();
        let (sent, received) = if has_dialled { (forward, backward) } else { (backward, forward) };
        self.outbound = sent.map(|flow| Outbound::new(&flow, round_trip, now));
        self.inbound = received.map(|flow| Inbound::new(&flow, round_trip, now));
        (self.cipher, self.began) = (Some(keys.control), now);
        if let Some(inbound) = &mut self.inbound {
            let up = self.paths.with(|path| path.up_since.is_some());
            up.iter().for_each(|path| inbound.on_stream(path, now));
        }
        if let Some(outbound) = &mut self.outbound {
            self.paths
                .with(|path| path.up_since.is_some())
                .iter()
                .for_each(|path| outbound.on_stream(path, now));
        }
    }

    pub fn has(&self, event: Event) -> bool {
        let (outbound, inbound) = (self.outbound.as_ref(), self.inbound.as_ref());
        let has_ended = self.ending.is_some();
        match event {
            Event::FrameToSend(path) => {
                !self.paths[path].is_greeted
                    || self.roster.owes_call(path)
                    || inbound.is_some_and(|flow| flow.has_frame(path))
                    || outbound.is_some_and(|flow| flow.has_frame(path))
            }
            Event::LiveFrameToSend(path) => {
                outbound.is_some_and(|flow| flow.timely.has_packet(path))
                    || inbound.is_some_and(|flow| flow.channels.has_report(path))
            }
            Event::LiveBlockToRead(channel) => {
                inbound.is_some_and(|flow| flow.channels.has_block(channel))
            }
            Event::JobToRun => {
                inbound.is_some_and(Inbound::has_job) || outbound.is_some_and(Outbound::has_job)
            }
            Event::BlockToRead => has_ended || inbound.is_some_and(Inbound::has_delivery),
            Event::RoomForBlock => has_ended || outbound.is_some_and(Outbound::has_room),
            Event::RoomForShort => has_ended || outbound.is_some_and(Outbound::has_room_for_short),
            Event::NoteToRead => has_ended || outbound.is_some_and(Outbound::has_note),
            Event::RoomForNote => has_ended || inbound.is_some_and(Inbound::has_room_for_note),
            Event::Established => has_ended || self.is_established(),
            Event::Admitted => has_ended || outbound.is_some_and(|flow| flow.peer.limit > 0),
            Event::Compared => has_ended || self.standing() != Standing::Comparing,
            Event::Ended => has_ended,
            Event::Over => has_ended && self.is_over(),
            Event::PeerSilent => (inbound.and_then(Inbound::heard_at))
                .is_some_and(|at| self.now > at + SILENCE + self.spare_time()),
            Event::News { .. } => event != self.news(),
        }
    }

    /// The event that holds once there is anything new to tell users.
    pub fn news(&self) -> Event {
        Event::News { revision: self.tally().revision(), is_stalled: self.is_stalled() }
    }

    pub fn is_established(&self) -> bool {
        match self.handshake {
            Handshake::Dialling { .. } => false,
            Handshake::Answered { .. } => true,
            Handshake::Accepted { .. } => {
                self.inbound.as_ref().and_then(Inbound::heard_at).is_some()
            }
        }
    }

    fn is_over(&self) -> bool {
        if self.handshake.has_dialled() {
            // The other end hangs up once it has the farewell.
            let up = self.paths.with(|path| path.up_since.is_some());
            return self.cipher.is_none() || up.len() <= self.params.tolerate();
        }
        let has_farewell = self.inbound.as_ref().is_some_and(|flow| flow.peer.farewell.is_some());
        self.linger_until.is_some_and(|until| has_farewell || self.now >= until)
    }

    /// The other end's receipt, or why the session ended without one.
    pub fn ending(&self) -> Option<&Result<A::Receipt, SessionError>> {
        self.ending.as_ref()
    }

    pub fn error(&self) -> Option<&SessionError> {
        self.ending.as_ref()?.as_ref().err()
    }

    /// How the two ends' ledgers stand on the blocks that come to this end.
    pub fn standing(&self) -> Standing {
        self.inbound.as_ref().map_or(Standing::Sound, Inbound::standing)
    }

    pub fn is_bonded(&self) -> bool {
        self.terms.is_bonded
    }

    /// Whether the handshake's answer has ever come on `path`.
    pub fn has_answered(&self, path: usize) -> bool {
        self.paths[path].has_answered
    }

    /// Whether the handshake waits because some paths are up, and too few.
    pub fn lacks_paths(&self) -> bool {
        let up = self.paths.with(|path| path.up_since.is_some()).len();
        self.cipher.is_none() && (1..=self.params.tolerate()).contains(&up)
    }

    pub fn never_connected(&self) -> PathSet {
        self.inbound.as_ref().map(Inbound::never_connected).unwrap_or_default()
    }

    /// How many of this end's blocks the other end has confirmed.
    pub fn confirmed(&self) -> u64 {
        self.outbound.as_ref().map_or(0, |flow| flow.peer.confirmed)
    }

    /// What both ends have seen, in both flows.
    pub fn tally(&self) -> Tally {
        let mut tally = self.inbound.as_ref().map(Inbound::tally).unwrap_or_default();
        self.outbound.iter().for_each(|flow| tally.add(&flow.tally()));
        for (total, path) in tally.paths.iter_mut().zip(self.paths.iter()) {
            total.lies = total.lies.saturating_add(path.lies);
        }
        tally
    }

    /// A round trip that no T paths can lengthen, for waits to be measured in.
    pub fn round_trip(&self) -> Duration {
        match &self.inbound {
            Some(inbound) => inbound.round_trip(),
            None => self.paths.quorum_round_trip(self.params.all_paths()),
        }
    }

    /// What to add to a wait that suits a short link.
    pub fn spare_time(&self) -> Duration {
        self.round_trip() * SPARE_ROUND_TRIPS
    }

    pub fn is_stalled(&self) -> bool {
        let since = self.slowest_flow(|inbound| inbound.progress_at);
        self.ending.is_none() && self.now > since + STALL + self.round_trip() * STALL_ROUND_TRIPS
    }

    /// When the flow that has waited longest last moved, or until when the other end may rightly be silent.
    fn slowest_flow(&self, moved_at: fn(&Inbound<A>) -> Instant) -> Instant {
        let outbound = self.outbound.as_ref().map(|flow| flow.progress_at);
        let slowest = self.inbound.iter().map(moved_at).chain(outbound).min();
        slowest.unwrap_or(self.began).max(self.conductor.excused_until)
    }

    /// What the session is waiting for, in words.
    pub fn diagnosis(&self) -> String {
        let has_dialled = self.handshake.has_dialled();
        let peer = if has_dialled { "receiver" } else { "sender" };
        let mut seen = vec![match (&self.outbound, &self.inbound) {
            (Some(outbound), Some(inbound)) if outbound.progress_at < inbound.progress_at => {
                outbound.diagnosis(peer)
            }
            (_, Some(inbound)) => inbound.diagnosis(peer),
            (Some(outbound), None) => outbound.diagnosis(peer),
            _ => format!("the receiver must answer on {} paths", self.params.tolerate() + 1),
        }];
        seen.extend(match has_dialled {
            true => self.paths.describe(self.params.all_paths(), self.cipher.is_none()),
            false => self.paths.describe_absent(),
        });
        let lagging = self.outbound.as_ref().map(Outbound::lagging).unwrap_or_default();
        for (paths, deed) in [(lagging, "fell behind"), (self.tally().liars(), "lied")] {
            seen.extend((!paths.is_empty()).then(|| format!("{} {deed}", name_paths(paths))));
        }
        seen.join("; ")
    }

    /// The next block's number and the keys to seal it with, if the window has room. The block's bytes
    /// must be fixed by now: an audit's key may be drawn as soon as a later block is pushed.
    pub fn reserve(&mut self) -> Option<(u64, Arc<BlockKeys>)> {
        let outbound = self.outbound.as_mut().filter(|_| self.ending.is_none())?;
        Some((outbound.reserve()?, outbound.keys.clone()))
    }

    /// Sends a reserved block as its plan says. Blocks of a sequence may come in any order.
    pub fn push(&mut self, block: Sealed, now: Instant) {
        if let Some(outbound) = &mut self.outbound {
            outbound.push(block, now);
        }
    }

    /// In a flow of messages, the length that suits the next block.
    pub fn block_len(&self) -> Option<usize> {
        self.outbound.as_ref()?.block_len()
    }

    /// The kind for a message of `len` bytes that someone waits for.
    pub fn prompt_kind(&self, len: usize) -> Kind {
        self.outbound.as_ref().map_or(Kind::Metadata, |flow| flow.prompt_kind(len))
    }

    /// Says until when someone waits for short messages, so that bulk must not queue up ahead of them.
    pub fn set_interactive_until(&mut self, until: Instant) {
        self.outbound.iter_mut().for_each(|flow| flow.interactive_until = until);
    }

    pub fn take_note(&mut self) -> Option<A::Note> {
        self.outbound.as_mut()?.take_note()
    }

    /// Call this only while [`Event::RoomForNote`] holds.
    pub fn send_note(&mut self, note: A::Note) {
        if let (Some(inbound), Some(cipher)) = (&mut self.inbound, &mut self.cipher) {
            inbound.send_note(cipher, note);
        }
    }

    /// Sets how many blocks of a sequence may be on their way or waiting, on short links. Credit
    /// already given stands.
    pub fn set_window(&mut self, blocks: u64) {
        self.inbound.iter_mut().for_each(|flow| flow.set_window(blocks));
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        let outbound = self.outbound.as_mut().and_then(Outbound::poll_job);
        outbound.or_else(|| self.inbound.as_mut()?.poll_job().map(Work::Decode)).map(Job)
    }

    pub fn on_verdict(&mut self, verdict: Verdict, now: Instant) {
        match (verdict.0, &mut self.inbound, &mut self.outbound) {
            (Done::Decoded(outcome), Some(inbound), _) => inbound.on_outcome(outcome, now),
            (Done::Answered(answer), _, Some(outbound)) => outbound.on_answer(answer),
            (Done::Repaired((block, packets)), _, Some(outbound)) => {
                outbound.on_repair(block, packets)
            }
            _ => {}
        }
    }

    /// For a drill: from now on, whatever a path sends has the fingerprint that it claims.
    pub fn break_fingerprints(&mut self) {
        self.inbound.iter_mut().for_each(Inbound::break_fingerprints);
    }

    /// Blocks that were decoded before the end are still delivered after it.
    pub fn poll_delivery(&mut self) -> Option<Delivery> {
        self.inbound.as_mut()?.poll_delivery()
    }

    /// Ends the session, unless it has ended.
    pub fn fail(&mut self, error: SessionError) {
        self.end(Err(error));
    }

    /// Ends the session with this end's receipt. A receipt that `is_good` is offered for a whole time-out.
    pub fn finish(&mut self, receipt: A::Receipt, is_good: bool, now: Instant) {
        self.fail(SessionError::Closed);
        let linger = if is_good { self.timeout } else { FAILURE_LINGER + self.spare_time() };
        self.linger_until = Some(now + linger);
        self.inbound.iter_mut().for_each(|flow| flow.receipt = Some(receipt.clone()));
    }

    fn end(&mut self, ending: Result<A::Receipt, SessionError>) {
        let ending = self.ending.get_or_insert(ending);
        self.inbound.iter_mut().for_each(Inbound::stop);
        if let Some(outbound) = &mut self.outbound {
            outbound.end(match ending {
                Ok(_) | Err(SessionError::Closed) => Farewell::Done,
                Err(error) => Farewell::Abort(bounded(&error.to_string())),
            });
        }
    }

    /// Does what is due, and says when to call again.
    pub fn tick(&mut self, now: Instant) -> Instant {
        self.now = now;
        let mut wake =
            self.review_duty(now).map_or(now + self.timeout, |at| at.min(now + self.timeout));
        if let (Some(inbound), Some(cipher)) = (&mut self.inbound, &mut self.cipher) {
            wake = wake.min(inbound.tick(cipher, now));
        }
        let mut deadline = self.slowest_flow(Inbound::excused_at) + self.timeout;
        if A::CARRIAGE == Carriage::Messages && self.is_established() {
            deadline += REDIAL + self.round_trip() * REDIAL_ROUND_TRIPS;
        }
        if now < deadline {
            wake = wake.min(deadline);
        } else if self.ending.is_none() {
            self.fail(SessionError::TimedOut { after: self.timeout, seen: self.diagnosis() });
        }
        if let (Some(outbound), Some(cipher)) = (&mut self.outbound, &mut self.cipher) {
            wake = wake.min(outbound.tick(cipher, &self.paths, now));
        }
        wake.min(self.linger_until.filter(|until| now < *until).unwrap_or(wake))
    }
}
