//! UDP sockets, as QUIC uses them.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Once};
use std::task::{Context, Poll};

use bytesize::ByteSize;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller};
use socket2::{Domain, Socket, Type};

use super::Tuning;
use super::datagrams::DatagramLimit;

pub(super) fn bind(address: SocketAddr, interface: Option<&str>) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    if let Some(name) = interface {
        socket.bind_device(Some(name.as_bytes()))?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

pub(super) fn for_quic(
    socket: Socket,
    tuning: Tuning,
    limit: DatagramLimit,
) -> io::Result<Arc<dyn AsyncUdpSocket>> {
    grow_buffers(&socket, tuning.socket_buffer)?;
    Ok(Arc::new(Batched(TokioRuntime.wrap_udp_socket(socket.into())?, limit)))
}

fn grow_buffers(socket: &Socket, wanted: u64) -> io::Result<()> {
    static WARNING: Once = Once::new();
    let wanted = wanted.min(i32::MAX as u64 / 2) as usize;
    // Some kernels refuse a large size and others grant less. The sizes read back tell both.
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
struct Batched(Arc<dyn AsyncUdpSocket>, DatagramLimit);

impl AsyncUdpSocket for Batched {
    /// quinn reserves this many of the largest datagram for each batch, and one is room enough.
    fn max_receive_segments(&self) -> usize {
        1
    }

    fn max_transmit_segments(&self) -> usize {
        self.0.max_transmit_segments().min(self.1.per_batch())
    }

    fn may_fragment(&self) -> bool {
        self.0.may_fragment()
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.0.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        self.0.try_send(transmit)
    }

    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        bufs: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.0.poll_recv(cx, bufs, meta)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::time::Duration;

    use super::*;
    use crate::net::endpoint::MAX_RECEIVED;

    #[tokio::test]
    async fn a_small_buffer_takes_the_largest_batch_of_small_datagrams() {
        let socket = bind(([127, 0, 0, 1], 0).into(), None).unwrap();
        let socket = for_quic(socket, Tuning::default(), DatagramLimit::ANY_ROUTE).unwrap();
        let mut buffer = vec![0; socket.max_receive_segments() * usize::from(MAX_RECEIVED)];
        assert!(buffer.len() < 80 << 10);

        let len = if socket.max_transmit_segments() > 1 { 65_507 } else { 1200 };
        let sent: Vec<u8> = (0..len).map(|at| (at % 251) as u8).collect();
        let mut poller = socket.clone().create_io_poller();
        poll_fn(|cx| poller.as_mut().poll_writable(cx)).await.unwrap();
        let destination = socket.local_addr().unwrap();
        let segment_size = Some(1200);
        let batch =
            Transmit { destination, ecn: None, contents: &sent, segment_size, src_ip: None };
        socket.try_send(&batch).unwrap();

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
}
