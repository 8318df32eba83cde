//! The sending end of one transfer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use humantime::format_duration;

use super::ballot::Ballot;
use super::channel::{Channel, Status};
use super::{
    MAX_ROUND_TRIP, MAX_WINDOW_GROWTH, Machine, NO_PROGRESS, NOTE_WINDOW, Outage, describe_liars,
    heartbeat, max_repairs, max_window, name_paths,
};
use crate::code::{Packet, Params, PathSet};
use crate::wire::blocks::{BlockKeys, Sealed};
use crate::wire::control::{
    Farewell, Receipt, ReceiverMessage, ReceiverStatus, SenderStatus, Tally, bounded,
};
use crate::wire::frame::{Frame, PacketFrame, Refuse};
use crate::wire::handshake::{Initiator, Terms};
use crate::wire::records::Reply;
use crate::wire::{Capabilities, Secret, VERSION};

/// The least time between statuses. Nothing but the flow of notes waits for them.
const STATUS_GAP: Duration = Duration::from_millis(20);

/// Why a transfer ended without a receipt.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SendFailure {
    #[error("{0}")]
    Refused(String),
    #[error("the receiver has restarted, or has given up on this transfer")]
    Forgotten,
    #[error("{NO_PROGRESS} for {}: {seen}", format_duration(*after))]
    TimedOut { after: Duration, seen: String },
    #[error("{0}")]
    Aborted(String),
}

pub(crate) struct Sender {
    params: Params,
    timeout: Duration,
    required: Capabilities,
    initiator: Initiator,
    hello: Bytes,
    /// Votes for the handshake's answer, and later for notes.
    ballot: Ballot,
    session: Option<Session>,
    lanes: Vec<Lane>,
    /// Blocks that the receiver has not confirmed.
    retained: BTreeMap<u64, Sealed>,
    repairs: BTreeMap<u64, (u8, Vec<Packet>)>,
    reserved: u64,
    /// Notes that have arrived and are not yet used.
    notes: BTreeMap<u64, Vec<Reply>>,
    status: SenderStatus,
    receiver: ReceiverStatus,
    progress_at: Instant,
    ending: Option<Result<Receipt, SendFailure>>,
}

struct Session {
    keys: Arc<BlockKeys>,
    channel: Channel<SenderStatus>,
    answer: Bytes,
    accepted: Capabilities,
    began: Instant,
}

#[derive(Clone, Default)]
struct Lane {
    /// Since when it has had its stream.
    up_since: Option<Instant>,
    greeted: bool,
    /// What last went wrong, until the receiver is heard on this path again.
    trouble: Option<Outage>,
    refusal: Option<Refuse>,
    heard: bool,
    /// Whether the receiver has ever answered on it.
    has_answered: bool,
    /// The round trip of its first hop, and what the answer's delay shows of the rest.
    hop_round_trip: Option<Duration>,
    answer_delay: Duration,
    /// Lies that the sender has caught itself, in what came back.
    lies: u64,
    unsent: BTreeSet<u64>,
    unsent_repairs: BTreeSet<u64>,
    /// One past the newest block that this path has taken.
    front: u64,
}

impl Lane {
    fn round_trip(&self) -> Option<Duration> {
        Some(self.hop_round_trip?.max(self.answer_delay).min(MAX_ROUND_TRIP))
    }
}

impl Status for SenderStatus {
    fn is_news(&self, last: &Self) -> bool {
        let counts = |status: &Self| {
            let measured = status.round_trips.0.iter().flatten().filter(|&&ms| ms > 0).count();
            (status.sent, status.notes_received, status.notes_taken, measured)
        };
        counts(self) != counts(last) || self.farewell != last.farewell
    }
}

impl Sender {
    pub fn new(params: Params, secret: &Secret, terms: &Terms, now: Instant) -> Self {
        let (initiator, hello) = Initiator::start(secret, terms);
        Self {
            params,
            timeout: terms.timeout,
            required: terms.wishes().required,
            initiator,
            hello,
            ballot: Ballot::new(params),
            session: None,
            lanes: vec![Lane::default(); params.paths()],
            retained: BTreeMap::new(),
            repairs: BTreeMap::new(),
            reserved: 0,
            notes: BTreeMap::new(),
            status: SenderStatus::default(),
            receiver: ReceiverStatus::default(),
            progress_at: now,
            ending: None,
        }
    }

    /// The capabilities that both ends have, once the receiver has answered.
    pub fn accepted(&self) -> Option<Capabilities> {
        self.session.as_ref().map(|session| session.accepted)
    }

