//! What an honest relay does with a stream and its datagrams: it passes them on unread.

use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;

use crate::link::{
    DatagramReader, DatagramWriter, MessageReader, MessageWriter, PublicKey, Stream,
};

/// A relay does not know the latency. A datagram that has waited this long is in a queue that does
/// not drain.
const STALE: Duration = Duration::from_millis(500);

pub(crate) async fn forward(_: PublicKey, from: Stream, onward: Stream) {
    let ((back, near), (ahead, far)) = (from.datagrams(), onward.datagrams());
    tokio::join!(
        one_way((from.reader, near), (onward.writer, ahead)),
        one_way((onward.reader, far), (from.writer, back)),
    );
}

async fn one_way(
    (reader, from): (MessageReader, Option<DatagramReader>),
    (writer, to): (MessageWriter, Option<DatagramWriter>),
) {
    let (for_stream, unsuited) = mpsc::channel(1);
    let passing = async {
        let Some(mut from) = from else { return std::future::pending().await };
        loop {
            let (message, waited) = from.read().await;
            if waited > STALE {
                continue;
            }
            let sent = match &to {
                Some(to) => to.send(vec![message]).await,
                None => Err(vec![message]),
            };
            if let Err(message) = sent {
                let _ = for_stream.send(message).await;
            }
        }
    };
    tokio::select! { () = pipe(reader, writer, unsuited) => {}, () = passing => {} }
}

/// Copies one direction of a stream. However the copy ends, dropping both halves passes the end on. That is
/// safe, since neither peer takes the end of a stream for success.
///
/// Datagrams that the next hop cannot take as such go between the stream's own messages.
async fn pipe(
    mut reader: MessageReader,
    mut writer: MessageWriter,
    mut unsuited: mpsc::Receiver<Vec<Bytes>>,
) {
    let (mut chunks, mut place) = (vec![Bytes::new(); 64], Framing::default());
    loop {
        let written = tokio::select! {
            biased;
            read = reader.read_bytes(&mut chunks) => {
                let Ok(Some(count)) = read else { return };
                chunks[..count].iter().for_each(|chunk| place.pass(chunk));
                writer.write_bytes(&mut chunks[..count]).await
            }
            Some(message) = unsuited.recv(), if place.is_between_messages() => {
                writer.write(message).await.map(drop)
            }
            _ = writer.stopped() => return,
        };
        if written.is_err() {
            return;
        }
    }
}

/// Where a stream stands among its messages.
#[derive(Default)]
struct Framing {
    /// The bytes of the next message's length that have come so far.
    prefix: Vec<u8>,
    /// The bytes of the current message that are still to come.
    left: usize,
    /// The first message must be the stream's own, and not a datagram.
    has_begun: bool,
}

impl Framing {
    fn pass(&mut self, mut bytes: &[u8]) {
        loop {
            let passed = self.left.min(bytes.len());
            self.left -= passed;
            let Some((byte, rest)) = bytes[passed..].split_first() else { return };
            (bytes, self.has_begun) = (rest, true);
            self.prefix.push(*byte);
            if let Ok(prefix) = self.prefix[..].try_into() {
                self.left = u32::from_le_bytes(prefix) as usize;
                self.prefix.clear();
            }
        }
    }

    fn is_between_messages(&self) -> bool {
        self.has_begun && self.left == 0 && self.prefix.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ends_of_messages_are_found_however_the_bytes_are_cut() {
        let (mut stream, mut ends) = (Vec::new(), Vec::new());
        for len in [3u32, 0, 300, 1] {
            stream.extend(len.to_le_bytes().into_iter().chain(vec![7; len as usize]));
            ends.push(stream.len());
        }
        for size in 1..stream.len() {
            let (mut place, mut at) = (Framing::default(), 0);
            assert!(!place.is_between_messages());
            for chunk in stream.chunks(size) {
                place.pass(chunk);
                at += chunk.len();
                assert_eq!(place.is_between_messages(), ends.contains(&at), "{size} {at}");
            }
        }
    }
}
