//! Joins quinn's sends. quinn hands the kernel ten datagrams at a time where 44 of Ethernet's size fit, and
//! each call also wakes the other end and earns an acknowledgement.
//!
//! A connection's task is polled until a batch is full, and what it has sent then goes at once. So no
//! datagram waits for a timer or another task, and a burst is no longer than quinn's pacing allows.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use quinn::udp::{EcnCodepoint, RecvMeta, Transmit};
use quinn::{AsyncTimer, AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller};

use super::socket::MAX_BATCH;

/// The most polls for one batch. quinn stops after 20 datagrams in a poll, and the kernel takes at most 64.
const MAX_POLLS: usize = 3;

tokio::task_local! {
    static BATCH: RefCell<Option<Batch>>;
}

/// An endpoint's socket, and also its runtime.
#[derive(Debug)]
pub(super) struct Gathering(pub Arc<dyn AsyncUdpSocket>);

struct Batch {
    way: (SocketAddr, Option<EcnCodepoint>, Option<IpAddr>),
    /// The size of each datagram but the last.
    size: usize,
    limit: usize,
    bytes: Vec<u8>,
}

impl Batch {
    /// Starts a batch with `first`, if the batch would have room for as many datagrams again.
    fn begin(first: &Transmit<'_>, max_datagrams: usize) -> Option<Self> {
        let (size, len) = (first.segment_size?, first.contents.len());
        let limit = (size * max_datagrams).min(MAX_BATCH);
        (len.is_multiple_of(size) && 2 * len <= limit).then(|| {
            let mut bytes = Vec::with_capacity(limit);
            bytes.extend_from_slice(first.contents);
            Self { way: (first.destination, first.ecn, first.src_ip), size, limit, bytes }
        })
    }

    fn add(&mut self, next: &Transmit<'_>) -> bool {
        let len = next.contents.len();
        let fits = self.way == (next.destination, next.ecn, next.src_ip)
            && next.segment_size.map_or(len <= self.size, |size| size == self.size)
            && self.has_room_for(len);
        if fits {
            self.bytes.extend_from_slice(next.contents);
        }
        fits
    }

    fn has_room_for(&self, len: usize) -> bool {
        self.bytes.len().is_multiple_of(self.size) && self.bytes.len() + len <= self.limit
    }
}

/// Sends the batch, and keeps it for another try only if the socket is full.
fn flush(batch: &mut Option<Batch>, socket: &dyn AsyncUdpSocket) -> io::Result<()> {
    let Some(Batch { way: (destination, ecn, src_ip), size, ref bytes, .. }) = *batch else {
        return Ok(());
    };
    let whole = Transmit { destination, ecn, src_ip, contents: bytes, segment_size: Some(size) };
    let sent = socket.try_send(&whole);
    batch.take_if(|_| !sent.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock));
    sent
}

/// Runs one of quinn's tasks, and sends what it has gathered whenever it pauses.
async fn drive(
    mut task: Pin<Box<dyn Future<Output = ()> + Send>>,
    socket: Arc<dyn AsyncUdpSocket>,
) {
    let mut writable = socket.clone().create_io_poller();
    let poll = |cx: &mut Context<'_>| {
        let (mut state, mut before) = (Poll::Pending, 0);
        for _ in 0..MAX_POLLS {
            state = task.as_mut().poll(cx);
            let may_grow = |batch: &Batch| {
                let added = batch.bytes.len().saturating_sub(before);
                before = batch.bytes.len();
                added > 0 && batch.has_room_for(added)
            };
            if state.is_ready() || !BATCH.with(|it| it.borrow().as_ref().is_some_and(may_grow)) {
                break;
            }
        }
        BATCH.with(|batch| {
            let batch = &mut *batch.borrow_mut();
            while batch.is_some()
                && matches!(writable.as_mut().poll_writable(cx), Poll::Ready(Ok(())))
            {
                // Any other failure is a loss, which QUIC makes good.
                let _ = flush(batch, &*socket);
            }
        });
        state
    };
    BATCH.scope(RefCell::default(), poll_fn(poll)).await;
}

impl Runtime for Gathering {
    fn spawn(&self, task: Pin<Box<dyn Future<Output = ()> + Send>>) {
        tokio::spawn(drive(task, self.0.clone()));
    }

    fn new_timer(&self, at: Instant) -> Pin<Box<dyn AsyncTimer>> {
        TokioRuntime.new_timer(at)
    }

    fn wrap_udp_socket(&self, socket: std::net::UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        TokioRuntime.wrap_udp_socket(socket)
    }

