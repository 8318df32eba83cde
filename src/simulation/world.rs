//! The clock and the links between the two ends, and the real acceptor at the receiving one.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::adversary::{Adversary, Attack, Stolen};
use super::ms;
use super::pipe::{Arrival, Pipe};
use super::route::Route;
use super::schedule::{Link, Schedule};
use super::workload::{End, Outcome, Step, Workload};
use crate::session::{
    Acceptor, Admission, Carriage, MAX_MESSAGES, MAX_WINDOW_GROWTH, Opening, Outage, Session,
    SessionError, max_repairs,
};
use crate::wire::Secret;
use crate::wire::frame::{Frame, MAX_PACKET};
use crate::wire::handshake::{Mode, Purpose, Terms};
use crate::wire::piece::MAX_BONDED_BLOCK;

const MAX_RESTARTS: usize = 20;

struct Stream {
    forward: Pipe,
    backward: Pipe,
    /// Forward and backward, if the link has a router.
    routes: [Option<Route>; 2],
    /// The hello that the stream began with, once the receiver has it.
    hello: Option<Bytes>,
    is_attached: bool,
}

pub(super) struct World<'a, W: Workload> {
    schedule: &'a Schedule,
    adversary: Adversary<'a>,
    secret: Secret,
    start: Instant,
    now: Instant,
    pester_at: Instant,
    /// How many control messages the adversary has sealed.
    forged: u64,
    workload: W,
    sender: End<W>,
    acceptor: Acceptor<(), ()>,
    /// The newest session, with its hello.
    receiver: Option<(End<W>, Bytes)>,
    streams: Vec<Option<Stream>>,
    outcome: Outcome,
}

fn dial<W: Workload>(schedule: &Schedule, secret: &Secret, now: Instant) -> End<W> {
    let (params, &Schedule { mode, repair, patience, bond: is_bonded, .. }) =
        (schedule.code.params(), schedule);
    let timeout = schedule.sender_timeout.unwrap_or(schedule.timeout);
    let purpose = if W::CARRIAGE == Carriage::Messages { Purpose::Tunnel } else { Purpose::Files };
    let terms = Terms {
        mode,
        repair,
        patience,
        is_bonded,
        purpose,
        spares: schedule.spares,
        ..Terms::new(params, timeout)
    };
    End::new(Session::dial(params, secret, terms, now))
}

impl<'a, W: Workload> World<'a, W> {
    pub fn new(schedule: &'a Schedule) -> Self {
        let (secret, now) = (Secret::from([7; 32]), Instant::now());
        Self {
            schedule,
            adversary: Adversary::new(schedule),
            workload: W::new(now),
            sender: dial(schedule, &secret, now),
            acceptor: Acceptor::new(schedule.code.params(), 2),
            receiver: None,
            streams: schedule.links.iter().map(|_| None).collect(),
            secret,
            start: now,
            pester_at: now,
            forged: 0,
            now,
            outcome: Outcome::new(schedule.window),
        }
    }

    pub fn run(mut self) -> Outcome {
        let pauses = (self.schedule.source_pause + self.schedule.sink_pause)
            * self.schedule.blocks.len() as u32;
        loop {
            let wake = self.step();
            match self.sender.session.ending().cloned() {
                Some(Err(SessionError::FORGOTTEN)) if self.outcome.restarts < MAX_RESTARTS => {
                    self.restart_sender()
                }
                Some(ending) => {
                    let (tally, elapsed) = (self.sender.session.tally(), self.now - self.start);
                    let meddled = self.adversary.meddled;
                    let streams = self.streams.iter().flatten();
                    for Route { router, .. } in streams.flat_map(|it| it.routes.iter().flatten()) {
                        self.outcome.routed_bytes.0 += router.offered_bytes;
                        self.outcome.routed_bytes.1 += router.overflowed_bytes;
                    }
                    self.outcome.was_lowered |= self.has_lowered();
                    let unprotected_blocks =
                        self.sessions().map(|it| it.unprotected_blocks()).sum();
                    return Outcome {
                        ending,
                        tally,
                        elapsed,
                        meddled,
                        unprotected_blocks,
                        ..self.outcome
                    };
                }
                None => self.now = wake,
            }
            assert!(
                self.now - self.start < pauses + ms(3_600_000),
                "the session neither ends nor fails, in mode {:?}: {}",
                self.schedule.mode,
                self.sender.session.diagnosis()
            );
        }
    }

