//! A link over any pipe of bytes: TLS with pinned keys, and within it [`Mux`] for the streams.
//!
//! One task owns the pipe. It runs until either end closes, the pipe breaks, or what it has
//! sent has had no answer for a few seconds. `proto/wire.md` gives the records that it exchanges.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::sync::watch;
use tokio::time::{MissedTickBehavior, interval};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::error::LinkError;
use super::gauge::Gauge;
use super::interface::{Link, Stats};
use super::keys::PublicKey;
use super::spec::{
    BUSY_KEEP_ALIVE, DialSpec, IDLE_KEEP_ALIVE, IDLE_TIMEOUT, ListenSpec, MAX_STREAMS, SILENCE,
    Service,
};
use super::stream::{BoxFuture, ReceiveHalf, SendHalf, Stream};
use super::tls;
use crate::mux::{Cause, Limits, Mux, Reader, Reset, Side, Writer};
use crate::sync::Lock;
use crate::text::escape;
use crate::wire::Malformed;

const MAX_RECORD: usize = 64 << 10;
/// With the headers of TLS and TCP a record of this size fits the 64 KiB that the kernel moves at once. A few
/// bytes more would cost a second trip through both network stacks.
const MAX_SENT_RECORD: usize = 62 << 10;
const STREAMS: u8 = 0;
const PING: u8 = 1;
const PONG: u8 = 2;
const CLOSE: u8 = 3;
/// Round trips added to the silence that ends a link. A lost packet stops a pipe until it is sent again, which can take
/// a few tries.
const IDLE_ROUND_TRIPS: u32 = 4;
/// How long the reason for a close has to get out, or to come in.
const LINGER: Duration = Duration::from_secs(1);

pub(crate) trait Pipe: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<P: AsyncRead + AsyncWrite + Send + Unpin + 'static> Pipe for P {}

pub(crate) struct PipedLink {
    shared: Arc<Shared>,
    key: PublicKey,
    remote: String,
}

struct Shared {
    mux: Mux,
    began: Instant,
    service: Service,
    pulse: Mutex<Pulse>,
    /// The totals, and the shortest round trip.
    stats: Mutex<(Stats, Duration)>,
    /// The newest ping from the other end.
    ping: watch::Sender<Bytes>,
    ending: watch::Sender<Option<LinkError>>,
}

#[derive(Default)]
struct Pulse {
    /// Streams have carried something since the last ping.
    is_busy: bool,
    /// This end has written a ping or data, and nothing has come since.
    is_owed_answer: bool,
    /// For how long nothing has come, and for how much of that time an answer was owed.
    silence: Duration,
    unanswered: Duration,
}

struct Sending(Writer, Arc<Shared>);

struct Receiving(Reader, Arc<Shared>);

pub(crate) async fn connect(
    pipe: impl Pipe,
    spec: &DialSpec,
    service: Service,
) -> Result<Arc<PipedLink>, LinkError> {
    let config = Arc::new(tls::client(&spec.key, &spec.peers, service));
    let (began, name) = (Instant::now(), "vpec".try_into().expect("it is a valid name"));
    let secured = TlsConnector::from(config).connect(name, pipe).await.map_err(from_io)?;
    let side = if matches!(service, Service::Meeting) { Side::Accepting } else { Side::Opening };
    start(secured.into(), |_| side, service, began, spec.address.clone())
}

pub(crate) async fn accept(
    pipe: impl Pipe,
    specs: &[ListenSpec],
    service: Service,
    remote: String,
) -> Result<Arc<PipedLink>, LinkError> {
    let (began, config) = (Instant::now(), Arc::new(tls::server(specs, service)));
    let secured = TlsAcceptor::from(config).accept(pipe).await.map_err(from_io)?;
    let side = |key| match specs.iter().any(|spec| spec.receivers.contains(&key)) {
        true => Side::Opening,
        false => Side::Accepting,
    };
    start(secured.into(), side, service, began, remote)
}

fn start(
    pipe: TlsStream<impl Pipe>,
    side: impl FnOnce(PublicKey) -> Side,
    service: Service,
    began: Instant,
    remote: String,
) -> Result<Arc<PipedLink>, LinkError> {
    let (key, round_trip) =
        (tls::proved_key(pipe.get_ref().1.peer_certificates())?, began.elapsed());
    let side = match service {
        Service::Copy { sends: true } => Side::Opening,
        Service::Copy { sends: false } => Side::Accepting,
        _ => side(key),
    };
    let shared = Shared::new(side, service, began, round_trip);
    tokio::spawn(shared.clone().run(pipe));
    Ok(Arc::new(PipedLink { shared, key, remote }))
}

