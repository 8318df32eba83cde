//! The sender: transfers that share a client's paths and one rate limit.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio_util::sync::CancellationToken;

use super::attempt::attempt;
use super::options::{SendOptions, Source};
use super::outlet::{BlockOutlet, Sealing};
use crate::files::Stopped;
use crate::files::source::{
    FileOptions, Found, Ledger, Origin, Packer, Progress, Roots, Walker, send_stream, send_tree,
};
use crate::runtime::Client;
use crate::session::SessionError;
use crate::sync::Lock;
use crate::transfer::report::Report;
use crate::wire::handshake::Mode;
use crate::wire::sync::Count;

/// How many times one transfer starts again for a receiver that has restarted.
const MAX_RESTARTS: usize = 20;

pub(crate) struct Sender {
    pub client: Arc<Client>,
    pub options: SendOptions,
    sealing: Arc<Sealing>,
}

impl Sender {
    pub fn new(client: Arc<Client>, options: SendOptions) -> Arc<Self> {
        let sealing = Arc::new(Sealing::new(&options));
        Arc::new(Self { client, options, sealing })
    }

    /// Runs one transfer to its end.
    pub async fn send(
        &self,
        source: Source,
        progress: Arc<Progress>,
        stop: &CancellationToken,
    ) -> Report {
        self.run(source, progress, false, stop).await.0
    }

    /// As `send`, and also tells which files were sent, which takes memory for each.
    pub async fn send_noting(
        &self,
        source: Source,
        progress: Arc<Progress>,
        stop: &CancellationToken,
    ) -> (Report, Ledger) {
        self.run(source, progress, true, stop).await
    }

    async fn run(
        &self,
        source: Source,
        progress: Arc<Progress>,
        is_noting: bool,
        stop: &CancellationToken,
    ) -> (Report, Ledger) {
        let (started, mut wire_bytes, mut restarts) = (Instant::now(), 0, 0);
        loop {
            let (input, counted, options) =
                (source.clone(), progress.clone(), self.options.clone());
            // Each attempt has its own, since an earlier one's thread may not have ended yet.
            let ledger = Arc::<Mutex<Ledger>>::default();
            let noted = is_noting.then(|| ledger.clone());
            let reading = move |outlet: BlockOutlet| {
                let block_len = outlet.block_len();
                read(input, Packer::new(outlet, block_len, counted), &options, noted.as_deref())
            };
            let (report, is_forgotten) =
                attempt(&self.client, (&self.options, self.sealing.clone()), reading, stop).await;
            wire_bytes += report.wire_bytes;
            let can_restart = source.can_resume() && restarts < MAX_RESTARTS;
            if !(is_forgotten && can_restart) {
                let report = Report { wire_bytes, elapsed: started.elapsed(), ..report };
                return (report, std::mem::take(&mut ledger.locked()));
            }
            tracing::warn!("{}; resuming", SessionError::FORGOTTEN);
            progress.bytes.store(0, Ordering::Relaxed);
            restarts += 1;
        }
    }
}

fn read(
    source: Source,
    mut packer: Packer<BlockOutlet>,
    SendOptions { files, aim, mode, .. }: &SendOptions,
    ledger: Option<&Mutex<Ledger>>,
) -> Result<std::io::Result<()>, Stopped> {
    match source {
        Source::Stream { input, name } => {
            packer.open(files.sync, aim, Count::Many)?;
            send_stream(&input, &name, packer)
        }
        Source::Tree { roots, selection } => {
            let walk = || Walker::new(roots.clone(), selection.clone());
            let count = files.sync.as_owner.then(|| walk().ok().map(count)).flatten();
            let is_many = matches!(&roots, Roots::Merged(named) if named.is_many());
            let count = count.filter(|count| !is_many || *count == Count::Nothing);
            let walker = match walk() {
                Ok(walker) => walker,
                Err(error) => return Ok(Err(error)),
            };
            packer.open(files.sync, aim, count.unwrap_or_default())?;
            let files = FileOptions { is_unciphered: *mode == Mode::Pure, ..*files };
            send_tree(walker, packer, files, aim.on_change.clone(), ledger).map(Ok)
        }
    }
}

fn count(walker: Walker) -> Count {
    let is_entry =
        |found: &Found| found.metadata.is_some() || matches!(found.origin, Origin::Pipe(..));
    let first: Vec<Found> = walker.filter(is_entry).take(2).collect();
    match &first[..] {
        [] => Count::Nothing,
        [_] => Count::One,
        _ => Count::Many,
    }
}
