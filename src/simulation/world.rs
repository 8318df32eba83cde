//! The clock, the links, and the two hosts around the state machines.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::adversary::{Adversary, Stolen};
use super::ms;
use super::pipe::{Arrival, Pipe};
use super::schedule::Schedule;
use crate::code::PathSet;
use crate::session::{Delivery, MAX_WINDOW_GROWTH, Machine, Outage, Receiver, SendFailure, Sender};
use crate::wire::blocks::BlockKeys;
use crate::wire::control::{Receipt, Tally};
use crate::wire::frame::{Frame, Kind, MAX_PACKET, Refuse};
use crate::wire::handshake::{Mode, Responder, Terms, Wishes};
use crate::wire::records::Reply;
use crate::wire::{Capabilities, Secret};

const START: &[u8] = b"start";
const END: &[u8] = b"end";
const MAX_RESTARTS: usize = 20;

pub(super) struct Outcome {
    pub ending: Result<Receipt, SendFailure>,
    pub stored: Vec<Delivery>,
    pub tally: Tally,
    pub meddled: PathSet,
    pub last_round: u8,
    pub restarts: usize,
    pub elapsed: Duration,
    /// Data blocks that the sender sealed, over all its runs.
    pub blocks_sent: usize,
    /// For each stored block, when it was stored and whether it had to do without a path.
    pub history: Vec<(Duration, bool)>,
    /// The control messages on the first path, in both directions.
    pub statuses: usize,
}

struct Stream {
    forward: Pipe,
    backward: Pipe,
    /// The hello that it began with, once the receiver has that.
    hello: Option<Bytes>,
    attached: bool,
}

/// The sending process. It asks what is stored, as a resume does, and sends the rest.
struct SendingHost {
    machine: Sender,
    keys: Option<Arc<BlockKeys>>,
    asked: bool,
    next: Option<usize>,
    ready_at: Instant,
    false_abort: Option<Frame>,
}

struct ReceivingHost {
    machine: Receiver,
    hello: Bytes,
    ready_at: Instant,
    false_receipt: Option<Frame>,
}

pub(super) struct World<'a> {
    schedule: &'a Schedule,
    adversary: Adversary<'a>,
    secret: Secret,
    start: Instant,
    now: Instant,
    pester_at: Instant,
    /// The largest window that any receiver has given.
    window: u64,
    sender: SendingHost,
    receiver: Option<ReceivingHost>,
    streams: Vec<Option<Stream>>,
    outcome: Outcome,
}

impl SendingHost {
    fn new(schedule: &Schedule, secret: &Secret, now: Instant) -> Self {
        let (params, Schedule { mode, repair, timeout, .. }) = (schedule.code.params(), schedule);
        let (paths, tolerate) = (params.paths() as u8, params.tolerate() as u8);
        let wishes = Wishes {
            offered: Capabilities::known(),
            patience: schedule.patience,
            ..Wishes::default()
        }
        .into();
        let terms =
            Terms { paths, tolerate, mode: *mode, repair: *repair, timeout: *timeout, wishes };
        let machine = Sender::new(params, secret, &terms, now);
        Self { machine, keys: None, asked: false, next: None, ready_at: now, false_abort: None }
    }
}

impl<'a> World<'a> {
    pub fn new(schedule: &'a Schedule) -> Self {
        let (secret, now) = (Secret::from([7; 32]), Instant::now());
        Self {
            schedule,
            adversary: Adversary::new(schedule),
            sender: SendingHost::new(schedule, &secret, now),
            receiver: None,
            streams: schedule.links.iter().map(|_| None).collect(),
            secret,
            start: now,
            pester_at: now,
            window: schedule.window,
            now,
            outcome: Outcome {
                ending: Err(SendFailure::Forgotten),
                stored: Vec::new(),
                tally: Tally::default(),
                meddled: PathSet::default(),
                last_round: 0,
                restarts: 0,
                elapsed: Duration::ZERO,
                blocks_sent: 0,
                history: Vec::new(),
                statuses: 0,
            },
        }
    }

