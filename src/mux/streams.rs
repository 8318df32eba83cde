//! All the streams of one carrier: which exist, and whose turn it is to send.
//!
//! A stream is forgotten once each direction has had its last part, each reader has said that it
//! has left, and this end's two handles are dropped.

use std::collections::{HashMap, VecDeque};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;

use super::draft::Draft;
use super::frame::{Body, Cause, Header, MAX_HEADER, MAX_TEXT, Reset};
use super::incoming::Incoming;
use super::outgoing::Outgoing;
use crate::wire::Malformed;

/// The longest message that is marked as prompt.
const PROMPT_LEN: usize = 16 << 10;
/// A stream with no more than this queued is light: someone is likely to be waiting for it.
const LIGHT_BYTES: usize = 4 << 10;
/// The most that one write takes.
const MAX_WRITE: usize = 256 << 10;
/// Once all queues hold this much together, each queue takes only `LITTLE`.
const MAX_QUEUED: usize = 32 << 20;
const LITTLE: usize = 16 << 10;
/// What the windows of all streams may grow by together. One window takes at most a share of what is left.
const SHARED_WINDOW: usize = 96 << 20;
const SHARE_OF_REST: usize = 8;
const MAX_GROWTH: usize = 8 << 20;
/// Idle streams are looked for each time that writers have been blocked this often.
const BLOCKS_BETWEEN_RELEASES: u32 = 8;
/// Only a peer that means harm reaches these two limits.
const KNOWN_PER_OPEN_STREAM: usize = 16;
const MAX_EARLY_PARTS: usize = 1 << 19;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Opening,
    Accepting,
}

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The most streams that may be open at once.
    pub streams: usize,
    /// Bytes that one stream may queue.
    pub queue: usize,
}

pub(crate) struct Message {
    /// Its bytes, in order.
    pub chunks: Vec<Bytes>,
    /// The message is short, and better sent quickly than cheaply.
    pub is_prompt: bool,
    /// The streams that had a little to send when the message was made, and those that had bulk.
    pub light_streams: Vec<u64>,
    pub bulk_streams: Vec<u64>,
}

pub(super) struct Streams {
    side: Side,
    limits: Limits,
    all: HashMap<u64, Stream>,
    next_id: u64,
    /// How many streams count against `Limits::streams`.
    open: usize,
    /// Streams that have something to send, in the order of their turns.
    ready: VecDeque<u64>,
    from_readers: VecDeque<Header>,
    unaccepted: VecDeque<(u64, Bytes)>,
    shared_window: usize,
    queued_bytes: usize,
    early_parts: usize,
    times_blocked: u32,
    was_prompt: bool,
    closed: Option<Reset>,
    carrier: Option<Waker>,
    /// The tasks that wait for a stream to come or go.
    watchers: Vec<Waker>,
}

struct Stream {
    outgoing: Outgoing,
    incoming: Incoming,
    has_writer: bool,
    has_reader: bool,
    /// Whether the other end has been told that the reader has left.
    has_said_left: bool,
    is_ready: bool,
    is_counted: bool,
}

impl Stream {
    fn new(label: Option<Bytes>, is_counted: bool) -> Self {
        Self {
            outgoing: Outgoing::new(label),
            incoming: Incoming::new(),
            has_writer: is_counted,
            has_reader: is_counted,
            has_said_left: false,
            is_ready: false,
            is_counted,
        }
    }

    fn is_over(&self) -> bool {
        let has_ended = self.outgoing.is_sent() && self.incoming.ending.is_some();
        has_ended && self.outgoing.reader_left.is_some() && !self.has_writer && !self.has_reader
    }
}

impl Streams {
    pub fn new(side: Side, limits: Limits) -> Self {
        Self {
            side,
            limits,
            all: HashMap::new(),
            next_id: 0,
            open: 0,
            ready: VecDeque::new(),
            from_readers: VecDeque::new(),
            unaccepted: VecDeque::new(),
            shared_window: SHARED_WINDOW,
            queued_bytes: 0,
            early_parts: 0,
            times_blocked: 0,
            was_prompt: false,
            closed: None,
            carrier: None,
            watchers: Vec::new(),
        }
    }

    pub fn limit_windows(&mut self, bytes: usize) {
        self.shared_window = bytes.min(SHARED_WINDOW);
    }