fn from_io(error: io::Error) -> LinkError {
    match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
        Some(rustls::Error::General(why)) => LinkError::their_key_refused(why),
        // This is the alert that the other end sends when it has not pinned our key.
        Some(rustls::Error::AlertReceived(rustls::AlertDescription::HandshakeFailure)) => {
            LinkError::our_key_refused()
        }
        Some(other) => LinkError::Closed(format!("TLS failed: {}", escape(other.to_string()))),
        None if error.kind() == io::ErrorKind::UnexpectedEof => LinkError::from_close(0, b""),
        None => LinkError::Closed(error.to_string()),
    }
}

/// Writes one record, and returns its length, including the head.
async fn write_record(
    to: &mut (impl AsyncWrite + Unpin),
    kind: u8,
    body: &[Bytes],
) -> io::Result<usize> {
    let (mut head, len) = ([kind; 5], body.iter().map(Bytes::len).sum::<usize>());
    head[..4].copy_from_slice(&(len as u32).to_le_bytes());
    let mut slices = vec![IoSlice::new(&head)];
    slices.extend(body.iter().map(|chunk| IoSlice::new(chunk)));
    let mut unwritten = &mut slices[..];
    while !unwritten.is_empty() {
        match to.write_vectored(unwritten).await? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            count => IoSlice::advance_slices(&mut unwritten, count),
        }
    }
    to.flush().await?;
    Ok(head.len() + len)
}

/// Reads `input` as the records of a peer that has proved its key.
#[cfg(any(test, fuzzing))]
pub(super) fn fuzz(input: &[u8]) {
    let Ok(runtime) = tokio::runtime::Builder::new_current_thread().enable_time().build() else {
        return;
    };
    let shared = Shared::new(Side::Accepting, Service::Transfer, Instant::now(), Duration::ZERO);
    runtime.block_on(
        shared.clone().run(tokio::io::join(io::Cursor::new(input.to_vec()), tokio::io::sink())),
    );
    assert!(shared.ending.borrow().is_some());
}

impl Shared {
    fn new(side: Side, service: Service, began: Instant, round_trip: Duration) -> Arc<Self> {
        Arc::new(Self {
            mux: Mux::new(side, Limits { streams: MAX_STREAMS as usize, queue: MAX_RECORD }),
            began,
            service,
            pulse: Mutex::default(),
            stats: Mutex::new((Stats { round_trip, ..Stats::default() }, round_trip)),
            ping: watch::Sender::default(),
            ending: watch::Sender::default(),
        })
    }

    async fn run(self: Arc<Self>, pipe: impl Pipe) {
        let (mut from, mut to) = tokio::io::split(pipe);
        let reading = async {
            let Err(error) = tokio::select! { read = self.read(&mut from) => read, silent = self.watch() => Err(silent) };
            self.end(error);
            // Closing a socket with bytes unread would reset it, and could destroy our last record.
            let _ = tokio::io::copy(&mut from, &mut tokio::io::sink()).await;
        };
        // If a write fails, the reader finds out why.
        let writing = async { drop(self.write(&mut to).await) };
        let lingering = async {
            self.ended().await;
            tokio::time::sleep(LINGER).await;
        };
        tokio::select! {
            _ = async { tokio::join!(reading, writing) } => {}
            () = lingering => {}
        }
    }

    /// Returns once the other end has been silent for too long. A pause of this process does not count.
    async fn watch(&self) -> LinkError {
        loop {
            tokio::time::sleep(BUSY_KEEP_ALIVE).await;
            let patience = SILENCE + self.stats.locked().1.min(SILENCE) * IDLE_ROUND_TRIPS;
            let pulse = &mut *self.pulse.locked();
            pulse.silence += BUSY_KEEP_ALIVE;
            pulse.unanswered += BUSY_KEEP_ALIVE * u32::from(pulse.is_owed_answer);
            if !matches!(self.service, Service::Login)
                && (pulse.unanswered > patience || pulse.silence > IDLE_TIMEOUT)
            {
                return LinkError::Closed("it has gone silent".to_owned());
            }
        }
    }

