//! A session that tasks and threads share. Each waiter names one [`Event`], and only that wakes it.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout_at};

use super::clock::Clock;
use crate::link::{DatagramReader, DatagramWriter, LinkError, Stream};
use crate::session::{Application, Carriage, Event, Outage, Session, SessionError};
use crate::sync::Lock;
use crate::wire::frame::Frame;

pub(crate) struct Driver<A: Application> {
    state: Mutex<State<A>>,
    /// Tells the timer that the session's next alarm has moved earlier.
    alarm_moved: Notify,
    wire_bytes: AtomicU64,
    pub started: Instant,
}

struct State<A: Application> {
    session: Session<A>,
    clock: Clock,
    /// When the timer will next wake.
    timer_at: Instant,
    waiters: Vec<Waiter>,
    waits_so_far: u64,
}

struct Waiter {
    id: u64,
    event: Event,
    waker: Waker,
}

/// Takes a waiter off the list if its wait is given up.
struct Wait<'a, A: Application> {
    driver: &'a Driver<A>,
    id: Option<u64>,
}

impl<A: Application> Driver<A> {
    pub(super) fn new(session: Session<A>, started: Instant) -> Arc<Self> {
        let (clock, waiters) = (Clock::new(started), Vec::new());
        let state =
            Mutex::new(State { session, clock, timer_at: started, waiters, waits_so_far: 0 });
        Arc::new(Self { state, alarm_moved: Notify::new(), wire_bytes: 0.into(), started })
    }

    pub fn look<R>(&self, look: impl FnOnce(&Session<A>) -> R) -> R {
        look(&self.state.locked().session)
    }

    pub fn has(&self, event: Event) -> bool {
        self.look(|session| session.has(event))
    }

    /// Changes the session, given its time, and wakes each waiter whose event now holds.
    pub fn update<R>(&self, change: impl FnOnce(&mut Session<A>, Instant) -> R) -> R {
        self.apply(self.state.locked(), change)
    }

    pub fn fail(&self, error: SessionError) {
        self.update(|session, _| session.fail(error));
    }

    /// As `update`, at a moment when `event` holds. Cancel-safe.
    pub async fn when<R>(
        &self,
        event: Event,
        mut change: impl FnMut(&mut Session<A>, Instant) -> R,
    ) -> R {
        let mut wait = Wait { driver: self, id: None };
        poll_fn(|cx| {
            let mut state = self.state.locked();
            if let Some(id) = wait.id.take() {
                state.waiters.retain(|waiter| waiter.id != id);
            }
            if state.session.has(event) {
                return Poll::Ready(self.apply(state, &mut change));
            }
            state.waits_so_far += 1;
            let id = *wait.id.insert(state.waits_so_far);
            state.waiters.push(Waiter { id, event, waker: cx.waker().clone() });
            Poll::Pending
        })
        .await
    }

    /// Cancel-safe.
    pub async fn until(&self, event: Event) {
        self.when(event, |_, _| ()).await;
    }