    fn now(&self) -> Instant {
        TokioRuntime.now()
    }
}

impl AsyncUdpSocket for Gathering {
    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let gather = |batch: &RefCell<Option<Batch>>| {
            let batch = &mut *batch.borrow_mut();
            if !batch.as_mut().is_some_and(|batch| batch.add(transmit)) {
                flush(batch, &*self.0)?;
                *batch = Batch::begin(transmit, self.0.max_transmit_segments());
            }
            io::Result::Ok(batch.is_some())
        };
        // quinn also answers strangers from outside its own tasks.
        match BATCH.try_with(gather).unwrap_or(Ok(false))? {
            true => Ok(()),
            false => self.0.try_send(transmit),
        }
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.0.clone().create_io_poller()
    }

    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        bufs: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.0.poll_recv(cx, bufs, meta)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.0.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.0.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.0.may_fragment()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;
    use crate::sync::Lock;

    /// A socket that notes each send's port, size and bytes, and is full at every other send.
    #[derive(Debug, Default)]
    struct Recorder(Mutex<Vec<(u16, usize, Vec<u8>)>>, Mutex<bool>);

    impl UdpPoller for Recorder {
        fn poll_writable(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
            Poll::Ready(Ok(()))
        }
    }

    impl AsyncUdpSocket for Recorder {
        fn try_send(&self, it: &Transmit<'_>) -> io::Result<()> {
            *self.1.locked() ^= true;
            if *self.1.locked() {
                return Err(ErrorKind::WouldBlock.into());
            }
            let size = it.segment_size.unwrap_or(it.contents.len());
            self.0.locked().push((it.destination.port(), size, it.contents.to_vec()));
            Ok(())
        }

        fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
            Box::pin(Self::default())
        }

        fn poll_recv(
            &self,
            _: &mut Context<'_>,
            _: &mut [IoSliceMut<'_>],
            _: &mut [RecvMeta],
        ) -> Poll<io::Result<usize>> {
            Poll::Pending
        }

        fn local_addr(&self) -> io::Result<SocketAddr> {
            Err(ErrorKind::Unsupported.into())
        }

        fn max_transmit_segments(&self) -> usize {
            64
        }
    }

    /// The calls that reach the kernel when a task makes `sends`, two in each poll as quinn does.
    async fn calls(sends: &[(u16, usize, Vec<u8>)]) -> Vec<(u16, usize, Vec<u8>)> {
        let (recorder, sends) = (Arc::new(Recorder::default()), sends.to_vec());
        let socket = Gathering(recorder.clone());
        let task = async move {
            for pair in sends.chunks(2) {
                for (port, size, contents) in pair {
                    let (destination, ecn, src_ip) = (([127, 0, 0, 1], *port).into(), None, None);
                    let segment_size = Some(*size).filter(|&size| size < contents.len());
                    let transmit = Transmit { destination, ecn, contents, segment_size, src_ip };
                    while socket.try_send(&transmit).is_err() {}
                }
                tokio::task::yield_now().await;
            }
        };
        drive(Box::pin(task), recorder.clone()).await;
        recorder.0.locked().clone()
    }

    #[tokio::test]
    async fn full_sends_are_joined_and_none_is_left_behind() {
        let sent = calls(&vec![(1, 1472, vec![0; 14_720]); 9]).await;
        assert_eq!(Vec::from_iter(sent.iter().map(|it| it.2.len() / 1472)), [40, 40, 10]);
    }

    #[tokio::test]
    async fn any_sends_give_the_same_datagrams_in_the_same_order() {
        let mut rng = fastrand::Rng::with_seed(1);
        let send = |index| {
            let size = [1200, 1200, 1200, 1472, 6000][rng.usize(..5)];
            let len = if rng.bool() { 10 * size } else { rng.usize(1..10 * size) };
            (rng.u16(..8) / 7, size, vec![index as u8; len])
        };
        let sends: Vec<_> = (0..500).map(send).collect();
        let datagrams = |calls: &[(u16, usize, Vec<u8>)]| {
            let each = calls
                .iter()
                .map(|(port, size, bytes)| bytes.chunks(*size).map(|it| (*port, it.to_vec())));
            each.flatten().collect::<Vec<_>>()
        };
        let sent = calls(&sends).await;
        assert!(datagrams(&sent) == datagrams(&sends) && sent.len() < sends.len());
        assert!(sent.iter().all(|(_, _, bytes)| bytes.len() <= MAX_BATCH));
    }
}
