//! UDP sockets, as QUIC uses them.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Once};
use std::task::{Context, Poll};

use bytesize::ByteSize;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller};
use socket2::Socket;

use crate::link::spec::Tuning;

/// All the datagrams of one send must together fit what IPv4 allows a single one.
pub(super) const MAX_BATCH: usize = 65_507;
/// The largest datagram that an end takes. No release sends one of more than half a batch.
pub(super) const MAX_RECEIVED: u16 = 1 << 15;

pub(super) fn for_quic(socket: Socket, tuning: Tuning) -> io::Result<Arc<dyn AsyncUdpSocket>> {
    grow_buffers(&socket, tuning.socket_buffer)?;
    let inner = TokioRuntime.wrap_udp_socket(socket.into())?;
    Ok(Arc::new(Batched { inner, per_batch: AtomicUsize::new(usize::MAX) }))
}

fn grow_buffers(socket: &Socket, wanted: u64) -> io::Result<()> {
    static WARNING: Once = Once::new();
    let wanted = wanted.min(i32::MAX as u64 / 2) as usize;
    // Some kernels refuse a large size and others grant less. Reading the sizes back reveals both cases.
    let _ = socket.set_recv_buffer_size(wanted);
    let _ = socket.set_send_buffer_size(wanted);
    // Linux reports twice what it granted, to count its own bookkeeping.
    let granted = socket.recv_buffer_size()?.min(socket.send_buffer_size()?) / 2;
    if granted < wanted {
        WARNING.call_once(|| {
            tracing::warn!(
                "the kernel grants socket buffers of only {}, which may slow fast paths; to \
                 raise them, run: sysctl -w net.core.rmem_max={wanted} net.core.wmem_max={wanted}",
                ByteSize(granted as u64)
            );
        });
    }
    Ok(())
}

/// Keeps quinn's batches to the 64 KiB that the kernel can send or join.
#[derive(Debug)]
struct Batched {
    inner: Arc<dyn AsyncUdpSocket>,
    /// How many datagrams of the size last sent fit a batch.
    per_batch: AtomicUsize,
}

impl AsyncUdpSocket for Batched {
    /// quinn reserves this many of the largest datagram for each batch, and copies the batch from
    /// there. The room must be whole pages: some processors copy twenty times slower between
    /// addresses that differ by just a few bytes within a page.
    fn max_receive_segments(&self) -> usize {
        2
    }

    fn max_transmit_segments(&self) -> usize {
        self.inner.max_transmit_segments().min(self.per_batch.load(Ordering::Relaxed))
    }

    fn may_fragment(&self) -> bool {
        self.inner.may_fragment()
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.inner.local_addr()
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.inner.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let Some(size) = transmit.segment_size else { return self.inner.try_send(transmit) };
        let per_batch = MAX_BATCH / size;
        self.per_batch.store(per_batch, Ordering::Relaxed);
        // There are several batches only when datagrams have just grown. If a later batch must wait, QUIC
        // sends them all again, and drops the duplicates.
        let mut batches = transmit.contents.chunks(per_batch * size);
        batches.try_for_each(|contents| self.inner.try_send(&Transmit { contents, ..*transmit }))
    }

    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        bufs: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.inner.poll_recv(cx, bufs, meta)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::time::Duration;

    use super::*;

    /// Sends `count` datagrams to the socket itself in one call, and checks that all arrive.
    async fn echo(socket: &Arc<dyn AsyncUdpSocket>, count: usize, size: usize) {
        let sent: Vec<u8> = (0..count * size).map(|at| (at % 251) as u8).collect();
        let mut poller = socket.clone().create_io_poller();
        poll_fn(|cx| poller.as_mut().poll_writable(cx)).await.unwrap();
        let (destination, segment_size) = (socket.local_addr().unwrap(), Some(size));
        let batch =
            Transmit { destination, ecn: None, contents: &sent, segment_size, src_ip: None };
        socket.try_send(&batch).unwrap();

        let mut buffer = vec![0; socket.max_receive_segments() * usize::from(MAX_RECEIVED)];
        assert_eq!(buffer.len(), 64 << 10);
        let mut received = Vec::new();
        while received.len() < sent.len() {
            let mut meta = [RecvMeta::default()];
            let read =
                poll_fn(|cx| socket.poll_recv(cx, &mut [IoSliceMut::new(&mut buffer)], &mut meta));
            tokio::time::timeout(Duration::from_secs(30), read).await.unwrap().unwrap();
            received.extend_from_slice(&buffer[..meta[0].len]);
        }
        assert!(received == sent);
    }

    #[tokio::test]
    async fn batches_arrive_whole_and_follow_the_size_of_their_datagrams() {
        let bound = std::net::UdpSocket::bind("127.0.0.1:0").unwrap().into();
        let socket = for_quic(bound, Tuning::default()).unwrap();
        let offload = socket.max_transmit_segments();
        for (count, size, fit) in [(54, 1200, 54), (10, 8972, 7), (5, 32_753, 2), (2, 1200, 54)] {
            echo(&socket, count.min(offload), size).await;
            assert_eq!(socket.max_transmit_segments(), fit.min(offload));
        }
    }
}
