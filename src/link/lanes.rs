//! One link that stands in for several paths. Each stream starts with the number of its path, so this
//! is only for a link that all those paths trust, as the paths of `cp` trust ssh.

use std::sync::Arc;

use tokio::sync::{Mutex, mpsc};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::error::LinkError;
use super::interface::{Link, Stats};
use super::keys::PublicKey;
use super::stream::{BoxFuture, Stream};

struct Lane {
    link: Arc<dyn Link>,
    number: u8,
    key: PublicKey,
    incoming: Mutex<mpsc::Receiver<Stream>>,
    is_used: CancellationToken,
    _sorting: Arc<AbortOnDropHandle<()>>,
}

/// Makes a lane for each of `keys`, with that key as its peer's. The first stream cancels `is_used`.
pub(crate) fn split(
    link: &Arc<dyn Link>,
    keys: Vec<PublicKey>,
    is_used: &CancellationToken,
) -> Vec<Arc<dyn Link>> {
    let (queues, ends): (Vec<_>, Vec<_>) = keys.iter().map(|_| mpsc::channel(1)).unzip();
    let sorting = Arc::new(AbortOnDropHandle::new(tokio::spawn(sort(link.clone(), queues))));
    let lane = |((number, key), incoming): ((u8, _), _)| -> Arc<dyn Link> {
        let (link, is_used, _sorting) = (link.clone(), is_used.clone(), sorting.clone());
        Arc::new(Lane { link, number, key, incoming: Mutex::new(incoming), is_used, _sorting })
    };
    (0..).zip(keys).zip(ends).map(lane).collect()
}

async fn sort(link: Arc<dyn Link>, queues: Vec<mpsc::Sender<Stream>>) {
    while let Ok(mut stream) = link.accept().await {
        if let Ok(Some(number)) = stream.reader.read(1).await
            && let Some(queue) = number.first().and_then(|number| queues.get(usize::from(*number)))
        {
            let _ = queue.send(stream).await;
        }
    }
}

impl Link for Lane {
    fn key(&self) -> PublicKey {
        self.key
    }

    fn remote(&self) -> String {
        self.link.remote()
    }

    fn open(&self) -> BoxFuture<'_, Result<Stream, LinkError>> {
        Box::pin(async {
            let mut stream = self.link.open().await?;
            stream.writer.write(vec![vec![self.number].into()]).await?;
            self.is_used.cancel();
            Ok(stream)
        })
    }

    fn accept(&self) -> BoxFuture<'_, Result<Stream, LinkError>> {
        Box::pin(async {
            let stream = self.incoming.lock().await.recv().await.ok_or(LinkError::StreamEnded)?;
            self.is_used.cancel();
            Ok(stream)
        })
    }

    fn closed(&self) -> BoxFuture<'static, LinkError> {
        self.link.closed()
    }

    fn is_open(&self) -> bool {
        self.link.is_open()
    }

    fn close(&self, why: &LinkError) {
        self.link.close(why);
    }

    fn stats(&self) -> Stats {
        self.link.stats()
    }

    fn limit_unread(&self, bytes: u32) {
        self.link.limit_unread(bytes);
    }
}