    pub fn run(mut self) -> Outcome {
        let pauses = (self.schedule.source_pause + self.schedule.sink_pause)
            * self.schedule.blocks.len() as u32;
        loop {
            let wake = self.step();
            match self.sender.machine.ending().cloned() {
                Some(Err(SendFailure::Forgotten)) if self.outcome.restarts < MAX_RESTARTS => {
                    self.restart_sender()
                }
                Some(ending) => {
                    let (tally, elapsed) = (self.sender.machine.tally(), self.now - self.start);
                    return Outcome {
                        ending,
                        tally,
                        elapsed,
                        meddled: self.adversary.meddled,
                        ..self.outcome
                    };
                }
                None => self.now = wake,
            }
            assert!(
                self.now - self.start < pauses + ms(3_600_000),
                "the transfer neither ends nor fails, in mode {:?}: {}",
                self.schedule.mode,
                self.sender.machine.diagnosis()
            );
        }
    }

    /// Does all that can be done now, and returns when something next can be.
    fn step(&mut self) -> Instant {
        let elapsed = self.now - self.start;
        if self.schedule.receiver_crashes.contains(&elapsed) {
            self.receiver = None;
            (0..self.streams.len()).for_each(|path| self.disconnect(path));
        }
        if self.schedule.sender_crashes.contains(&elapsed) {
            self.restart_sender();
        }
        self.pester();
        let mut wakes = Vec::new();
        loop {
            let mut busy = self.read_source();
            busy |= self.write_sink();
            wakes.clear();
            wakes.push(self.sender.machine.tick(self.now));
            wakes.extend(self.receiver.as_mut().map(|host| host.machine.tick(self.now)));
            busy |= self.decode();
            for path in 0..self.streams.len() {
                busy |= self.carry(path);
            }
            if !busy {
                break;
            }
        }
        assert!(
            wakes.iter().all(|&wake| wake > self.now),
            "a machine asks to be woken in the past"
        );
        self.check_memory();

        let pipes =
            self.streams.iter().flatten().flat_map(|stream| [&stream.forward, &stream.backward]);
        wakes.extend(
            pipes.flat_map(|pipe| pipe.next_at().into_iter().chain([pipe.room_at(self.now)])),
        );
        wakes.extend(self.schedule.pester_every.map(|_| self.pester_at));
        wakes.extend(self.receiver.iter().map(|host| host.ready_at).chain([self.sender.ready_at]));
        let Schedule { links, sender_crashes, receiver_crashes, .. } = self.schedule;
        let outages = links
            .iter()
            .flat_map(|link| &link.outages)
            .flat_map(|outage| [&outage.start, &outage.end]);
        wakes.extend(
            outages.chain(sender_crashes).chain(receiver_crashes).map(|&at| self.start + at),
        );
        wakes.into_iter().filter(|&wake| wake > self.now).min().unwrap()
    }

    fn pester(&mut self) {
        let Some(every) = self.schedule.pester_every.filter(|_| self.now >= self.pester_at) else {
            return;
        };
        self.pester_at = self.now + every;
        for path in self.schedule.faulty.iter() {
            self.sender.machine.on_frame(path, Frame::Probe, self.now);
            self.receiver
                .iter_mut()
                .for_each(|host| host.machine.on_frame(path, Frame::Probe, self.now));
        }
    }

    fn check_memory(&mut self) {
        self.window =
            self.receiver.iter().map(|host| host.machine.window()).fold(self.window, u64::max);
        let (window, links) = (self.window, &self.schedule.links);
        assert!(window <= self.schedule.window * MAX_WINDOW_GROWTH, "the window has no bound");
        assert!(
            self.sender.machine.held_blocks() as u64 <= window,
            "the sender holds more than its window"
        );
        // Each block has a first round and at most one repair, with a packet from each path.
        let bound = window as usize * links.len() * 2 * (MAX_PACKET + 1);
        assert!(
            self.receiver.as_ref().is_none_or(|host| host.machine.held_bytes() <= bound),
            "the receiver holds too much"
        );
    }

