//! One session of a transfer, from its hello to its farewell.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::outlet::{BlockOutlet, Sealing};
use crate::files::Stopped;
use crate::files::source::Progress;
use crate::runtime::Client;
use crate::session::{Event, NO_PROGRESS, Session, SessionError};
use crate::transfer::{Description, Files, Report};
use crate::wire::handshake::Terms;
use crate::wire::receipt::Receipt;

const PROGRESS_GAP: Duration = Duration::from_millis(100);

/// Runs a transfer whose blocks `read` makes, on a thread of its own. Also returns whether the
/// receiver has let go of the transfer, so that a new one may well work.
pub(super) async fn attempt(
    client: &Client,
    description: &Description,
    sealing: Arc<Sealing>,
    read: impl FnOnce(BlockOutlet) -> Result<io::Result<()>, Stopped> + Send + 'static,
    progress: &Progress,
    stop: &CancellationToken,
) -> (Report, bool) {
    let Description { mode, repair, bond, timeout, patience, files, .. } = *description;
    let usual = Terms::new(client.params, timeout);
    let session = client.dial::<Files>(Terms { mode, repair, is_bonded: bond, patience, ..usual });
    let (driver, outlet) = (Arc::clone(&session), BlockOutlet::new(Arc::clone(&session), sealing));
    tokio::task::spawn_blocking(move || {
        if let Ok(Err(error)) = read(outlet) {
            driver.fail(SessionError::unreadable_source(&error));
        }
    });

    let mut active = client.monitor.transfer();
    let following = async {
        while tokio::time::timeout(PROGRESS_GAP, session.until(Event::Ended)).await.is_err() {
            progress.confirm(session.look(Session::confirmed));
        }
    };
    session.observe(&mut active, stop.run_until_cancelled(following)).await;
    progress.confirm(session.look(Session::confirmed));
    session.fail(SessionError::interrupted());
    session.say_farewell().await;

    client.warn_of_absent_paths(&session);
    let ending = session.look(|session| session.ending().cloned()).expect("it has been ended");
    let is_forgotten = match &ending {
        // The receiver's clock ran on while this process was stopped.
        Ok(Receipt { failure: Some(why), .. }) => session.was_paused() && why.contains(NO_PROGRESS),
        ending => *ending == Err(SessionError::FORGOTTEN),
    };
    let receipt = match ending.clone() {
        Ok(receipt) => Receipt {
            failure: receipt.failure.map(|why| format!("the receiver says: {why}")),
            is_dry_run: files.sync.dry_run,
            ..receipt
        },
        Err(error) => Receipt { failure: Some(error.to_string()), ..Receipt::default() },
    };
    receipt.notices.iter().for_each(|notice| tracing::warn!("the receiver says: {notice}"));
    active.done = receipt.is_whole();
    (Report { error: ending.err(), ..Report::new(&session, receipt) }, is_forgotten)
}
