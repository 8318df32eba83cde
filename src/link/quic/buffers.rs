//! How many bytes QUIC may hold at each end of a connection: enough to keep the link busy through
//! a loss, and no more. Bytes in a buffer cannot be taken back, and a path that holds many stale
//! ones never catches up with the others.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use quinn::{Connection, SendStream, WriteError};

use super::congestion::Control;
use crate::link::spec::Service;
use crate::sync::Lock;

/// The most bytes held in either direction: four round trips of 200 ms at 1 Gbit/s.
pub(super) const MAX_BYTES: u32 = 96 << 20;
/// The smallest receive window. A sender or a receiver reads its bytes at once, so only a relay must be
/// sparing.
const MIN_UNREAD: u32 = 1 << 20;
/// A window that follows the reader lags while a long link speeds up, since each loss stops the reader. The far end of
/// `cp` has only its own user to serve, and so starts with plenty.
const MIN_UNREAD_IN_COPY: u32 = 32 << 20;
const MIN_UNREAD_AT_RELAY: u32 = 64 << 10;
const MIN_UNSENT: u64 = 32 << 10;
/// Buffers hold this many round trips of bytes. A lost packet holds up everything behind it for two round
/// trips, or three if it is lost again.
const ROUND_TRIPS: u32 = 4;
/// A reader that always has bytes waiting gains nothing from a larger window: one round trip of bytes is on
/// the way, and one waits.
const BUSY_ROUND_TRIPS: u32 = 2;
/// Shorter round trips count as this long, since the buffers must also outlast the scheduler's delays.
const MIN_ROUND_TRIP: Duration = Duration::from_millis(10);
/// What one stream writes in its turn, while others wait.
const TURN_BYTES: usize = 16 << 10;
/// A turn ends after two round trips and this long. The other end may have stopped reading that one
/// stream, and the rest must go on.
const MAX_TURN: Duration = Duration::from_millis(100);

/// The unread bytes that a connection may hold however slow it is.
pub(super) fn min_unread(service: Service) -> u32 {
    match service {
        Service::Relay => MIN_UNREAD_AT_RELAY,
        Service::Copy { .. } => MIN_UNREAD_IN_COPY,
        Service::Transfer | Service::Meeting | Service::Store | Service::Login => MIN_UNREAD,
    }
}

pub(super) fn send_window(congestion_window: u64) -> u64 {
    congestion_window.saturating_mul(ROUND_TRIPS.into()).clamp(MIN_UNSENT, MAX_BYTES.into())
}

/// Resizes one connection's buffers as its streams are written and read.
#[derive(Debug)]
pub(super) struct Buffers {
    pub connection: Connection,
    pub control: Arc<Control>,
    /// This end has closed the connection for want of answers.
    pub has_gone_silent: AtomicBool,
    send_window: AtomicU64,
    /// QUIC gives new room to whichever stream asks first, so one could starve. This lock is fair.
    turn: tokio::sync::Mutex<()>,
    /// The most unread bytes, which a listener lowers as it gains connections.
    ceiling: AtomicU32,
    unread: Mutex<Unread>,
}

/// The receive window, which follows what is read in a round trip.
#[derive(Debug)]
struct Unread {
    floor: u32,
    window: u32,
    period: Duration,
    began: Instant,
    bytes: u64,
    /// The bytes of the latest read. They count only when the reader comes back for more, since a relay takes
    /// all there is and may then need seconds to pass it on.
    in_hand: u64,
    /// How long readers have had nothing to read in this period.
    idle: Duration,
    was_busy: bool,
}

impl Buffers {
    /// `floor` is the receive window that `connection` began with.
    pub fn new(connection: Connection, control: Arc<Control>, floor: u32) -> Self {
        let unread = Unread::new(floor, connection.rtt(), Instant::now()).into();
        let (turn, has_gone_silent, send_window) = Default::default();
        Self {
            connection,
            control,
            has_gone_silent,
            send_window,
            turn,
            ceiling: MAX_BYTES.into(),
            unread,
        }
    }

    pub fn set_ceiling(&self, bytes: u32) {
        self.ceiling.store(bytes.min(MAX_BYTES), Ordering::Relaxed);
    }