    fn restart_sender(&mut self) {
        (0..self.streams.len()).for_each(|path| self.disconnect(path));
        self.sender = SendingHost::new(self.schedule, &self.secret, self.now);
        self.outcome.restarts += 1;
        self.now += Duration::from_micros(1);
    }

    fn disconnect(&mut self, path: usize) {
        let Some(stream) = self.streams[path].take() else { return };
        let outage = Outage::Down("no answer".to_owned());
        self.sender.machine.link_down(path, outage.clone());
        if let Some(host) = self.receiver.as_mut().filter(|_| stream.attached) {
            host.machine.link_down(path, outage);
        }
    }

    fn read_source(&mut self) -> bool {
        let (host, blocks) = (&mut self.sender, &self.schedule.blocks);
        host.next = host.next.or_else(|| host.machine.take_note().map(|stored| stored.len()));
        let (kind, bytes) = match host.next {
            _ if !host.asked => (Kind::Metadata, START),
            Some(next) if next < blocks.len() && self.now >= host.ready_at => {
                (Kind::Data, &blocks[next][..])
            }
            Some(next) if next == blocks.len() => (Kind::Metadata, END),
            _ => return false,
        };
        let Some((number, keys)) = host.machine.reserve() else { return false };
        host.machine.push(keys.seal(self.schedule.code, number, kind, bytes.to_vec()));
        (host.asked, host.next, host.keys) = (true, host.next.map(|next| next + 1), Some(keys));
        host.ready_at = self.now + self.schedule.source_pause;
        host.false_abort = host.false_abort.take().or_else(|| host.machine.false_abort());
        self.outcome.blocks_sent += usize::from(kind == Kind::Data);
        true
    }

    fn decode(&mut self) -> bool {
        let Some(host) = &mut self.receiver else { return false };
        let Some(job) = host.machine.poll_job() else { return false };
        let verdict = job.run(|seen| {
            if seen.decoded.is_some() {
                self.outcome.last_round = self.outcome.last_round.max(seen.round);
                self.outcome.history.push((self.now - self.start, seen.packets.contains(&None)));
            }
        });
        host.machine.on_verdict(verdict, self.now);
        true
    }

    fn write_sink(&mut self) -> bool {
        let Some(host) = self.receiver.as_mut().filter(|host| self.now >= host.ready_at) else {
            return false;
        };
        match host.machine.poll_delivery() {
            None => return false,
            // Nothing is promised of pure mode beyond the budget, where false data can take the
            // place of the end and leave both ends idle.
            Some(Ok(block))
                if block.kind == Kind::Data
                    && self.schedule.mode == Mode::Pure
                    && !self.schedule.is_in_budget()
                    && self.schedule.blocks.get(self.outcome.stored.len())
                        != Some(&block.bytes) =>
            {
                host.machine.finish(Receipt::failed("a false block"), self.now);
                host.ready_at = self.now + ms(86_400_000);
            }
            Some(Ok(block)) if block.kind == Kind::Data => {
                self.outcome.stored.push(block);
                host.ready_at = self.now + self.schedule.sink_pause;
            }
            Some(Ok(block)) if block.bytes == START => {
                host.machine.note(vec![Reply::Done; self.outcome.stored.len()])
            }
            Some(ended) => {
                assert!(
                    ended.as_ref().is_ok_and(|block| block.bytes == END) || ended.is_err(),
                    "false metadata"
                );
                host.machine.finish(
                    ended.map_or_else(|why| Receipt::failed(&why), |_| Receipt::default()),
                    self.now,
                );
                host.ready_at = self.now + ms(86_400_000);
            }
        }
        true
    }

