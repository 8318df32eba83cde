//! The sender: transfers that share a client's paths and one rate limit.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio_util::sync::CancellationToken;

use super::attempt::attempt;
use super::outlet::{BlockOutlet, Sealing};
use super::reading::read_source;
use super::removal::Removal;
use crate::code::Code;
use crate::files::OnChange;
use crate::files::source::{Ledger, Progress};
use crate::runtime::Client;
use crate::session::SessionError;
use crate::sync::Lock;
use crate::transfer::{Description, Report, Source};
use crate::wire::handshake::Mode;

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
        mut description: Description,
        on_change: Option<OnChange>,
    ) -> Arc<Self> {
        description.bond = description.bonds(client.params);
        description.files.is_unciphered = description.mode == Mode::Pure;
        // On a lone, direct path, the link's TLS does all that the blocks' cipher and fingerprint would.
        if description.is_direct && client.params.paths() == 1 && !description.bond {
            description.mode = Mode::Pure;
        }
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
        let files = self.description.files;
        Removal::prepare(&source, files);
        let (report, ledger) = self.run(source, progress, files.remove, stop).await;
        (report, Removal::new(ledger, files))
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
                read_source(input, outlet, counted, &description, on_change, noted.as_deref())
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