    /// The next block's number and the keys to seal it with, once the window has room.
    pub fn reserve(&mut self) -> Option<(u64, Arc<BlockKeys>)> {
        let keys = self.session.as_ref().filter(|_| self.ending.is_none())?.keys.clone();
        let limit = self.receiver.limit.min(
            self.receiver.confirmed.saturating_add(max_window(self.params) * MAX_WINDOW_GROWTH),
        );
        (self.reserved < limit).then(|| {
            self.reserved += 1;
            (self.reserved - 1, keys)
        })
    }

    /// Queues a reserved block on every path. Blocks may come in any order.
    pub fn push(&mut self, block: Sealed) {
        for lane in &mut self.lanes {
            lane.unsent.insert(block.number);
        }
        self.status.sent = self.status.sent.max(block.number + 1);
        self.retained.insert(block.number, block);
    }

    /// The next note's replies.
    pub fn take_note(&mut self) -> Option<Vec<Reply>> {
        let replies = self.notes.remove(&self.status.notes_taken)?;
        self.status.notes_taken += 1;
        Some(replies)
    }

    pub fn abort(&mut self, why: &str) {
        self.end(Err(SendFailure::Aborted(why.to_owned())));
    }

    pub fn ending(&self) -> Option<&Result<Receipt, SendFailure>> {
        self.ending.as_ref()
    }

    /// Whether the receiver has hung up on some honest path, and so has had the farewell.
    pub fn is_over(&self) -> bool {
        let up = self.lanes.iter().filter(|lane| lane.up_since.is_some()).count();
        self.ending.is_some() && (self.session.is_none() || up <= self.params.tolerate())
    }

    /// Whether the receiver has ever answered on `path`.
    pub fn has_answered(&self, path: usize) -> bool {
        self.lanes[path].has_answered
    }

    #[cfg(test)]
    pub fn held_blocks(&self) -> usize {
        self.retained.len()
    }

    /// What an attacker who has the keys could make.
    #[cfg(test)]
    pub fn false_abort(&mut self) -> Option<Frame> {
        let status = SenderStatus {
            farewell: Some(Farewell::Abort("false".to_owned())),
            ..SenderStatus::default()
        };
        Some(self.session.as_mut()?.channel.seal_ahead(&status))
    }

    fn end(&mut self, ending: Result<Receipt, SendFailure>) {
        if self.ending.is_none() {
            let abort = |failure: &SendFailure| Farewell::Abort(bounded(&failure.to_string()));
            self.status.farewell = Some(ending.as_ref().map_or_else(abort, |_| Farewell::Done));
            self.ending = Some(ending);
        }
    }

    /// Returns whether an honest path could have carried this.
    fn on_answer(&mut self, path: usize, answer: Bytes, now: Instant) -> bool {
        let lane = &mut self.lanes[path];
        lane.has_answered = true;
        if let Some(session) = &self.session {
            // A relay dials its next hop first, so an answer can take two round trips.
            lane.answer_delay = (now - lane.up_since.unwrap_or(now).max(session.began)) / 2;
            return session.answer == answer;
        }
        if self.ballot.vote(path, 0, answer.clone()) {
            let Ok((keys, grant)) = self.initiator.finish(&answer) else { return false };
            let channel =
                Channel::new(self.params, keys.control, heartbeat(self.timeout, grant.timeout));
            let accepted = grant.accepted.0.unwrap_or_default();
            self.session =
                Some(Session { keys: keys.blocks, channel, answer, accepted, began: now });
            let lacking = self.required - accepted;
            if !lacking.is_empty() {
                let why = format!("the receiver is too old for {lacking}; upgrade vpec there");
                self.end(Err(SendFailure::Refused(why)));
            }
            (self.receiver.limit, self.progress_at) = (grant.limit, now);
        }
        true
    }

    /// Returns whether an honest path could have carried this.
    fn on_control(&mut self, path: usize, number: u64, sealed: Bytes, now: Instant) -> bool {
        // A fast path can be ahead of the vote on the handshake. Statuses come again, and there
        // are no notes before the first block.
        let Some(session) = &mut self.session else { return true };
        let Ok(message) = session.channel.cipher.open(number, &sealed) else { return false };
        let lane = &mut self.lanes[path];
        (lane.trouble, lane.refusal, lane.heard) = (None, None, true);
        match message {
            ReceiverMessage::Status(status) => {
                if session.channel.believe(path, number, sealed, now) {
                    self.on_status(*status, now);
                }
            }
            ReceiverMessage::Note { index, replies } => {
                let wanted = self.status.notes_received..self.status.notes_taken + NOTE_WINDOW;
                if wanted.contains(&index) && self.ballot.vote(path, number, sealed) {
                    self.notes.insert(index, replies);
                    while self.notes.contains_key(&self.status.notes_received) {
                        self.status.notes_received += 1;
                        self.progress_at = now;
                    }
                }
            }
        }
        true
    }

