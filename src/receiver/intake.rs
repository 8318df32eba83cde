//! One transfer at the receiver, from its hello to its receipt.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::output::{Destination, Output};
use super::transfers::{Transfer, Transfers};
use crate::files::sink::{Allowed, Authority};
use crate::runtime::{Caller, Observer, REVOKED, Running};
use crate::session::{Event, Session, SessionError, name_paths};
use crate::sync::Lock;
use crate::transfer::{Files, Report};
use crate::wire::receipt::Receipt;

/// How long a transfer waits for another's turn to end, and a stopped transfer for its writer.
pub(crate) const GRACE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub(crate) struct ReceiveOptions {
    pub destination: Destination,
    /// Takes only one transfer. Standard output needs this.
    pub once: bool,
    pub map: Option<PathBuf>,
    /// Lets the group read and remove whatever arrives in a folder.
    pub share_with_group: bool,
    pub authority: Authority,
    /// What to do about a path that never connected.
    pub advice_on_paths: &'static str,
    pub timeout: Duration,
    pub observer: Option<Observer>,
    /// For a drill, in which the attacker can give anything the right fingerprint.
    pub breaks_fingerprints: bool,
}

impl ReceiveOptions {
    pub fn new(destination: Destination, timeout: Duration) -> Self {
        Self {
            destination,
            once: false,
            map: None,
            share_with_group: false,
            authority: Authority::Sender(Allowed::default()),
            advice_on_paths: "`vpec ping` at the sender says why",
            timeout,
            observer: None,
            breaks_fingerprints: false,
        }
    }
}

/// Takes transfers for one destination.
pub(crate) struct Intake {
    pub options: ReceiveOptions,
    transfers: Arc<Transfers>,
    output: Arc<Output>,
    /// A transfer needs a turn to write. `--once` and `--map` leave only one.
    turns: Semaphore,
    /// Cancelled once a sender has proved that it has the keys.
    pub has_begun: CancellationToken,
}

impl Intake {
    pub fn new(transfers: Arc<Transfers>, options: ReceiveOptions) -> Self {
        let ReceiveOptions { destination, once, map, share_with_group, authority, .. } =
            options.clone();
        let turns = Semaphore::new(if once || map.is_some() { 1 } else { Semaphore::MAX_PERMITS });
        let output = Arc::new(Output {
            transfers: transfers.clone(),
            destination,
            is_last: once,
            map,
            share_with_group,
            authority,
            written: 0.into(),
            newest_file: Arc::default(),
        });
        Self { options, transfers, output, turns, has_begun: CancellationToken::new() }
    }

    /// The data bytes that have been written, and the file that last began to arrive, escaped.
    pub fn progress(&self) -> (u64, Option<String>) {
        (self.output.written.load(Ordering::Relaxed), self.output.newest_file.locked().clone())
    }

    /// Runs the transfer, and then stays until the sender has the receipt. There is no report if
    /// the hello was a recording. What is in flight at `stop` is left resumable.
    pub async fn take(
        &self,
        caller: Caller,
        stop: &CancellationToken,
        report: impl FnOnce(Report),
    ) {
        let (config, account) = (caller.config.clone(), caller.account.clone());
        let objection = caller.objection().or_else(|| self.options.destination.objection());
        let window = if objection.is_some() { 0 } else { self.transfers.window_for_another() };
        let revocation = caller.revocation();
        let session = caller.answer(self.options.timeout, window, self.options.observer.clone());
        if self.options.breaks_fingerprints {
            session.update(|session, _| session.break_fingerprints());
        }
        if !session.is_proved(stop).await {
            return;
        }
        self.has_begun.cancel();

        let sender = Some(account.name.clone());
        let (driver, is_superseded) = (Arc::clone(&session), false.into());
        let transfer = Transfer { driver, config, account, is_superseded };
        let revoking = async {
            session.fail(SessionError::Aborted(revocation.await.to_owned()));
            std::future::pending().await
        };
        let (receipt, is_result) = tokio::select! {
            biased;
            never = revoking => never,
            ended = self.run(&session, transfer, objection, stop) => ended,
        };
        if is_result || !self.options.once {
            report(Report { sender, ..Report::new(&session, receipt) });
        }
        session.until(Event::Over).await;
    }

    /// Returns the receipt, and whether the transfer had a turn and kept it. Only such a transfer can be the
    /// one result of `once`.
    async fn run(
        &self,
        session: &Running<Files>,
        transfer: Transfer,
        objection: Option<String>,
        stop: &CancellationToken,
    ) -> (Receipt, bool) {
        let mut active = self.transfers.monitor.transfer().of_sender(&transfer.account.name);
        let turn = self.take_turn(&transfer).await;
        let (receipt, is_result) = match (objection, &turn) {
            (Some(why), _) => (Receipt::failed(&why), turn.is_some()),
            (None, None) => {
                (Receipt::failed("this receiver takes one transfer at a time, and is busy"), false)
            }
            (None, Some(_)) => {
                let transfer = self.transfers.list(transfer);
                let receipt = session.observe(&mut active, self.store(&transfer, stop)).await;
                (receipt, !transfer.is_superseded.load(Ordering::Relaxed))
            }
        };
        let absent = session.look(|it| it.never_connected() & it.tally().late());
        if !absent.is_empty() {
            let (paths, advice) = (name_paths(absent), self.options.advice_on_paths);
            tracing::warn!("{paths} never connected, so fewer faults were tolerated; {advice}");
        }
        active.done = receipt.is_whole();
        active.is_revoked =
            session.look(|it| it.error() == Some(&SessionError::Aborted(REVOKED.to_owned())));
        drop(active);
        session.update(|it, now| it.finish(receipt.clone(), receipt.failure.is_none(), now));
        if self.options.once && is_result {
            self.turns.close();
        }
        (receipt, is_result)
    }

    async fn take_turn(&self, transfer: &Transfer) -> Option<SemaphorePermit<'_>> {
        if let Ok(turn) = self.turns.try_acquire() {
            return Some(turn);
        }
        // What has gone down a pipe cannot be taken back, so only files can start again.
        let can_restart = matches!(self.options.destination, Destination::Folder(_))
            && matches!(self.options.authority, Authority::Sender(_));
        let supersede = |other: Arc<Transfer>| async move {
            other.driver.until(Event::PeerSilent).await;
            other.supersede_if_silent();
        };
        let earlier = self.transfers.earlier_attempts(transfer).into_iter();
        let _watching: JoinSet<()> = earlier.filter(|_| can_restart).map(supersede).collect();
        let limit = GRACE + transfer.driver.look(Session::spare_time);
        timeout(limit, self.turns.acquire()).await.ok()?.ok()
    }

    /// Writes the transfer out on a thread of its own, and returns once the data is on disk.
    async fn store(&self, transfer: &Arc<Transfer>, stop: &CancellationToken) -> Receipt {
        let (output, written, driver) = (self.output.clone(), transfer.clone(), &transfer.driver);
        let writer = spawn_blocking(move || output.write(&written));
        let is_stuck = async {
            stop.run_until_cancelled(driver.until(Event::Ended)).await;
            driver.fail(SessionError::interrupted());
            // A write to a pipe that no one reads never returns.
            if matches!(self.options.destination, Destination::Folder(_)) {
                std::future::pending::<()>().await;
            }
            sleep(GRACE).await;
        };
        tokio::select! {
            written = writer => written.unwrap_or_else(|_| Receipt::failed("the writer failed")),
            () = is_stuck => Receipt::failed(&transfer.why_ended()),
        }
    }
}