    /// Moves frames into and out of one path's stream.
    fn carry(&mut self, path: usize) -> bool {
        let (link, now) = (&self.schedule.links[path], self.now);
        if link.outages.iter().any(|outage| outage.contains(&(now - self.start))) {
            self.disconnect(path);
            return false;
        }
        let stream = self.streams[path].get_or_insert_with(|| {
            self.sender.machine.set_round_trip(path, link.round_trips()[0]);
            self.sender.machine.link_up(path, now);
            let (forward, backward) = Pipe::pair(link, now);
            Stream { forward, backward, hello: None, attached: false }
        });
        let knows_secret = self.schedule.is_in_budget();
        let mut busy = false;
        let mut send = |pipe: &mut Pipe, frame: Frame, stolen: Stolen<'_>| {
            let len: usize = frame.clone().encode().iter().map(Bytes::len).sum();
            self.outcome.statuses +=
                usize::from(path == 0 && matches!(frame, Frame::Control { .. }));
            let frames = self.adversary.pass(
                path,
                frame,
                if knows_secret { stolen } else { Stolen::default() },
            );
            pipe.send(len, frames, now);
            busy = true;
        };
        if let Some(frame) = (stream.forward.room_at(now) <= now)
            .then(|| self.sender.machine.poll_frame(path))
            .flatten()
        {
            send(
                &mut stream.forward,
                frame,
                Stolen {
                    keys: self.sender.keys.as_deref(),
                    false_end: self.sender.false_abort.clone(),
                },
            );
        }
        if let Some(host) = self
            .receiver
            .as_mut()
            .filter(|_| stream.attached && stream.backward.room_at(now) <= now)
            && let Some(frame) = host.machine.poll_frame(path)
        {
            send(
                &mut stream.backward,
                frame,
                Stolen { keys: None, false_end: host.false_receipt.clone() },
            );
        }
        if let Some(arrival) = stream.backward.receive(now) {
            deliver(&mut self.sender.machine, path, arrival, now);
            busy = true;
        }
        match (stream.forward.receive(now), &mut self.receiver) {
            (None, _) => return busy,
            (Some(arrival), Some(host)) if stream.attached => {
                deliver(&mut host.machine, path, arrival, now)
            }
            (Some(Arrival::Whole(Frame::Open { rejoin, hello, .. })), _)
                if stream.hello.is_none() =>
            {
                self.greet(path, rejoin, hello)
            }
            _ => {}
        }
        true
    }

    /// As the receiver's gate does: T + 1 hellos begin a transfer, which replaces any other.
    fn greet(&mut self, path: usize, rejoin: bool, hello: Bytes) {
        let (Schedule { code, timeout, window, links, .. }, now) = (self.schedule, self.now);
        let is_known = self.receiver.as_ref().is_some_and(|host| host.hello == hello);
        let stream = self.streams[path].as_mut().unwrap();
        if rejoin && !is_known {
            return stream.backward.send(0, vec![Frame::Refuse(Refuse::Forgotten)], now);
        }
        stream.hello = Some(hello.clone());
        let carries = |stream: &Stream| stream.hello.as_ref() == Some(&hello);
        if !is_known {
            if self.streams.iter().flatten().filter(|stream| carries(stream)).count()
                <= code.params().tolerate()
            {
                return;
            }
            let responder = Responder::read(&self.secret, &hello).unwrap();
            let mut machine = Receiver::new(code.params(), responder, *timeout, *window, now);
            let false_receipt = Some(machine.false_receipt());
            self.receiver =
                Some(ReceivingHost { machine, hello: hello.clone(), ready_at: now, false_receipt });
            self.streams.iter_mut().flatten().for_each(|stream| stream.attached = false);
        }
        for (path, stream) in self.streams.iter_mut().enumerate() {
            if let Some(stream) =
                stream.as_mut().filter(|stream| carries(stream) && !stream.attached)
            {
                stream.attached = true;
                let machine = &mut self.receiver.as_mut().unwrap().machine;
                machine.set_round_trip(path, links[path].round_trips()[1]);
                machine.link_up(path, now);
            }
        }
    }
}

fn deliver(machine: &mut dyn Machine, path: usize, arrival: Arrival, now: Instant) {
    match arrival {
        Arrival::Part(bytes) => machine.on_part(path, bytes, now),
        Arrival::Whole(frame) => machine.on_frame(path, frame, now),
    }
}