    fn on_status(&mut self, mut status: ReceiverStatus, now: Instant) {
        // Confirming blocks that do not exist yet must not widen the window.
        status.confirmed = status.confirmed.min(self.reserved);
        let idle =
            status.confirmed >= self.status.sent && status.notes_sent <= self.status.notes_received;
        let has_moved = status.tally.blocks > self.receiver.tally.blocks
            || status.pulse.0 > self.receiver.pulse.0;
        if idle || has_moved {
            self.progress_at = now;
        }
        self.retained = self.retained.split_off(&status.confirmed);
        self.repairs.retain(|&block, (round, _)| status.repairs.contains(&(block, *round)));
        for &(number, round) in status.repairs.iter().take(max_repairs(self.params) + 1) {
            if let (Some(session), Some(block)) = (&self.session, self.retained.get(&number))
                && !self.repairs.contains_key(&number)
            {
                self.repairs.insert(number, (round, session.keys.reseal(self.params, block)));
                self.lanes.iter_mut().for_each(|lane| lane.unsent_repairs.extend([number]));
            }
        }
        for lane in &mut self.lanes {
            lane.unsent = lane.unsent.split_off(&status.confirmed);
            lane.unsent_repairs.retain(|block| self.repairs.contains_key(block));
        }
        if let Some(receipt) = &status.receipt {
            self.end(Ok(receipt.clone()));
        }
        self.receiver = status;
    }

    /// Ends the transfer if more than T paths give the same refusal, since one of them is honest.
    fn count_refusals(&mut self) {
        let with = |test: &dyn Fn(&Lane) -> bool| -> Option<PathSet> {
            let paths: PathSet =
                (0..self.lanes.len()).filter(|&path| test(&self.lanes[path])).collect();
            (paths.len() > self.params.tolerate()).then_some(paths)
        };
        let mut refusals = self.lanes.iter().filter_map(|lane| lane.refusal);
        let failure =
            match refusals.find(|&refusal| with(&|lane| lane.refusal == Some(refusal)).is_some()) {
                Some(Refuse::Forgotten) => Some(SendFailure::Forgotten),
                Some(refusal) => Some(SendFailure::Refused(describe_refusal(refusal))),
                None => with(&|lane| matches!(lane.trouble, Some(Outage::Refused(_))))
                    .map(|paths| SendFailure::Refused(self.describe_lanes(paths).join("; "))),
            };
        if let Some(failure) = failure {
            self.end(Err(failure));
        }
    }

    fn describe_lanes(&self, paths: PathSet) -> Vec<String> {
        // The receiver answers no path until T + 1 have reached it.
        let is_sound = |lane: &&Lane| lane.up_since.is_some() && lane.trouble.is_none();
        let are_too_few = self.session.is_none()
            && self.lanes.iter().filter(is_sound).count() <= self.params.tolerate();
        let describe = |path: usize| {
            let lane = &self.lanes[path];
            let why = match (lane.refusal, &lane.trouble) {
                (Some(refusal), _) => describe_refusal(refusal),
                (_, Some(outage)) => outage.text().to_owned(),
                _ if lane.up_since.is_none() => "no answer yet".to_owned(),
                _ if are_too_few => "connected, and waiting for the other paths".to_owned(),
                _ if !lane.heard => "connected, but nothing comes back".to_owned(),
                _ => return None,
            };
            Some(format!("path {}: {why}", path + 1))
        };
        paths.iter().filter_map(describe).collect()
    }

    /// The oldest repair that `path` has not sent. First packets of blocks under repair go before
    /// it, since each is smaller and may settle its block.
    fn next_repair(&mut self, path: usize) -> Option<u64> {
        let lane = &mut self.lanes[path];
        lane.unsent_repairs.is_disjoint(&lane.unsent).then(|| lane.unsent_repairs.pop_first())?
    }

    /// The oldest block that `path` has not sent. A path that the receiver has stopped waiting for
    /// starts where the others are, so that it can catch up, and sends the rest when it is idle.
    fn next_block(&mut self, path: usize) -> Option<u64> {
        let mut start = 0;
        if PathSet(self.receiver.lagging).contains(path) {
            let mut fronts: Vec<u64> = self.lanes.iter().map(|lane| lane.front).collect();
            start = *fronts.select_nth_unstable(self.params.tolerate()).1;
        }
        let lane = &mut self.lanes[path];
        let urgent = lane.unsent_repairs.intersection(&lane.unsent).next();
        let block = *urgent.or(lane.unsent.range(start..).next()).or(lane.unsent.last())?;
        lane.unsent.remove(&block);
        lane.front = lane.front.max(block + 1);
        Some(block)
    }
}

fn describe_refusal(refusal: Refuse) -> String {
    match refusal {
        Refuse::Version(theirs) => format!(
            "the receiver speaks wire version {theirs}, and this sender speaks version \
             {VERSION}; upgrade the older one"
        ),
        Refuse::Secret => {
            "the receiver refused our end-to-end secret; both ends need the same secret file"
                .to_owned()
        }
        Refuse::Forgotten => SendFailure::Forgotten.to_string(),
    }
}