    fn sessions(&mut self) -> impl Iterator<Item = &mut Session<W>> {
        let receiver = self.receiver.iter_mut().map(|(end, _)| &mut end.session);
        [&mut self.sender.session].into_iter().chain(receiver)
    }

    /// Does all that can be done now, and returns when something next can be.
    fn step(&mut self) -> Instant {
        let (elapsed, now) = (self.now - self.start, self.now);
        if self.schedule.receiver_crashes.contains(&elapsed) {
            self.outcome.was_lowered |= self.has_lowered();
            (self.receiver, self.acceptor) = (None, Acceptor::new(self.schedule.code.params(), 2));
            (0..self.streams.len()).for_each(|path| self.disconnect(path));
        }
        if self.schedule.sender_crashes.contains(&elapsed) {
            self.restart_sender();
            return self.now;
        }
        self.pester();
        let mut wakes = loop {
            if self.schedule.is_hash_broken {
                self.sessions().for_each(Session::break_fingerprints);
            }
            if !self.schedule.has_audits {
                self.sessions().for_each(Session::switch_off_audits);
            }
            let mut is_busy = self.work();
            let wakes: Vec<Instant> = self.sessions().map(|session| session.tick(now)).collect();
            is_busy |= self.decode();
            for path in 0..self.streams.len() {
                is_busy |= self.carry(path);
            }
            if !is_busy {
                break wakes;
            }
        };
        assert!(wakes.iter().all(|&wake| wake > now), "a session asks to be woken in the past");
        self.check_memory();
        if self.receiver.as_ref().is_some_and(|(end, _)| end.session.ending().is_some()) {
            self.outcome.receiver_ended_at.get_or_insert(elapsed);
        }

        let pipes =
            self.streams.iter().flatten().flat_map(|stream| [&stream.forward, &stream.backward]);
        wakes.extend(pipes.flat_map(|pipe| pipe.next_at().into_iter().chain([pipe.room_at(now)])));
        let routes = self.streams.iter().flatten().flat_map(|it| it.routes.iter().flatten());
        wakes.extend(routes.filter_map(Route::next_at));
        wakes.extend(self.schedule.pester_every.map(|_| self.pester_at));
        wakes.extend(self.workload.ready_at());
        let Schedule { links, sender_crashes, receiver_crashes, .. } = self.schedule;
        let crashes = sender_crashes.iter().chain(receiver_crashes).copied();
        wakes.extend(links.iter().flat_map(Link::changes).chain(crashes).map(|at| self.start + at));
        wakes.into_iter().filter(|&wake| wake > now).min().unwrap()
    }

    fn work(&mut self) -> bool {
        let (schedule, outcome, now) = (self.schedule, &mut self.outcome, self.now);
        let is_busy = self.workload.at_sender(&mut self.sender, Step { schedule, outcome, now });
        let Some((end, _)) = &mut self.receiver else { return is_busy };
        self.workload.at_receiver(end, Step { schedule, outcome, now }) | is_busy
    }

    fn pester(&mut self) {
        let Some(every) = self.schedule.pester_every.filter(|_| self.now >= self.pester_at) else {
            return;
        };
        let now = self.now;
        self.pester_at = now + every;
        for path in self.schedule.faulty.iter() {
            let junk = Frame::Control { number: 1 << 30, sealed: Bytes::new() };
            self.sessions().for_each(|session| session.on_frame(path, junk.clone(), now));
        }
    }

    fn check_memory(&mut self) {
        let (schedule, mut window) = (self.schedule, MAX_MESSAGES);
        if W::CARRIAGE == Carriage::Sequence {
            window = self.outcome.window.max(self.sessions().map(|it| it.window()).max().unwrap());
            assert!(window <= schedule.window * MAX_WINDOW_GROWTH, "the window has no bound");
            self.outcome.window = window;
            // As many blocks again may wait for their audits.
            window *= if schedule.has_audits && schedule.mode != Mode::Pure { 2 } else { 1 };
        }
        // Each block has a first round and at most one repair, with a packet or a copy from each path.
        let longest = if schedule.bond { MAX_BONDED_BLOCK } else { MAX_PACKET + 1 };
        let mut packets = self.outcome.window as usize * 2;
        // Messages are limited in bytes and not in blocks, so more than T liars can have further blocks under repair.
        if W::CARRIAGE == Carriage::Messages && !schedule.is_in_budget() {
            packets += max_repairs(schedule.code.params());
        }
        let bytes = packets * schedule.links.len() * longest;
        for session in self.sessions() {
            assert!(session.held_blocks() as u64 <= window, "an end keeps more than its window");
            assert!(session.held_bytes() <= bytes, "an end gathers too much");
        }
    }