    async fn read(
        &self,
        from: &mut ReadHalf<impl Pipe>,
    ) -> Result<std::convert::Infallible, LinkError> {
        loop {
            let mut head = self.read_exact(from, 5, false).await?;
            let (len, kind) = (head.get_u32_le() as usize, head.get_u8());
            if len > MAX_RECORD {
                return Err(LinkError::TooLong { len, limit: MAX_RECORD });
            }
            let mut body = self.read_exact(from, len, kind == STREAMS).await?;
            match kind {
                STREAMS => self.mux.on_message(body)?,
                PING if len == 8 => drop(self.ping.send_replace(body)),
                PONG if len == 8 => {
                    let sent = Duration::from_micros(body.get_u64_le());
                    let (stats, shortest) = &mut *self.stats.locked();
                    stats.round_trip = self.began.elapsed().saturating_sub(sent);
                    *shortest = stats.round_trip.min(*shortest);
                }
                CLOSE if len > 0 => {
                    self.stats.locked().0.was_closed_by_peer = true;
                    return Err(LinkError::from_close(body.get_u8().into(), &body));
                }
                PING | PONG | CLOSE => return Err(Malformed("record").into()),
                // A later release may add kinds of record.
                _ => {}
            }
        }
    }

    async fn read_exact(
        &self,
        from: &mut ReadHalf<impl Pipe>,
        len: usize,
        is_data: bool,
    ) -> Result<Bytes, LinkError> {
        let mut bytes = Vec::with_capacity(len);
        while let missing @ 1.. = len - bytes.len() {
            match from.take(missing as u64).read_buf(&mut bytes).await {
                Ok(0) => return Err(LinkError::from_close(0, b"")),
                Ok(count) => self.stats.locked().0.received_bytes += count as u64,
                Err(error) => return Err(from_io(error)),
            }
            let pulse = &mut *self.pulse.locked();
            *pulse = Pulse { is_busy: pulse.is_busy || is_data, ..Pulse::default() };
        }
        Ok(bytes.into())
    }

    async fn write(&self, to: &mut WriteHalf<impl Pipe>) -> io::Result<()> {
        let (mut pings, mut keep_alive) = (self.ping.subscribe(), interval(BUSY_KEEP_ALIVE));
        let mut pinged_at = None::<Instant>;
        keep_alive.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let (kind, body) = tokio::select! {
                biased;
                error = self.ended() => {
                    let (code, reason) = error.to_close();
                    (CLOSE, vec![[&[code], reason.as_bytes()].concat().into()])
                }
                _ = keep_alive.tick() => {
                    let is_busy = std::mem::take(&mut self.pulse.locked().is_busy) || !self.service.may_idle();
                    if !is_busy && pinged_at.is_some_and(|at| at.elapsed() < IDLE_KEEP_ALIVE) {
                        continue;
                    }
                    pinged_at = Some(Instant::now());
                    let now = self.began.elapsed().as_micros() as u64;
                    (PING, vec![Bytes::copy_from_slice(&now.to_le_bytes())])
                }
                _ = pings.changed() => (PONG, vec![pings.borrow_and_update().clone()]),
                () = self.mux.has_output() => {
                    (STREAMS, self.mux.take_message(MAX_SENT_RECORD).map_or(Vec::new(), |it| it.chunks))
                }
            };
            if matches!(kind, STREAMS | PING) {
                let pulse = &mut *self.pulse.locked();
                (pulse.is_owed_answer, pulse.is_busy) = (true, pulse.is_busy || kind == STREAMS);
            }
            let sent = write_record(to, kind, &body).await?;
            self.stats.locked().0.sent_bytes += sent as u64;
            if kind == CLOSE {
                return to.shutdown().await;
            }
        }
    }

    /// Ends the link. If it is ended more than once, the first reason is kept.
    fn end(&self, why: LinkError) {
        self.ending.send_if_modified(|ending| ending.is_none() && ending.replace(why).is_none());
        self.mux.close("the link has closed");
    }

    async fn ended(&self) -> LinkError {
        let mut ending = self.ending.subscribe();
        let why = ending.wait_for(Option::is_some).await.ok().and_then(|why| why.clone());
        why.unwrap_or(LinkError::StreamEnded)
    }

    fn explain(&self, reset: &Reset, otherwise: fn() -> LinkError) -> LinkError {
        let ending = self.ending.borrow().clone();
        ending.filter(|_| reset.cause == Cause::CarrierEnded).unwrap_or_else(otherwise)
    }

    fn stream(
        self: &Arc<Self>,
        halves: Result<(Writer, Reader), Reset>,
    ) -> Result<Stream, LinkError> {
        let (writer, reader) = halves.map_err(|why| self.explain(&why, LinkError::stream_reset))?;
        Ok(Stream::new(Sending(writer, self.clone()), Receiving(reader, self.clone())))
    }
}