impl Machine for Sender {
    fn link_up(&mut self, path: usize, now: Instant) {
        let lane = &mut self.lanes[path];
        (lane.up_since, lane.greeted, lane.heard) = (Some(now), false, false);
        lane.unsent = self.retained.keys().copied().collect();
        lane.unsent_repairs = self.repairs.keys().copied().collect();
        if let Some(session) = &mut self.session {
            session.channel.rejoin(path);
        }
    }

    fn set_round_trip(&mut self, path: usize, time: Duration) {
        self.lanes[path].hop_round_trip = Some(time);
    }

    fn link_down(&mut self, path: usize, outage: Outage) {
        let lane = &mut self.lanes[path];
        lane.lies += u64::from(matches!(outage, Outage::Garbled(_)));
        // A receiver that waits in vain for the other paths closes the stream of a sound one.
        let is_sound = self.session.is_none() && matches!(outage, Outage::Ended(_));
        (lane.up_since, lane.trouble) = (None, Some(outage).filter(|_| !is_sound));
        self.count_refusals();
    }

    fn on_frame(&mut self, path: usize, frame: Frame, now: Instant) {
        let honest = match frame {
            Frame::Accept(answer) => self.on_answer(path, answer, now),
            Frame::Control { number, sealed } => self.on_control(path, number, sealed, now),
            Frame::Refuse(refusal) => {
                self.lanes[path].refusal = Some(refusal);
                self.count_refusals();
                true
            }
            _ => false,
        };
        self.lanes[path].lies += u64::from(!honest);
    }

    fn poll_frame(&mut self, path: usize) -> Option<Frame> {
        if !std::mem::replace(&mut self.lanes[path].greeted, true) {
            return Some(Frame::open(self.session.is_some(), self.hello.clone()));
        }
        let status = self.session.as_mut()?.channel.poll(path);
        if status.is_some() || self.ending.is_some() {
            return status;
        }
        let (block, round, packets) = match self.next_repair(path) {
            Some(block) => {
                self.repairs.get(&block).map(|(round, packets)| (block, *round, packets))?
            }
            None => self
                .next_block(path)
                .and_then(|block| Some((block, 0, &self.retained.get(&block)?.packets)))?,
        };
        let (kind, chunks) = (self.retained.get(&block)?.kind, packets[path].chunks.clone());
        Some(Frame::Packet(PacketFrame { block, kind, round, chunks }))
    }

    fn tick(&mut self, now: Instant) -> Instant {
        let mut wake = self.progress_at + self.timeout;
        if now >= wake {
            self.end(Err(SendFailure::TimedOut { after: self.timeout, seen: self.diagnosis() }));
            wake = now + self.timeout;
        }
        let gap = if self.ending.is_some() { Duration::ZERO } else { STATUS_GAP };
        let millis =
            |lane: &Lane| lane.round_trip().map_or(0, |time| time.as_millis().max(1) as u16);
        self.status.round_trips = self.lanes.iter().map(millis).collect::<Vec<_>>().into();
        let session = self.session.as_mut();
        session.map_or(wake, |session| {
            wake.min(session.channel.announce(self.status.clone(), gap, now))
        })
    }

    fn tally(&self) -> Tally {
        let mut tally = self.receiver.tally.clone();
        for (path, lane) in tally.paths.iter_mut().zip(&self.lanes) {
            path.lies = path.lies.saturating_add(lane.lies);
        }
        tally
    }

    fn progress_at(&self) -> Instant {
        self.progress_at
    }

    fn round_trip(&self) -> Duration {
        let mut times: Vec<_> = self.lanes.iter().map(Lane::round_trip).collect();
        times.sort_unstable();
        times.into_iter().nth_back(self.params.tolerate()).flatten().unwrap_or_default()
    }

    fn diagnosis(&self) -> String {
        let (needed, lagging) = (self.params.quorum(), PathSet(self.receiver.lagging));
        let mut seen = vec![match self.receiver.repairs.first() {
            _ if self.session.is_none() => {
                format!("the receiver must answer on {} paths", self.params.tolerate() + 1)
            }
            Some((block, _)) => {
                format!("the receiver cannot decode block {block}, so too many paths are faulty")
            }
            None => format!(
                "the receiver has not confirmed block {}, which needs {needed} paths",
                self.receiver.confirmed
            ),
        }];
        seen.extend(self.describe_lanes(self.params.all_paths()));
        seen.extend((!lagging.is_empty()).then(|| format!("{} fell behind", name_paths(lagging))));
        seen.extend(describe_liars(&self.tally()));
        seen.join("; ")
    }
}
