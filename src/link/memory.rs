//! A link in memory, for simulations.

use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::sync::mpsc;

use super::stream::{BoxFuture, ReceiveHalf, SendHalf};
use super::{Link, LinkError, PublicKey, Stats, Stream};

/// A link that never closes. The function gets the far end of each stream that is opened.
pub(crate) struct MemoryLink(pub Box<dyn Fn(Stream) + Send + Sync>);

struct Sending(Option<mpsc::UnboundedSender<Bytes>>);

struct Receiving(mpsc::UnboundedReceiver<Bytes>, Bytes);

impl Stream {
    pub fn pair() -> (Self, Self) {
        let [(there, from_here), (back, from_there)] = [(); 2].map(|()| mpsc::unbounded_channel());
        let end =
            |sender, receiver| Self::new(Sending(Some(sender)), Receiving(receiver, Bytes::new()));
        (end(there, from_there), end(back, from_here))
    }
}

impl Link for MemoryLink {
    fn key(&self) -> PublicKey {
        PublicKey::of(&[0; 32].into())
    }

    fn remote(&self) -> String {
        String::new()
    }

    fn open(&self) -> BoxFuture<'_, Result<Stream, LinkError>> {
        let (near, far) = Stream::pair();
        (self.0)(far);
        Box::pin(async { Ok(near) })
    }

    fn accept(&self) -> BoxFuture<'_, Result<Stream, LinkError>> {
        Box::pin(std::future::pending())
    }

    fn closed(&self) -> BoxFuture<'static, LinkError> {
        Box::pin(std::future::pending())
    }

    fn is_open(&self) -> bool {
        true
    }

    fn close(&self, _: &LinkError) {}

    fn stats(&self) -> Stats {
        Stats::default()
    }

    fn limit_unread(&self, _: u32) {}
}

impl SendHalf for Sending {
    fn write<'a>(&'a mut self, chunks: &'a mut [Bytes]) -> BoxFuture<'a, Result<(), LinkError>> {
        let sent = self.0.as_ref().and_then(|it| it.send(chunks.concat().into()).ok());
        Box::pin(async move { sent.ok_or_else(LinkError::stopped_reading) })
    }

    fn stopped(&mut self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            if let Some(sender) = &self.0 {
                sender.closed().await;
            }
        })
    }

    fn finish(&mut self) {
        self.0 = None;
    }

    fn reset(&mut self) {
        self.0 = None;
    }
}

impl Receiving {
    /// Waits for unread bytes. They are empty only at the end of the stream.
    async fn unread(&mut self) -> &mut Bytes {
        if self.1.is_empty() {
            self.1 = self.0.recv().await.unwrap_or_default();
        }
        &mut self.1
    }
}

impl ReceiveHalf for Receiving {
    fn read_into<'a>(
        &'a mut self,
        bytes: &'a mut Vec<u8>,
        limit: usize,
    ) -> BoxFuture<'a, Result<usize, LinkError>> {
        Box::pin(async move {
            let unread = self.unread().await;
            let len = limit.min(unread.len());
            bytes.extend_from_slice(&unread[..len]);
            unread.advance(len);
            Ok(len)
        })
    }

    fn read_chunks<'a>(
        &'a mut self,
        chunks: &'a mut [Bytes],
    ) -> BoxFuture<'a, Result<usize, LinkError>> {
        Box::pin(async move {
            chunks[0] = std::mem::take(self.unread().await);
            Ok(usize::from(!chunks[0].is_empty()))
        })
    }

    fn round_trip(&self) -> Duration {
        Duration::ZERO
    }

    fn arrivals(&self) -> u64 {
        0
    }
}