    pub fn poll_open(&mut self, cx: &mut Context<'_>, label: &Bytes) -> Poll<Result<u64, Reset>> {
        if label.len() > MAX_TEXT {
            return Poll::Ready(Err(Reset::new(Cause::Unreachable, "the target is too long")));
        }
        if self.closed.is_some() || self.open >= self.limits.streams {
            return self.watch(cx).map(Err);
        }
        let id = self.add(Stream::new(Some(label.clone()), true));
        Poll::Ready(Ok(id))
    }

    pub fn poll_room_to_open(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.open < self.limits.streams { Poll::Ready(()) } else { self.watch(cx).map(drop) }
    }

    pub fn poll_accept(&mut self, cx: &mut Context<'_>) -> Poll<Result<(u64, Bytes), Reset>> {
        match self.unaccepted.pop_front() {
            Some(stream) => Poll::Ready(Ok(stream)),
            None => self.watch(cx).map(Err),
        }
    }

    pub fn poll_drained(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.all.is_empty() { Poll::Ready(()) } else { self.watch(cx).map(drop) }
    }

    /// Has the task woken when a stream comes or goes. Returns `Ready` only once the carrier has ended.
    fn watch(&mut self, cx: &mut Context<'_>) -> Poll<Reset> {
        if !self.watchers.iter().any(|waker| waker.will_wake(cx.waker())) {
            self.watchers.push(cx.waker().clone());
        }
        self.closed.clone().map_or(Poll::Pending, Poll::Ready)
    }

    fn add(&mut self, stream: Stream) -> u64 {
        let id = self.next_id;
        self.next_id += 1;
        self.open += usize::from(stream.is_counted);
        self.all.insert(id, stream);
        self.change(id, |_| ());
        id
    }

    /// Changes a stream, and keeps the totals and the turns in step with it.
    fn change<R>(&mut self, id: u64, change: impl FnOnce(&mut Stream) -> R) -> Option<R> {
        let stream = self.all.get_mut(&id)?;
        self.queued_bytes -= stream.outgoing.queued_bytes;
        self.early_parts -= stream.incoming.early_parts();
        let result = change(stream);
        self.queued_bytes += stream.outgoing.queued_bytes;
        if stream.outgoing.has_output() && !std::mem::replace(&mut stream.is_ready, true) {
            self.ready.push_back(id);
            self.carrier.take().into_iter().for_each(Waker::wake);
        }
        if stream.is_over() {
            self.open -= usize::from(stream.is_counted);
            self.all.remove(&id);
            self.watchers.drain(..).for_each(Waker::wake);
        } else {
            self.early_parts += stream.incoming.early_parts();
        }
        Some(result)
    }

    /// A stream that a handle refers to.
    fn held(&mut self, id: u64) -> &mut Stream {
        self.all.get_mut(&id).expect("a stream is kept for as long as it has a handle")
    }

    pub fn poll_room(&mut self, cx: &mut Context<'_>, id: u64) -> Poll<Result<usize, Reset>> {
        if let Poll::Ready(why) = self.poll_stopped(cx, id) {
            return Poll::Ready(Err(why));
        }
        let limit = if self.queued_bytes < MAX_QUEUED { self.limits.queue } else { LITTLE };
        let outgoing = &mut self.held(id).outgoing;
        if outgoing.has_ended {
            return Poll::Ready(Err(Reset::new(Cause::Broken, "this direction is shut down")));
        }
        let room = limit.saturating_sub(outgoing.queued_bytes).min(MAX_WRITE);
        match outgoing.credit {
            _ if room == 0 => {}
            0 => self.note_blocked(id),
            credit => {
                outgoing.promised = room.min(credit);
                return Poll::Ready(Ok(outgoing.promised));
            }
        }
        Poll::Pending
    }

    fn note_blocked(&mut self, id: u64) {
        if self.change(id, |stream| stream.outgoing.say_blocked()) == Some(true) {
            self.times_blocked = (self.times_blocked + 1) % BLOCKS_BETWEEN_RELEASES;
            if self.times_blocked == 0 {
                for id in self.all.keys().copied().collect::<Vec<_>>() {
                    self.change(id, |stream| stream.outgoing.release_if_idle());
                }
            }
        }
    }