impl PipedLink {
    /// Keeps `Stats::is_short_and_clean` true until `gauge` finds fault with the path.
    pub(super) fn watch_with(&self, gauge: Gauge) {
        let shared = self.shared.clone();
        shared.stats.locked().0.is_short_and_clean = true;
        tokio::spawn(async move {
            let link = || {
                let (stats, shortest) = *shared.stats.locked();
                (stats.sent_bytes, shortest)
            };
            tokio::select! { () = gauge.until_unfit(link) => {}, _ = shared.ended() => {} }
            shared.stats.locked().0.is_short_and_clean = false;
        });
    }
}

impl Link for PipedLink {
    fn key(&self) -> PublicKey {
        self.key
    }

    fn remote(&self) -> String {
        self.remote.clone()
    }

    fn open(&self) -> BoxFuture<'_, Result<Stream, LinkError>> {
        Box::pin(async { self.shared.stream(self.shared.mux.open(Bytes::new()).await) })
    }

    fn accept(&self) -> BoxFuture<'_, Result<Stream, LinkError>> {
        Box::pin(async {
            let accepted = self.shared.mux.accept().await;
            self.shared.stream(accepted.map(|(_, writer, reader)| (writer, reader)))
        })
    }

    fn closed(&self) -> BoxFuture<'static, LinkError> {
        let shared = self.shared.clone();
        Box::pin(async move { shared.ended().await })
    }

    fn is_open(&self) -> bool {
        self.shared.ending.borrow().is_none()
    }

    fn close(&self, why: &LinkError) {
        self.shared.end(why.clone());
    }

    fn stats(&self) -> Stats {
        self.shared.stats.locked().0
    }

    fn limit_unread(&self, bytes: u32) {
        self.shared.mux.limit_windows(bytes as usize);
    }
}

impl Drop for PipedLink {
    fn drop(&mut self) {
        self.shared.end(LinkError::Closed(String::new()));
    }
}

impl SendHalf for Sending {
    fn write<'a>(&'a mut self, chunks: &'a mut [Bytes]) -> BoxFuture<'a, Result<(), LinkError>> {
        Box::pin(async move {
            let written = self.0.write_all(chunks).await;
            written.map_err(|why| self.1.explain(&why, LinkError::stopped_reading))
        })
    }

    fn stopped(&mut self) -> BoxFuture<'_, ()> {
        Box::pin(poll_fn(|cx| self.0.poll_stopped(cx).map(drop)))
    }

    fn finish(&mut self) {
        self.0.finish();
    }

    fn reset(&mut self) {
        self.0.reset(Reset::broken());
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        self.0.finish();
    }
}

impl Receiving {
    async fn read(&mut self, limit: usize) -> Result<Bytes, LinkError> {
        let read = self.0.read(limit).await;
        Ok(read.map_err(|why| self.1.explain(&why, LinkError::stream_reset))?.unwrap_or_default())
    }
}

impl ReceiveHalf for Receiving {
    fn read_into<'a>(
        &'a mut self,
        bytes: &'a mut Vec<u8>,
        limit: usize,
    ) -> BoxFuture<'a, Result<usize, LinkError>> {
        Box::pin(async move {
            let piece = self.read(limit).await?;
            bytes.extend_from_slice(&piece);
            Ok(piece.len())
        })
    }

    fn read_chunks<'a>(
        &'a mut self,
        chunks: &'a mut [Bytes],
    ) -> BoxFuture<'a, Result<usize, LinkError>> {
        Box::pin(async move {
            chunks[0] = self.read(usize::MAX).await?;
            Ok(usize::from(!chunks[0].is_empty()))
        })
    }

    fn round_trip(&self) -> Duration {
        self.1.stats.locked().1
    }

    fn arrivals(&self) -> u64 {
        self.1.stats.locked().0.received_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_record_comes_out_whole_however_little_each_write_takes() {
        let body = ["one", "", "two and three", ""].map(Bytes::from);
        for room in 1..25 {
            let ((mut near, mut far), mut read) = (tokio::io::duplex(room), Vec::new());
            let body = &body;
            let writing = async move { write_record(&mut near, PING, body).await.unwrap() };
            let (len, _) = tokio::join!(writing, far.read_to_end(&mut read));
            assert_eq!((len, &read[..]), (21, &b"\x10\0\0\0\x01onetwo and three"[..]));
        }
    }
}