    fn has_lowered(&mut self) -> bool {
        self.sessions().any(|session| session.tally().protection.was_lowered)
    }

    fn restart_sender(&mut self) {
        self.outcome.was_lowered |= self.has_lowered();
        (0..self.streams.len()).for_each(|path| self.disconnect(path));
        self.sender = dial(self.schedule, &self.secret, self.now);
        self.workload.on_new_sender(&mut self.outcome, self.now);
        self.outcome.restarts += 1;
        self.now += Duration::from_micros(1);
    }

    fn disconnect(&mut self, path: usize) {
        let Some(stream) = self.streams[path].take() else { return };
        let (outage, ends) =
            (Outage::Down("no answer".to_owned()), 1 + usize::from(stream.is_attached));
        self.sessions().take(ends).for_each(|session| session.stream_down(path, outage.clone()));
        stream.hello.inspect(|hello| _ = self.acceptor.withdraw(hello, path, |()| true));
    }

    fn decode(&mut self) -> bool {
        let (now, mut decoded, mut is_busy) = (self.now, Vec::new(), false);
        for session in self.sessions() {
            let Some(job) = session.poll_job() else { continue };
            let verdict = job.run(|seen| {
                decoded.extend(seen.decoded.map(|_| (seen.round, seen.packets.contains(&None))));
            });
            session.on_verdict(verdict, now);
            is_busy = true;
        }
        for (round, is_short) in decoded {
            self.outcome.last_round = self.outcome.last_round.max(round);
            self.outcome.history.push((now - self.start, is_short));
        }
        is_busy
    }