    pub fn poll_stopped(&mut self, cx: &mut Context<'_>, id: u64) -> Poll<Reset> {
        let closed = self.closed.clone();
        let Stream { outgoing, incoming, .. } = self.held(id);
        if outgoing.reader_left == Some(false) {
            let why = incoming.ending.clone().and_then(Result::err);
            return Poll::Ready(why.unwrap_or_else(Reset::broken));
        }
        outgoing.waker = Some(cx.waker().clone());
        closed.map_or(Poll::Pending, Poll::Ready)
    }

    pub fn poll_delivered(&mut self, cx: &mut Context<'_>, id: u64) -> Poll<Result<(), Reset>> {
        match self.held(id).outgoing.reader_left {
            Some(true) => Poll::Ready(Ok(())),
            _ => self.poll_stopped(cx, id).map(Err),
        }
    }

    pub fn push(&mut self, id: u64, bytes: Bytes) {
        self.change(id, |stream| stream.outgoing.push(bytes));
    }

    pub fn end(&mut self, id: u64, error: Option<Reset>) {
        self.change(id, |stream| stream.outgoing.end(error));
    }

    pub fn drop_writer(&mut self, id: u64) {
        self.change(id, |stream| {
            stream.outgoing.end(Some(Reset::broken()));
            stream.has_writer = false;
        });
    }

    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        id: u64,
        limit: usize,
    ) -> Poll<Result<Option<Bytes>, Reset>> {
        let closed = self.closed.clone();
        let incoming = &mut self.held(id).incoming;
        let read = match incoming.read(limit) {
            Some(bytes) => Poll::Ready(Ok(Some(bytes))),
            None => match incoming.ending.clone().or(closed.map(Err)) {
                Some(ending) => Poll::Ready(ending.map(|()| None)),
                None => Poll::Pending,
            },
        };
        if read.is_pending() {
            incoming.waker = Some(cx.waker().clone());
            if incoming.wants_growth() {
                let used: usize = self.all.values().map(|it| it.incoming.extra_bytes()).sum();
                let share = self.shared_window.saturating_sub(used) / SHARE_OF_REST;
                self.held(id).incoming.grow(share.min(MAX_GROWTH));
            }
        }
        if let Some(bytes) = self.held(id).incoming.take_credit() {
            self.tell_writer(id, Body::Credit(bytes));
        }
        if let Poll::Ready(Ok(None)) = read {
            self.leave(id);
        }
        read
    }

    pub fn drop_reader(&mut self, id: u64) {
        self.leave(id);
        self.change(id, |stream| stream.has_reader = false);
    }

    fn leave(&mut self, id: u64) {
        let stream = self.held(id);
        if !std::mem::replace(&mut stream.has_said_left, true) {
            let body = if stream.incoming.discard() { Body::Delivered } else { Body::Stop };
            self.tell_writer(id, body);
        }
    }

    fn tell_writer(&mut self, stream: u64, body: Body) {
        self.from_readers.push_back(Header { stream, body });
        self.carrier.take().into_iter().for_each(Waker::wake);
    }

    pub fn poll_output(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.has_output() {
            return Poll::Ready(());
        }
        self.carrier = Some(cx.waker().clone());
        Poll::Pending
    }

    fn has_output(&self) -> bool {
        !self.ready.is_empty() || !self.from_readers.is_empty()
    }

    pub fn poll_light_output(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if !self.from_readers.is_empty()
            || self.ready.iter().any(|id| self.queued(id) <= LIGHT_BYTES)
        {
            return Poll::Ready(());
        }
        self.carrier = Some(cx.waker().clone());
        Poll::Pending
    }

    fn queued(&self, id: &u64) -> usize {
        self.all.get(id).map_or(0, |stream| stream.outgoing.queued_bytes)
    }

    /// Light streams get a prompt message of their own, but only every other message while bulk is waiting. With
    /// no `limit`, there is room only for that prompt message.
    pub fn take_message(&mut self, limit: Option<usize>) -> Option<Message> {
        let (light, bulk): (VecDeque<u64>, VecDeque<u64>) =
            self.ready.iter().partition(|id| self.queued(id) <= LIGHT_BYTES);
        let light_len = light.iter().map(|id| self.queued(id)).sum::<usize>()
            + (light.len() + self.from_readers.len()) * MAX_HEADER;
        let is_light = limit.is_none()
            || (1..=PROMPT_LEN).contains(&light_len) && (bulk.is_empty() || !self.was_prompt);
        let light_streams = light.iter().copied().filter(|id| self.queued(id) > 0).collect();
        let (bulk_streams, limit) = (bulk.iter().copied().collect(), limit.unwrap_or(PROMPT_LEN));

        let draft = if is_light {
            self.ready = bulk;
            self.fill(light, limit.min(PROMPT_LEN))
        } else {
            let turns = std::mem::take(&mut self.ready);
            self.fill(turns, limit)
        };
        let is_prompt = is_light || draft.len() <= PROMPT_LEN && !self.has_output();
        self.was_prompt = is_prompt;
        (draft.len() > 0).then(|| Message {
            chunks: draft.finish(),
            is_prompt,
            light_streams,
            bulk_streams,
        })
    }

    /// Shares a message equally between the streams in `turns`. Streams that get no share go first next time.
    fn fill(&mut self, mut turns: VecDeque<u64>, limit: usize) -> Draft {
        let mut draft = Draft::default();
        while let Some(header) = self.from_readers.pop_front_if(|_| draft.len() < limit / 4) {
            draft.add_header(&header);
        }
        while let Some(id) = turns.pop_front_if(|_| draft.len() + MAX_HEADER < limit) {
            let share = ((limit - draft.len()) / (turns.len() + 1)).max(2 * LIGHT_BYTES);
            let end = limit.min(draft.len() + share);
            self.change(id, |stream| {
                stream.is_ready = false;
                stream.outgoing.write_frames(id, &mut draft, end);
            });
        }
        turns.append(&mut self.ready);
        self.ready = turns;
        draft
    }

    pub fn on_message(&mut self, mut message: Bytes) -> Result<(), Malformed> {
        let whole_len = message.len();
        while !message.is_empty() {
            let (Header { stream: id, body }, mut bytes) = Header::read(&mut message)?;
            // A short piece must not keep a long message in memory.
            if bytes.len() < whole_len - whole_len / 4 {
                bytes = Bytes::copy_from_slice(&bytes);
            }
            self.learn_of(id)?;
            let label = self.change(id, |Stream { outgoing, incoming, is_counted, .. }| {
                match body {
                    Body::Part { number, part } => incoming.on_part(number, part, bytes)?,
                    Body::Credit(bytes) => outgoing.on_credit(bytes),
                    Body::Stop => outgoing.on_reader_left(false),
                    Body::Delivered => outgoing.on_reader_left(outgoing.is_sent()),
                }
                Ok(incoming.label.take().filter(|_| *is_counted))
            });
            if let Some(label) = label.transpose()?.flatten() {
                if self.side == Side::Opening {
                    return Err(Malformed("opening of a stream"));
                }
                self.unaccepted.push_back((id, label));
                self.watchers.drain(..).for_each(Waker::wake);
            }
            if self.early_parts > MAX_EARLY_PARTS || self.from_readers.len() > MAX_EARLY_PARTS {
                return Err(Malformed("order of stream frames"));
            }
        }
        Ok(())
    }

    /// Streams are numbered in order, so a frame of one stream shows that all earlier streams exist too.
    fn learn_of(&mut self, id: u64) -> Result<(), Malformed> {
        let most_known = self.limits.streams * KNOWN_PER_OPEN_STREAM;
        while id >= self.next_id {
            let room = most_known.saturating_sub(self.all.len()) as u64;
            if self.side == Side::Opening || id - self.next_id >= room {
                return Err(Malformed("number of a stream"));
            }
            // The opening end may hear that a stream is over before this end has let go of it.
            let has_place = self.open < self.limits.streams + self.limits.streams / 4;
            let new = self.add(Stream::new(None, has_place));
            if !has_place {
                let why = Reset::new(Cause::Unreachable, "the other end has too many connections");
                self.end(new, Some(why));
                self.leave(new);
            }
        }
        Ok(())
    }

    pub fn close(&mut self, why: Reset) {
        self.closed.get_or_insert(why);
        for stream in self.all.values_mut() {
            stream.outgoing.wake();
            stream.incoming.wake();
        }
        self.watchers.drain(..).for_each(Waker::wake);
    }

    #[cfg(test)]
    pub fn known_streams(&self) -> usize {
        self.all.len()
    }
}
