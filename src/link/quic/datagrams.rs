//! QUIC datagrams. Each starts with the number of the stream that it belongs to.

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::{Buf, BufMut, Bytes};
use quinn::{Connection, StreamId};
use tokio::sync::mpsc;

use super::congestion::Control;
use crate::sync::Lock;

/// The longest message that fits a datagram on every route that QUIC can use.
pub(crate) const MIN_DATAGRAM_ROOM: usize = 1150;
/// The longest that fits on Ethernet. A relay's next hop is unlikely to carry more, whatever this hop does.
const MAX_DATAGRAM_ROOM: usize = 1430;
const STREAM_NUMBER_BYTES: usize = 4;
/// The bytes of datagrams that QUIC may hold unsent. QUIC cannot drop what has gone stale, so the rest waits
/// outside.
pub(super) const MAX_UNSENT: usize = 16 << 10;
pub(super) const MAX_UNSORTED: usize = 2 << 20;
/// How many datagrams may wait for one stream's reader.
const MAX_UNREAD: usize = 2048;

/// The most bytes that may wait for all of a connection's readers, until a listener lowers that.
const MAX_UNREAD_BYTES: usize = 4 << 20;

type Arrival = (Instant, Bytes);

/// One connection's datagrams.
pub(super) struct Datagrams {
    connection: Connection,
    readers: Mutex<HashMap<u32, mpsc::Sender<Arrival>>>,
    control: Arc<Control>,
    unread_bytes: AtomicUsize,
    max_unread_bytes: AtomicUsize,
}

#[derive(Clone)]
pub(crate) struct DatagramWriter {
    all: Arc<Datagrams>,
    stream: u32,
}

/// A stream's datagrams are dropped while it has no reader.
pub(crate) struct DatagramReader {
    all: Arc<Datagrams>,
    stream: u32,
    unread: mpsc::Receiver<Arrival>,
}

impl Datagrams {
    /// Starts sorting datagrams by stream. Returns `None` unless both ends take datagrams.
    pub fn start(connection: &Connection, control: Arc<Control>) -> Option<Arc<Self>> {
        connection.max_datagram_size()?;
        let all = Arc::new(Self {
            connection: connection.clone(),
            readers: Mutex::default(),
            control,
            unread_bytes: 0.into(),
            max_unread_bytes: MAX_UNREAD_BYTES.into(),
        });
        tokio::spawn(all.clone().sort());
        Some(all)
    }

    pub fn limit_unread(&self, bytes: u32) {
        self.max_unread_bytes.store(MAX_UNREAD_BYTES.min(bytes as usize / 2), Relaxed);
    }

    pub fn of_stream(self: &Arc<Self>, id: StreamId) -> (DatagramWriter, DatagramReader) {
        let (stream, (arrivals, unread)) = (u64::from(id) as u32, mpsc::channel(MAX_UNREAD));
        self.readers.locked().insert(stream, arrivals);
        (
            DatagramWriter { all: self.clone(), stream },
            DatagramReader { all: self.clone(), stream, unread },
        )
    }

    async fn sort(self: Arc<Self>) {
        while let Ok(mut datagram) = self.connection.read_datagram().await {
            if let Ok(stream) = datagram.try_get_u32_le()
                && datagram.len() <= MAX_DATAGRAM_ROOM
                && self.unread_bytes.load(Relaxed) < self.max_unread_bytes.load(Relaxed)
                && let Some(reader) = self.readers.locked().get(&stream)
                && let Ok(place) = reader.try_reserve()
            {
                self.unread_bytes.fetch_add(datagram.len(), Relaxed);
                // A copy, since the original keeps a whole batch of packets in memory.
                place.send((Instant::now(), Bytes::copy_from_slice(&datagram)));
            }
            tokio::task::coop::consume_budget().await;
        }
    }
}

impl DatagramWriter {
    /// The longest message that fits a datagram now. It grows as QUIC learns the route's MTU.
    pub fn room(&self) -> usize {
        let datagram = self.all.connection.max_datagram_size().unwrap_or(0);
        datagram.saturating_sub(STREAM_NUMBER_BYTES).min(MAX_DATAGRAM_ROOM)
    }

    /// Sends a message that may be lost. If no datagram can carry it, it is returned, to go on the stream.
    pub async fn send(&self, message: Vec<Bytes>) -> Result<(), Vec<Bytes>> {
        let len: usize = message.iter().map(Bytes::len).sum();
        if len > MAX_DATAGRAM_ROOM {
            return Err(message);
        }
        let mut datagram = Vec::with_capacity(STREAM_NUMBER_BYTES + len);
        datagram.put_u32_le(self.stream);
        message.iter().for_each(|chunk| datagram.put_slice(chunk));
        self.all.control.note_datagram(datagram.len());
        self.all.connection.send_datagram_wait(datagram.into()).await.map_err(|_| message)
    }
}

impl DatagramReader {
    /// The next message, and how long it has waited. Once the link has closed, none comes. Cancel-safe.
    pub async fn read(&mut self) -> (Bytes, Duration) {
        match self.unread.recv().await {
            Some((at, message)) => {
                self.all.unread_bytes.fetch_sub(message.len(), Relaxed);
                (message, at.elapsed())
            }
            None => std::future::pending().await,
        }
    }
}

impl Drop for DatagramReader {
    fn drop(&mut self) {
        self.all.readers.locked().remove(&self.stream);
        while let Ok((_, message)) = self.unread.try_recv() {
            self.all.unread_bytes.fetch_sub(message.len(), Relaxed);
        }
    }
}