    /// Writes all of `chunks`, in turn with the connection's other streams. Not cancel-safe.
    pub async fn write(
        &self,
        stream: &mut SendStream,
        mut chunks: &mut [Bytes],
    ) -> Result<(), WriteError> {
        while !chunks.is_empty() {
            let (turn, is_alone) = match self.turn.try_lock() {
                Ok(turn) => (turn, true),
                Err(_) => (self.turn.lock().await, false),
            };
            let path = self.connection.stats().path;
            self.resize_send_window(path.cwnd);
            let emptied = {
                let mut writing = std::pin::pin!(write_some(stream, chunks, is_alone));
                let in_turn = tokio::time::timeout(MAX_TURN + path.rtt * 2, &mut writing).await;
                drop(turn);
                match in_turn {
                    Ok(written) => written?,
                    Err(_) => writing.await?,
                }
            };
            chunks = &mut chunks[emptied..];
        }
        Ok(())
    }

    fn resize_send_window(&self, congestion_window: u64) {
        let wanted = self.control.window_for_streams().unwrap_or(send_window(congestion_window));
        if wanted.abs_diff(self.send_window.load(Ordering::Relaxed)) > wanted / 8 {
            self.send_window.store(wanted, Ordering::Relaxed);
            self.connection.set_send_window(wanted);
        }
    }

    /// Counts `bytes` that a reader has waited for since `asked`.
    pub fn after_read(&self, bytes: usize, asked: Instant) {
        let (unread, ceiling) = (&mut *self.unread.locked(), self.ceiling.load(Ordering::Relaxed));
        let wanted = unread.note(bytes, asked..Instant::now(), || self.connection.rtt());
        let wanted = (wanted.min(ceiling.into()) as u32).max(unread.floor);
        if wanted.abs_diff(unread.window) > unread.window / 8 {
            unread.window = wanted;
            self.connection.set_receive_window(wanted.into());
        }
    }
}

/// Writes one turn's bytes from the front of `chunks`, or all that fit if no other stream waits.
/// Returns how many chunks that has emptied.
async fn write_some(
    stream: &mut SendStream,
    chunks: &mut [Bytes],
    is_alone: bool,
) -> Result<usize, WriteError> {
    if is_alone {
        return Ok(stream.write_chunks(chunks).await?.chunks);
    }
    let (mut piece, mut left, mut emptied) = (Vec::new(), TURN_BYTES, 0);
    for chunk in chunks {
        let taken = chunk.len().min(left);
        piece.push(chunk.split_to(taken));
        left -= taken;
        if !chunk.is_empty() {
            break;
        }
        emptied += 1;
    }
    stream.write_all_chunks(&mut piece).await?;
    Ok(emptied)
}

impl Unread {
    fn new(floor: u32, round_trip: Duration, now: Instant) -> Self {
        let (period, idle) = (round_trip.max(MIN_ROUND_TRIP), Duration::ZERO);
        Self {
            floor,
            window: floor,
            period,
            began: now,
            bytes: 0,
            in_hand: 0,
            idle,
            was_busy: false,
        }
    }

    /// The window that is wanted now. It grows at once, and shrinks by a quarter a round trip.
    fn note(
        &mut self,
        bytes: usize,
        waited: std::ops::Range<Instant>,
        round_trip: impl FnOnce() -> Duration,
    ) -> u64 {
        let (now, window) = (waited.end, u64::from(self.window));
        self.idle += now - waited.start;
        self.bytes += std::mem::replace(&mut self.in_hand, bytes as u64);
        let elapsed = now.saturating_duration_since(self.began);
        if elapsed < self.period {
            return window.max(self.bytes * self.round_trips());
        }
        let periods = elapsed.div_duration_f64(self.period);
        self.was_busy = self.idle < elapsed / 8;
        let needed = (self.bytes * self.round_trips()) as f64 / periods;
        // A pause in the traffic says nothing about the link.
        let kept = if self.was_busy { 0.75f64.powf(periods) } else { 0.75 };
        (self.began, self.bytes, self.idle) = (now, 0, Duration::ZERO);
        self.period = round_trip().max(MIN_ROUND_TRIP);
        needed.max(window as f64 * kept) as u64
    }

    fn round_trips(&self) -> u64 {
        (if self.was_busy { BUSY_ROUND_TRIPS } else { ROUND_TRIPS }).into()
    }
}

#[cfg(test)]
mod tests {
    use quinn::{ClientConfig, Endpoint, RecvStream, ServerConfig};

    use super::*;
    use crate::link::PublicKey;
    use crate::link::quic::endpoint::{tls_client, tls_server};
    use crate::wire::Secret;

    const ROUND_TRIP: Duration = Duration::from_millis(20);

