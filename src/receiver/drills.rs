//! Hashes the data of a drill, and stores none of it.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::transfers::Transfers;
use crate::runtime::{Caller, Running};
use crate::session::{Event, SessionError};
use crate::transfer::Files;
use crate::wire::frame::Kind;
use crate::wire::receipt::Receipt;

/// The windows of drills come on top of those that the transfers share.
static TURNS: Semaphore = Semaphore::const_new(4);
const LONGEST: Duration = Duration::from_secs(600);

pub(super) async fn take(
    caller: Caller,
    transfers: Arc<Transfers>,
    timeout: Duration,
    stop: CancellationToken,
) {
    let (turn, revocation) = (TURNS.try_acquire(), caller.revocation());
    let objection =
        caller.objection().or(turn.is_err().then(|| "too many drills are running".to_owned()));
    let window = if objection.is_some() { 0 } else { transfers.window_for_another() };
    let name = caller.account.name.clone();
    let session = caller.answer::<Files>(timeout, window, None);
    if !session.is_proved(&stop).await {
        return;
    }
    tracing::info!("{name} is running a drill");
    let hashing = async {
        let why = tokio::select! {
            receipt = hash(&session) => return receipt,
            why = revocation => why,
            () = tokio::time::sleep(LONGEST) => "a drill's file must arrive within ten minutes",
            () = stop.cancelled() => "it is shutting down",
        };
        session.fail(SessionError::Aborted(why.to_owned()));
        Receipt::failed(why)
    };
    let receipt = match objection {
        Some(why) => Receipt::failed(&why),
        None => session.observe(&mut transfers.monitor.drill(), hashing).await,
    };
    drop(turn);
    session.update(|it, now| it.finish(receipt.clone(), receipt.failure.is_none(), now));
    session.until(Event::Over).await;
}

async fn hash(session: &Running<Files>) -> Receipt {
    let mut hasher = blake3::Hasher::new();
    while let Some(block) = session.when(Event::BlockToRead, |it, _| it.poll_delivery()).await {
        if block.kind != Kind::Data {
            return Receipt {
                bytes: hasher.count(),
                hash: Some(hasher.finalize().into()),
                ..Receipt::default()
            };
        }
        hasher.update(&block.bytes);
    }
    Receipt::failed(&session.look(|it| it.error().map(ToString::to_string)).unwrap_or_default())
}
