//! `send --listen`: each local connection becomes a transfer of its own.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustix::process::{Resource, getrlimit};
use socket2::{SockRef, Socket};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::Sender;
use crate::files::source::Pipe;
use crate::transfer::socket::{LocalListener, SocketAddress, reset_on_close};
use crate::transfer::{Report, Source};
use crate::wire::random_bytes;

/// Further connections wait in the kernel's queue.
const MAX_STREAMS: u64 = 128;

pub(crate) struct StreamListener {
    socket: LocalListener,
    pub address: SocketAddress,
}

impl StreamListener {
    pub async fn bind(address: &SocketAddress) -> io::Result<Self> {
        let socket = LocalListener::bind(address).await?;
        Ok(Self { address: socket.address()?, socket })
    }

    async fn accept(&self) -> Socket {
        loop {
            match self.socket.accept().await {
                Ok(client) => return client,
                Err(error) => tracing::warn!("cannot accept on {}: {error}", self.address),
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    /// Serves until `stop`, and then resets the streams that are still open.
    pub async fn run(
        &self,
        sender: &Arc<Sender>,
        stop: &CancellationToken,
        mut on_report: impl FnMut(Report),
    ) {
        // Half of the descriptors are left for the paths, and for streams that are just ending.
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let (mut streams, limit) = (JoinSet::new(), MAX_STREAMS.min(descriptors / 2) as usize);
        loop {
            tokio::select! {
                client = self.accept(), if streams.len() < limit => {
                    streams.spawn(carry(sender.clone(), client, stop.clone()));
                }
                Some(ended) = streams.join_next() => {
                    ended.into_iter().flatten().for_each(&mut on_report);
                }
                () = stop.cancelled() => break,
            }
        }
        streams.join_all().await.into_iter().flatten().for_each(on_report);
    }
}

/// The client sees a clean close only after the receipt, and otherwise a reset.
async fn carry(sender: Arc<Sender>, client: Socket, stop: CancellationToken) -> io::Result<Report> {
    reset_on_close(&client, true)?;
    let now =
        humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace([':', '-'], "");
    let name = format!("stream-{now}-{}", hex::encode(random_bytes::<4>())).into_bytes();
    let input = Arc::new(Pipe::from(client));
    let source = Source::Stream { input: input.clone(), name };
    let report = sender.send(source, Arc::default(), &stop).await;
    reset_on_close(&SockRef::from(&*input), !report.receipt.is_whole())?;
    Ok(report)
}
