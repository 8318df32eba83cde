//! One session of a transfer, from its hello to its farewell.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::outlet::BlockOutlet;
use super::paths::warn_down;
use super::{SendOptions, Sender};
use crate::files::Stopped;
use crate::link::{Backoff, Dialer, LinkError};
use crate::session::{self, Machine, SendFailure};
use crate::sync::Lock;
use crate::transfer::Report;
use crate::transfer::driver::Driver;
use crate::wire::Capabilities;
use crate::wire::control::Receipt;
use crate::wire::frame::MAX_CONTROL_FRAME;
use crate::wire::handshake::{Terms, Wishes};

/// How long to wait, beyond a round trip, for the receiver to show that it has the farewell.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);
/// After a success on a longer link than this, the farewell only gets this head start. Should it be
/// lost, the receiver has everything all the same.
const FAREWELL_HEAD_START: Duration = Duration::from_millis(200);
/// A stream that lasts this long was good, so the next attempt need not wait.
const GOOD_LINK: Duration = Duration::from_secs(1);

impl Sender {
    /// Runs a transfer whose blocks `read` makes, on a thread of its own. Also returns why the
    /// transfer should start again, if it should.
    pub(super) async fn attempt(
        &self,
        read: impl FnOnce(BlockOutlet) -> Result<io::Result<()>, Stopped> + Send + 'static,
        stop: &CancellationToken,
    ) -> (Report, Option<SendFailure>) {
        let SendOptions { code, mode, repair, timeout: limit, patience, required, .. } =
            self.options;
        let params = code.params();
        let terms = Terms {
            paths: params.paths() as u8,
            tolerate: params.tolerate() as u8,
            mode,
            repair,
            timeout: limit,
            wishes: Wishes { offered: Capabilities::known(), required, patience }.into(),
        };
        let driver = Driver::new(session::Sender::new(
            params,
            &self.secret.locked(),
            &terms,
            Instant::now(),
        ));
        let mut tasks = JoinSet::new();
        tasks.spawn(driver.clone().keep_time());
        for (path, dialer) in self.dialers.iter().enumerate() {
            tasks.spawn(keep_link(driver.clone(), path, dialer.clone()));
        }
        let outlet =
            BlockOutlet::new(driver.clone(), code, self.rate_limit.clone(), self.sealers.clone());
        let reader = driver.clone();
        tokio::task::spawn_blocking(move || {
            if let Ok(Err(error)) = read(outlet) {
                reader
                    .update(|sender, _| sender.abort(&format!("cannot read the source: {error}")));
            }
        });
        // However this future ends, the thread that reads the source must end too.
        let _abort = AbortOnDrop(driver.clone());

        let mut active = self.monitor.transfer();
        let ended = || driver.until(|sender| sender.ending().cloned());
        if driver.observe(&mut active, stop.run_until_cancelled(ended())).await.is_none() {
            driver.update(|sender, _| sender.abort("interrupted"));
        }
        let ending = ended().await;
        let wait = match driver.poll(|sender| sender.round_trip()) {
            round_trip if ending.is_ok() && round_trip > FAREWELL_HEAD_START => FAREWELL_HEAD_START,
            round_trip => FAREWELL_TIMEOUT + round_trip,
        };
        let _ = timeout(wait, driver.until(|sender| sender.is_over().then_some(()))).await;
        self.warn_of_losses(&driver);
        // The receiver's clock ran on while this process was stopped.
        let has_given_up = |receipt: &Receipt| {
            receipt.failure.as_ref().is_some_and(|why| why.contains(session::NO_PROGRESS))
        };
        let is_forgotten = match &ending {
            Ok(receipt) => driver.was_paused() && has_given_up(receipt),
            Err(failure) => *failure == SendFailure::Forgotten,
        };
        let receipt = match ending {
            Ok(receipt) => Receipt {
                failure: receipt.failure.map(|why| format!("the receiver says: {why}")),
                ..receipt
            },
            Err(failure) => Receipt { failure: Some(failure.to_string()), ..Receipt::default() },
        };
        receipt.notices.iter().for_each(|notice| tracing::warn!("the receiver says: {notice}"));
        active.done = receipt.is_whole();
        (driver.report(receipt), is_forgotten.then_some(SendFailure::Forgotten))
    }

    /// Names what the transfer had to do without. A short one ends before a dial has failed.
    fn warn_of_losses(&self, driver: &Driver<session::Sender>) {
        let (late, accepted) = driver.poll(|sender| (sender.tally().late(), sender.accepted()));
        for (path, dialer) in self.dialers.iter().enumerate() {
            if late.contains(path) && !driver.poll(|sender| sender.has_answered(path)) {
                warn_down(path, dialer, &LinkError::NoAnswer);
            }
        }
        let is_too_old = accepted.is_some_and(|known| !known.contains(Capabilities::PATH_TIMING));
        if self.options.patience.is_some() && is_too_old {
            tracing::warn!(
                "the receiver is too old for --patience, and used its own; upgrade vpec there"
            );
        }
    }
}

struct AbortOnDrop(Arc<Driver<session::Sender>>);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.update(|sender, _| sender.abort("interrupted"));
    }
}

/// Gives one transfer a stream on one path, and a new one whenever that fails.
async fn keep_link(driver: Arc<Driver<session::Sender>>, path: usize, dialer: Arc<Dialer>) {
    let mut backoff = Backoff::default();
    while driver.poll(|sender| sender.ending().is_none()) {
        let started = Instant::now();
        let link = async {
            let mut stream = dialer.connect().await?.open().await?;
            let error = driver.carry(path, &mut stream, MAX_CONTROL_FRAME).await;
            if started.elapsed() > GOOD_LINK {
                backoff.reset();
            }
            Err(error)
        };
        let Err::<std::convert::Infallible, LinkError>(error) = link.await;
        driver.link_down(path, &dialer.address(), &error);
        let is_needed =
            driver.poll(|sender| sender.ending().is_none() && !sender.has_answered(path));
        if is_needed && !matches!(error, LinkError::StreamEnded) {
            warn_down(path, &dialer, &error);
        }
        backoff.wait().await;
    }
}