    /// Moves frames into and out of one path's stream.
    fn carry(&mut self, path: usize) -> bool {
        let (link, now) = (&self.schedule.links[path], self.now);
        if link.outages.iter().any(|outage| outage.contains(&(now - self.start))) {
            self.disconnect(path);
            return false;
        }
        let stream = self.streams[path].get_or_insert_with(|| {
            self.sender.session.set_round_trip(path, link.round_trips()[0]);
            self.sender.session.stream_up(path, now);
            let (forward, backward) = Pipe::pair(link, now);
            let seed = |side| self.schedule.seed << 8 | (2 * path + side) as u64;
            let routes = [0, 1].map(|side| Some(Route::new(link.router?, seed(side), now)));
            Stream { forward, backward, routes, hello: None, is_attached: false }
        });
        if let Some(&(_, rate)) = link.rates.iter().rfind(|(at, _)| self.start + *at <= now) {
            stream.forward.set_rate(rate);
            stream.backward.set_rate(rate);
            let routers = stream.routes.iter_mut().flatten().map(|route| &mut route.router);
            routers.for_each(|router| router.shape.bytes_per_second = Some(rate));
        }
        let is_silent = link.silences.iter().any(|silence| silence.contains(&(now - self.start)));
        let mut receiver =
            self.receiver.as_mut().map(|(end, _)| end).filter(|_| stream.is_attached);
        let mut is_busy = false;
        // The adversary has the secret, so it reads the receiver's audits, and knows what would pass them.
        let wishes = [
            self.sender.session.awaited_answers(),
            receiver.as_ref().map(|it| it.session.awaited_answers()).unwrap_or_default(),
        ];
        let is_lowered = receiver.as_ref().is_some_and(|it| it.session.is_lowered());
        let uses =
            |attack| self.schedule.faulty.contains(path) && self.schedule.attacks.contains(&attack);
        let ends = [Some(&mut self.sender), receiver.as_deref_mut()];
        let pipes =
            [&mut stream.forward, &mut stream.backward].into_iter().zip(wishes.into_iter().rev());
        for ((end, route), (pipe, wish)) in ends.into_iter().zip(&mut stream.routes).zip(pipes) {
            let (Some(end), has_room) = (end, pipe.room_at(now) <= now) else { continue };
            if uses(Attack::Foretell) && has_room {
                end.awaited.clone_from(&wish);
            }
            let for_stream = has_room.then(|| end.session.poll_frame(path)).flatten();
            let route = route.as_mut().filter(|_| for_stream.is_none());
            let may_go = has_room || route.is_some();
            let live = || may_go.then(|| end.session.poll_live_frame(path, now)).flatten();
            let Some(frame) = for_stream.or_else(live) else { continue };
            let len: usize = frame.clone().encode().iter().map(Bytes::len).sum();
            let is_shrunk = end.keys.is_some() && matches!(frame, Frame::Control { .. });
            let len = if is_shrunk { len.div_ceil(self.schedule.shrink) } else { len };
            self.outcome.sent_bytes[path] += len;
            self.outcome.statuses +=
                usize::from(path == 0 && matches!(frame, Frame::Control { .. }));
            let stolen = match self.schedule.is_in_budget() {
                true => Stolen {
                    keys: end.keys.as_deref(),
                    false_end: end.false_end.clone(),
                    false_answers: (self.schedule.faulty.contains(path) && !wish.is_empty())
                        .then(|| end.session.false_answers(wish, &mut self.forged))
                        .flatten(),
                    falsely_sent: uses(Attack::FalselySent)
                        .then(|| end.session.false_answers(Vec::new(), &mut self.forged))
                        .flatten(),
                    next_block: end.next_block,
                    is_lowered,
                },
                false => Stolen::default(),
            };
            let frames = self.adversary.pass(path, frame, stolen);
            match route {
                Some(route) => route.send(len, frames, now),
                None => pipe.send(len, frames, now),
            }
            is_busy = true;
        }
        let ends = [receiver.as_deref_mut(), Some(&mut self.sender)];
        for (end, route) in ends.into_iter().zip(stream.routes.iter_mut().flatten()) {
            let Some(frame) = route.receive(now) else { continue };
            if let Some(end) = end.filter(|_| !is_silent) {
                end.session.on_frame(path, frame, now);
            }
            is_busy = true;
        }
        if is_silent {
            return is_busy;
        }
        if let Some(arrival) = stream.backward.receive(now) {
            deliver(&mut self.sender.session, path, arrival, now);
            is_busy = true;
        }
        match (stream.forward.receive(now), receiver) {
            (None, _) => return is_busy,
            (Some(arrival), Some(end)) => deliver(&mut end.session, path, arrival, now),
            (Some(Arrival::Whole(Frame::Open { version, rejoin, hello })), _)
                if stream.hello.is_none() =>
            {
                self.greet(Opening { path, version, rejoin, hello })
            }
            _ => {}
        }
        true
    }

    /// This receiver keeps only its newest session.
    fn greet(&mut self, opening: Opening) {
        let (Schedule { code, timeout, window, links, .. }, now) = (self.schedule, self.now);
        let (path, hello) = (opening.path, opening.hello.clone());
        let stream = self.streams[path].as_mut().unwrap();
        let admission = self.acceptor.on_open(opening, (), [((), &self.secret)], now);
        if let Admission::Refused(refusal, ()) = admission {
            return stream.backward.send(0, vec![Frame::Refuse(refusal)], now);
        }
        stream.hello = Some(hello.clone());
        let paths = match admission {
            Admission::Refused(..) | Admission::Answered(..) | Admission::Held => return,
            Admission::Joins(..) => vec![(path, ())],
            Admission::Begins { responder, streams, .. } => {
                let session = Session::accept(code.params(), *responder, *timeout, *window, now);
                if let Some((_, old)) = self.receiver.replace((End::new(session), hello)) {
                    self.acceptor.remove(&old);
                }
                let (schedule, outcome) = (self.schedule, &mut self.outcome);
                self.workload.on_new_receiver(Step { schedule, outcome, now });
                self.streams.iter_mut().flatten().for_each(|stream| stream.is_attached = false);
                streams
            }
        };
        for (path, ()) in paths {
            self.streams[path].as_mut().unwrap().is_attached = true;
            let session = &mut self.receiver.as_mut().unwrap().0.session;
            session.set_round_trip(path, links[path].round_trips()[1]);
            session.stream_up(path, now);
        }
    }
}

fn deliver<W: Workload>(session: &mut Session<W>, path: usize, arrival: Arrival, now: Instant) {
    match arrival {
        Arrival::Part(bytes) => session.on_part(path, bytes, now),
        Arrival::Whole(frame) => session.on_frame(path, frame, now),
    }
}