    /// The window after a reader has, many times over, taken all of it and then spent the time that
    /// an onward link of this rate needs. The next window's worth takes a round trip to come.
    fn settled_window(bytes_per_second: f64) -> u32 {
        let mut now = Instant::now();
        let mut unread = Unread::new(MIN_UNREAD_AT_RELAY, ROUND_TRIP, now);
        for _ in 0..100 {
            let busy = Duration::from_secs_f64(unread.in_hand as f64 / bytes_per_second);
            let waited = now + busy..now + busy.max(ROUND_TRIP);
            now = waited.end;
            let wanted = unread.note(unread.window as usize, waited, || ROUND_TRIP);
            unread.window = (wanted as u32).max(unread.floor);
        }
        unread.window
    }

    #[test]
    fn a_relay_holds_what_its_onward_link_carries_in_a_few_round_trips() {
        assert_eq!(settled_window(187_500.0), MIN_UNREAD_AT_RELAY);
        let in_round_trip = 125_000_000 / 50;
        assert!((in_round_trip..=4 * in_round_trip).contains(&settled_window(125e6)));
    }

    /// What the writers below send, again and again, in uneven chunks.
    fn pattern() -> Bytes {
        (0..251 * 1000).map(|at| (at % 251) as u8).collect()
    }

    /// Streams of one connection that each have a writer without end, to an end with these windows.
    async fn busy_streams(count: usize, window: u32, stream_window: u32) -> Vec<RecvStream> {
        let key = Secret::from([1; 32]);
        let peers = [PublicKey::of(&key)];
        let mut transport = quinn::TransportConfig::default();
        transport.receive_window(window.into()).stream_receive_window(stream_window.into());
        let mut server = ServerConfig::with_crypto(tls_server(
            &[crate::link::ListenSpec::new(String::new(), key.clone(), peers.to_vec())],
            Service::Transfer,
        ));
        server.transport_config(Arc::new(transport));
        let endpoint = Endpoint::server(server, ([127, 0, 0, 1], 0).into()).unwrap();
        let client = ClientConfig::new(tls_client(&key, &peers, Service::Transfer));
        let dialling = endpoint.connect_with(client, endpoint.local_addr().unwrap(), "vpec");
        let accepting = async { endpoint.accept().await.unwrap().await };
        let (near, far) = tokio::try_join!(dialling.unwrap(), accepting).unwrap();
        let buffers = Arc::new(Buffers::new(near, Arc::default(), MIN_UNREAD));
        for _ in 0..count {
            let (mut stream, _) = buffers.connection.open_bi().await.unwrap();
            let (buffers, all) = (buffers.clone(), pattern());
            tokio::spawn(async move {
                let chunks =
                    || [0..4, 4..4, 4..100_000, 100_000..all.len()].map(|at| all.slice(at));
                while buffers.write(&mut stream, &mut chunks()).await.is_ok() {}
            });
        }
        let mut streams = Vec::new();
        for _ in 0..count {
            streams.push(far.accept_bi().await.unwrap().1);
        }
        streams
    }

    /// Reads and checks `patterns` copies of the pattern.
    async fn read_patterns(stream: &mut RecvStream, patterns: usize) {
        let (expected, mut read) = (pattern(), pattern().to_vec());
        for _ in 0..patterns {
            stream.read_exact(&mut read).await.unwrap();
            assert!(read == expected);
        }
    }

    #[tokio::test]
    async fn streams_share_a_small_window_evenly() {
        let counts = Arc::new(Mutex::new([0; 4]));
        let mut readers = tokio::task::JoinSet::new();
        let streams = busy_streams(4, MIN_UNREAD_AT_RELAY, MAX_BYTES).await;
        for (index, mut stream) in streams.into_iter().enumerate() {
            let counts = counts.clone();
            readers.spawn(async move {
                for _ in 0..20 {
                    read_patterns(&mut stream, 1).await;
                    counts.locked()[index] += 1;
                }
                *counts.locked()
            });
        }
        let at_first_end = readers.join_next().await.unwrap().unwrap();
        assert!(at_first_end.iter().all(|&count| count >= 16), "{at_first_end:?}");
    }

    #[tokio::test]
    async fn a_stream_that_is_not_read_holds_up_no_other() {
        let mut streams = busy_streams(3, MAX_BYTES, 64 << 10).await;
        for stream in &mut streams {
            let read = tokio::time::timeout(Duration::from_secs(60), read_patterns(stream, 8));
            read.await.unwrap();
        }
    }
}
