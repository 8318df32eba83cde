//! A QUIC connection as a link.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bytes::Bytes;
use quinn::{Connection, ConnectionError, ReadError, RecvStream, SendStream, WriteError};
use rustls::pki_types::CertificateDer;
use tokio::io::AsyncReadExt;

use super::buffers::{Buffers, min_unread};
use super::congestion::Control;
use super::datagrams::{DatagramReader, DatagramWriter, Datagrams};
use super::watchdog;
use crate::link::error::LinkError;
use crate::link::interface::{Link, Stats};
use crate::link::keys::PublicKey;
use crate::link::spec::Service;
use crate::link::stream::{BoxFuture, ReceiveHalf, SendHalf, Stream};
use crate::text::escape;

pub(super) struct QuicLink {
    connection: Connection,
    key: PublicKey,
    buffers: Arc<Buffers>,
    datagrams: Option<Arc<Datagrams>>,
}

struct Sending(SendStream, Arc<Buffers>);

struct Receiving(RecvStream, Arc<Buffers>, Option<Arc<Datagrams>>);

impl QuicLink {
    pub fn start(
        connection: Connection,
        control: Arc<Control>,
        service: Service,
    ) -> Result<Arc<dyn Link>, LinkError> {
        let offered = connection
            .peer_identity()
            .and_then(|any| any.downcast::<Vec<CertificateDer<'_>>>().ok());
        let key = crate::link::tls::proved_key(offered.as_deref().map(Vec::as_slice))?;
        let buffers =
            Arc::new(Buffers::new(connection.clone(), control.clone(), min_unread(service)));
        let datagrams = Datagrams::start(&connection, control);
        if service.may_idle() {
            tokio::spawn(watchdog::watch(buffers.clone()));
        }
        Ok(Arc::new(Self { connection, key, buffers, datagrams }))
    }

    fn stream(&self, (send, receive): (SendStream, RecvStream)) -> Stream {
        let receiving = Receiving(receive, self.buffers.clone(), self.datagrams.clone());
        Stream::new(Sending(send, self.buffers.clone()), receiving)
    }
}

impl Buffers {
    fn explain(&self, error: impl Into<LinkError>) -> LinkError {
        if self.has_gone_silent.load(Ordering::Relaxed) {
            LinkError::NoAnswer
        } else {
            error.into()
        }
    }
}

impl Link for QuicLink {
    fn key(&self) -> PublicKey {
        self.key
    }

    fn remote(&self) -> String {
        self.connection.remote_address().to_string()
    }

    fn open(&self) -> BoxFuture<'_, Result<Stream, LinkError>> {
        Box::pin(async {
            Ok(self.stream(self.connection.open_bi().await.map_err(|it| self.buffers.explain(it))?))
        })
    }

    fn accept(&self) -> BoxFuture<'_, Result<Stream, LinkError>> {
        Box::pin(async {
            Ok(self
                .stream(self.connection.accept_bi().await.map_err(|it| self.buffers.explain(it))?))
        })
    }

    fn closed(&self) -> BoxFuture<'static, LinkError> {
        let buffers = self.buffers.clone();
        Box::pin(async move { buffers.explain(buffers.connection.closed().await) })
    }

    fn is_open(&self) -> bool {
        self.connection.close_reason().is_none()
    }

    fn close(&self, why: &LinkError) {
        let (code, reason) = why.to_close();
        self.buffers.control.close(&self.connection, code.into(), reason.as_bytes());
    }

    fn stats(&self) -> Stats {
        let (stats, close) = (self.connection.stats(), self.connection.close_reason());
        Stats {
            is_short_and_clean: false,
            sent_bytes: stats.udp_tx.bytes,
            received_bytes: stats.udp_rx.bytes,
            sent_packets: stats.path.sent_packets,
            lost_packets: stats.path.lost_packets,
            round_trip: stats.path.rtt,
            was_closed_by_peer: matches!(close, Some(ConnectionError::ApplicationClosed(_))),
        }
    }

    fn limit_unread(&self, bytes: u32) {
        self.buffers.set_ceiling(bytes);
        self.datagrams.iter().for_each(|it| it.limit_unread(bytes));
    }
}

impl Drop for QuicLink {
    fn drop(&mut self) {
        self.buffers.control.close(&self.connection, 0, b"");
    }
}

impl SendHalf for Sending {
    fn write<'a>(&'a mut self, chunks: &'a mut [Bytes]) -> BoxFuture<'a, Result<(), LinkError>> {
        Box::pin(async { self.1.write(&mut self.0, chunks).await.map_err(|it| self.1.explain(it)) })
    }

    fn stopped(&mut self) -> BoxFuture<'_, ()> {
        Box::pin(async { drop(self.0.stopped().await) })
    }

    fn finish(&mut self) {
        let _ = self.0.finish();
    }

    fn reset(&mut self) {
        let _ = self.0.reset(0u32.into());
    }
}

impl ReceiveHalf for Receiving {
    fn read_into<'a>(
        &'a mut self,
        bytes: &'a mut Vec<u8>,
        limit: usize,
    ) -> BoxFuture<'a, Result<usize, LinkError>> {
        Box::pin(async move {
            let asked = Instant::now();
            let read = (&mut self.0).take(limit as u64).read_buf(bytes).await;
            let len = read.map_err(|error| match error.downcast::<ReadError>() {
                Ok(error) => self.1.explain(error),
                Err(other) => LinkError::Closed(other.to_string()),
            })?;
            self.1.after_read(len, asked);
            Ok(len)
        })
    }

    fn read_chunks<'a>(
        &'a mut self,
        chunks: &'a mut [Bytes],
    ) -> BoxFuture<'a, Result<usize, LinkError>> {
        Box::pin(async move {
            let asked = Instant::now();
            let count =
                self.0.read_chunks(chunks).await.map_err(|it| self.1.explain(it))?.unwrap_or(0);
            self.1.after_read(chunks[..count].iter().map(Bytes::len).sum(), asked);
            Ok(count)
        })
    }

    fn round_trip(&self) -> Duration {
        self.1.connection.stats().path.min_rtt
    }

    fn arrivals(&self) -> u64 {
        self.1.connection.stats().frame_rx.stream
    }

    fn datagrams(&self) -> Option<(DatagramWriter, DatagramReader)> {
        Some(self.2.as_ref()?.of_stream(self.0.id()))
    }
}

impl From<ConnectionError> for LinkError {
    fn from(error: ConnectionError) -> Self {
        let is_tls = |code: quinn::TransportErrorCode| u64::from(code) >> 8 == 1;
        match error {
            ConnectionError::TimedOut => Self::NoAnswer,
            ConnectionError::TransportError(ours) if is_tls(ours.code) => {
                Self::their_key_refused(&ours.reason)
            }
            ConnectionError::ConnectionClosed(theirs) if is_tls(theirs.error_code) => {
                Self::our_key_refused()
            }
            ConnectionError::ApplicationClosed(close) => {
                Self::from_close(close.error_code.into(), &close.reason)
            }
            other => Self::Closed(escape(other.to_string())),
        }
    }
}

impl From<ReadError> for LinkError {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::ConnectionLost(cause) => cause.into(),
            _ => Self::stream_reset(),
        }
    }
}

impl From<WriteError> for LinkError {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::ConnectionLost(cause) => cause.into(),
            _ => Self::stopped_reading(),
        }
    }
}
