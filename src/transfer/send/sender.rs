//! The sender: transfers that share a client's paths and one rate limit.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use tokio_util::sync::CancellationToken;

use super::attempt::attempt;
use super::outlet::{BlockOutlet, Sealing};
use super::removal::Removal;
use crate::code::Code;
use crate::files::source::{
    FileOptions, Found, Ledger, Origin, Packer, Progress, Roots, Walker, restore_set_aside,
    send_stream, send_tree,
};
use crate::files::{OnChange, Stopped};
use crate::runtime::Client;
use crate::session::SessionError;
use crate::sync::Lock;
use crate::transfer::{Description, Report, Source, without_log};
use crate::wire::handshake::Mode;
use crate::wire::records::Entry;
use crate::wire::sync::Count;

/// How many times one transfer starts again for a receiver that has restarted.
const MAX_RESTARTS: usize = 20;

pub(crate) struct Sender {
    pub client: Arc<Client>,
    pub description: Description,
    on_change: Option<OnChange>,
    sealing: Arc<Sealing>,
}

impl Sender {
    /// `on_change` hears of each change that the description asks the receiver to tell.
    pub fn new(
        client: Arc<Client>,
        code: Code,
        description: Description,
        on_change: Option<OnChange>,
    ) -> Arc<Self> {
        let description = Description { bond: description.bonds(client.params), ..description };
        let sealing = Arc::new(Sealing::new(code, &description));
        Arc::new(Self { client, description, on_change, sealing })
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

    /// As `send`, for a description that may ask for the sources to be removed.
    pub async fn send_for_removal(
        &self,
        source: Source,
        progress: Arc<Progress>,
        stop: &CancellationToken,
    ) -> (Report, Option<Removal>) {
        let FileOptions { remove, sync, .. } = self.description.files;
        if let (Source::Tree { roots, selection }, true) = (source.clone(), remove) {
            restore_set_aside(roots, selection);
        }
        let (report, ledger) = self.run(source, progress, remove, stop).await;
        (report, remove.then_some(Removal { ledger, omitted: sync.omitted }))
    }

    /// As `send`, and also tells which files were sent, which takes memory for each.
    pub(super) async fn send_noting(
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
            let (input, counted) = (source.clone(), progress.clone());
            let (description, on_change) = (self.description.clone(), self.on_change.clone());
            // Each attempt has its own ledger, since an earlier attempt's thread may not have ended yet.
            let ledger = Arc::<Mutex<Ledger>>::default();
            let noted = is_noting.then(|| ledger.clone());
            let reading = move |outlet: BlockOutlet| {
                let block_len = outlet.block_len();
                read(
                    input,
                    Packer::new(outlet, block_len, counted),
                    &description,
                    on_change,
                    noted.as_deref(),
                )
            };
            let (report, is_forgotten) = attempt(
                &self.client,
                &self.description,
                self.sealing.clone(),
                reading,
                &progress,
                stop,
            )
            .await;
            wire_bytes += report.wire_bytes;
            let can_restart = source.can_resume() && restarts < MAX_RESTARTS;
            if !(is_forgotten && can_restart) {
                let report = Report { wire_bytes, elapsed: started.elapsed(), ..report };
                return (report, std::mem::take(&mut ledger.locked()));
            }
            tracing::warn!("{}; resuming", SessionError::FORGOTTEN);
            restarts += 1;
        }
    }
}

fn read(
    source: Source,
    mut packer: Packer<BlockOutlet>,
    Description { files, filter, to, mode, .. }: &Description,
    on_change: Option<OnChange>,
    ledger: Option<&Mutex<Ledger>>,
) -> Result<std::io::Result<()>, Stopped> {
    match source {
        Source::Stream { input, name } => {
            packer.open(files.sync, filter, to, Count::Many)?;
            send_stream(&input, &name, packer)
        }
        Source::Tree { roots, selection } => {
            let walk = || Walker::new(roots.clone(), selection.clone());
            // Only where sources are named as in rsync may a single entry take a new name.
            let count = match &roots {
                Roots::Merged(named, _) => walk()
                    .ok()
                    .map(count)
                    .filter(|count| !named.is_many() || *count == Count::Nothing),
                _ => None,
            };
            if files.sync.deletes_first
                && let Ok(walker) = walk()
            {
                let sync = files.sync.only_deleting();
                packer.open(sync, filter, to, count.unwrap_or_default())?;
                // The second listing meets the same trouble, and tells of it.
                let files = FileOptions { sync, remove: false, ..*files };
                without_log(|| send_tree(walker, &mut packer, files, on_change.clone(), None))?;
            }
            let walker = match walk() {
                Ok(walker) => walker,
                Err(error) => return Ok(Err(error)),
            };
            packer.open(files.sync, filter, to, count.unwrap_or_default())?;
            let files = FileOptions { is_unciphered: *mode == Mode::Pure, ..*files };
            send_tree(walker, &mut packer, files, on_change, ledger).map(Ok)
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

/// The bytes that a tree has, once a walk on a thread of its own has added them up. Sending need not
/// wait for the total.
pub(crate) fn total_size(source: &Source) -> Arc<OnceLock<u64>> {
    let total = Arc::<OnceLock<u64>>::default();
    if let (Source::Tree { roots, selection }, true) = (source.clone(), source.can_resume()) {
        let total = total.clone();
        let size =
            |Found { entry, .. }| if let Entry::File { size, .. } = entry { size } else { 0 };
        std::thread::spawn(move || {
            let walker = Walker::new(roots, selection);
            walker.map(|walker| total.set(walker.map(size).fold(0, u64::saturating_add)))
        });
    }
    total
}