    /// As `when`, for a thread. It gives up after `limit`.
    pub fn block<R>(
        &self,
        limit: Duration,
        event: Event,
        change: impl FnMut(&mut Session<A>, Instant) -> R,
    ) -> Option<R> {
        let (mut waiting, began) = (pin!(self.when(event, change)), Instant::now());
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            if let Poll::Ready(result) = waiting.as_mut().poll(&mut Context::from_waker(&waker)) {
                return Some(result);
            }
            thread::park_timeout(limit.checked_sub(began.elapsed())?);
        }
    }

    fn apply<R>(
        &self,
        mut state: MutexGuard<'_, State<A>>,
        change: impl FnOnce(&mut Session<A>, Instant) -> R,
    ) -> R {
        let State { session, clock, timer_at, waiters, .. } = &mut *state;
        let now = clock.read(Instant::now());
        session.set_time_paused(clock.time_paused());
        let result = change(session, now);
        clock.set_alarm(session.tick(now));
        let is_sooner = clock.alarm() < *timer_at;
        *timer_at = clock.alarm().min(*timer_at);
        let due: Vec<Waiter> = waiters.extract_if(.., |it| session.has(it.event)).collect();
        drop(state);
        due.into_iter().for_each(|waiter| waiter.waker.wake());
        if is_sooner {
            self.alarm_moved.notify_one();
        }
        result
    }

    /// Gives the session the time whenever the session asks for it. Never returns.
    pub(super) async fn keep_time(self: Arc<Self>) {
        loop {
            let alarm = {
                let mut state = self.state.locked();
                state.timer_at = state.clock.alarm();
                state.timer_at
            };
            if timeout_at(alarm.into(), self.alarm_moved.notified()).await.is_err() {
                self.update(|_, _| ());
            }
        }
    }

    /// Whether the process has been stopped at some time during this session.
    pub fn was_paused(&self) -> bool {
        self.state.locked().clock.was_paused()
    }

    /// The frames on all paths, in both directions, without the links' own bytes.
    pub fn wire_bytes(&self) -> u64 {
        self.wire_bytes.load(Ordering::Relaxed)
    }

    /// Carries `path` on `stream` until the stream ends, and returns why it ended.
    pub(super) async fn carry(&self, path: usize, stream: &mut Stream) -> LinkError {
        let has_live = A::CARRIAGE == Carriage::Messages;
        let datagrams = if has_live { stream.datagrams() } else { (None, None) };
        let (for_stream, mut unsuited) = mpsc::channel(1);
        let Stream { writer, reader } = stream;
        let (round_trip, outlet) = (reader.round_trip(), datagrams.0.clone());
        let room = || outlet.as_ref().map(DatagramWriter::room);
        let limit = self.update(|session, now| {
            session.set_round_trip(path, round_trip);
            session.set_datagram_room(path, room());
            session.stream_up(path, now);
            session.frame_limit()
        });
        let count = |bytes: usize| self.wire_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
        let on_part = |bytes| self.update(|session, now| session.on_part(path, bytes, now));
        let reading = async {
            while let Some(bytes) = reader.read_in_parts(limit, on_part).await? {
                let (len, transit) = (bytes.len(), reader.last_transit());
                count(len + 4);
                let (frame, round_trip, room) = (Frame::parse(bytes)?, reader.round_trip(), room());
                self.update(|session, now| {
                    session.set_datagram_room(path, room);
                    session.set_round_trip(path, round_trip);
                    if matches!(frame, Frame::Packet(_)) && !frame.is_live() {
                        session.on_carried(path, len, transit);
                    }
                    session.on_frame(path, frame, now);
                });
                // A path that always has more must not keep the thread from the others.
                tokio::task::coop::consume_budget().await;
            }
            Ok(LinkError::StreamEnded)
        };
        let writing = async {
            loop {
                // Neither kind of frame may starve the other, so the choice is left to chance.
                let next = tokio::select! {
                    frame = self.when(Event::FrameToSend(path), |it, _| it.poll_frame(path)) => {
                        frame.map(Frame::encode)
                    }
                    live = unsuited.recv(), if has_live => live,
                };
                let Some(message) = next else { continue };
                let Ok(len) = writer.write(message).await else { break };
                count(len);
            }
            // The other end may have said why it stopped reading, so let the reader find out.
            sleep(Duration::from_secs(1) + round_trip * 2).await;
            Ok(LinkError::stopped_reading())
        };
        let (Ok(error) | Err(error)) = tokio::select! {
            ended = reading => ended,
            ended = writing => ended,
            never = self.carry_live(path, datagrams, &for_stream), if has_live => never,
        };
        error
    }

    /// Sends and receives live packets and their reports as datagrams. A frame that cannot go as one is sent to `for_stream`.
    async fn carry_live<Never>(
        &self,
        path: usize,
        (writer, reader): (Option<DatagramWriter>, Option<DatagramReader>),
        for_stream: &mpsc::Sender<Vec<Bytes>>,
    ) -> Never {
        let sending = async {
            loop {
                let next = self
                    .when(Event::LiveFrameToSend(path), |it, now| it.poll_live_frame(path, now));
                let Some(message) = next.await.map(Frame::encode) else { continue };
                let sent = match &writer {
                    Some(writer) => writer.send(message).await,
                    None => Err(message),
                };
                if let Err(message) = sent {
                    let _ = for_stream.send(message).await;
                }
                tokio::task::coop::consume_budget().await;
            }
        };
        let receiving = async {
            let Some(mut reader) = reader else { return pending().await };
            loop {
                let frame = Frame::parse(reader.read().await.0);
                self.update(|session, now| match frame {
                    Ok(frame) if frame.is_live() || matches!(frame, Frame::Control { .. }) => {
                        session.on_frame(path, frame, now)
                    }
                    _ => session.note_lie(path, now),
                });
            }
        };
        tokio::select! { never = sending => never, never = receiving => never }
    }

    /// Tells the session that `path`, which leads to `address`, has no stream.
    pub(super) fn stream_down(&self, path: usize, address: &str, error: &LinkError) {
        let text = format!("{error} ({address})");
        tracing::debug!("path {}: {text}", path + 1);
        let outage = match error {
            LinkError::Refused(_) => Outage::Refused(text),
            LinkError::Malformed(_) | LinkError::TooLong { .. } => Outage::Garbled(text),
            LinkError::StreamEnded => Outage::Ended(text),
            _ => Outage::Down(text),
        };
        self.update(|session, _| session.stream_down(path, outage));
    }
}

impl<A: Application> Drop for Wait<'_, A> {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            self.driver.state.locked().waiters.retain(|waiter| waiter.id != id);
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Params;
    use crate::wire::Secret;
    use crate::wire::handshake::Terms;

    struct Plain;

    impl Application for Plain {
        type Note = ();
        type Receipt = ();
        const CARRIAGE: Carriage = Carriage::Sequence;
    }

    struct Wakes(AtomicU64);

    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Ordering::Relaxed);
        }
    }

    #[test]
    fn a_waiter_is_woken_only_by_its_own_event_and_leaves_no_trace() {
        let (params, now) = (Params::new(3, 1).unwrap(), Instant::now());
        let terms = Terms::new(params, Duration::from_secs(3600));
        let driver =
            Driver::<Plain>::new(Session::dial(params, &Secret::generate(), terms, now), now);
        let wakes = Arc::new(Wakes(0.into()));
        let mut ended = pin!(driver.until(Event::Ended));
        assert!(ended.as_mut().poll(&mut Context::from_waker(&wakes.clone().into())).is_pending());

        driver.update(|session, now| session.stream_up(0, now));
        assert_eq!(driver.block(Duration::ZERO, Event::BlockToRead, |_, _| ()), None);
        assert_eq!((wakes.0.load(Ordering::Relaxed), driver.state.locked().waiters.len()), (0, 1));
        driver.fail(SessionError::Closed);
        assert_eq!((wakes.0.load(Ordering::Relaxed), driver.state.locked().waiters.len()), (1, 0));
    }
}
