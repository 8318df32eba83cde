//! Whether each path reaches the receiver, apart from any session.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use crate::code::Params;
use crate::link::{Backoff, Link, LinkError, Supply};
use crate::service::Monitor;
use crate::wire::Secret;
use crate::wire::frame::{Frame, MAX_CONTROL_FRAME, Refuse};
use crate::wire::handshake::{Initiator, Purpose, Terms};

const PROBE_TIMEOUT: Duration = Duration::from_secs(10);

/// Counts a path as up only once the receiver itself has answered on it, since a relay answers
/// whether or not it can reach anything.
pub(super) async fn watch_path(path: usize, supply: Arc<Supply>, monitor: Monitor) {
    let mut backoff = Backoff::default();
    loop {
        let watch = async {
            let link = supply.connect().await?;
            timeout(PROBE_TIMEOUT, probe(&*link)).await.map_err(|_| LinkError::NoAnswer)??;
            if supply.mark_down(false) {
                tracing::info!(path = path + 1, "path {} ({}) is up", path + 1, supply.address());
            }
            backoff.reset();
            let _tracked = monitor.track(path, &link);
            Ok(link.closed().await)
        };
        let (Ok(error) | Err(error)) = watch.await;
        monitor.set_failing(path);
        warn_down(path, &supply, &error);
        backoff.wait().await;
    }
}

/// One exchange with the receiver itself, which starts no session.
pub(crate) async fn probe(link: &dyn Link) -> Result<(), LinkError> {
    let exchange = async {
        let mut stream = link.open().await?;
        stream.writer.write_frame(Frame::Probe).await?;
        stream.reader.read_frame(MAX_CONTROL_FRAME).await
    };
    match exchange.await {
        Ok(Some(Frame::Probe)) => Ok(()),
        // A relay in trouble may end the stream first. Its reason comes with its close.
        _ => Err(link.closed().await),
    }
}

/// What the receiver has made of a sender's secret.
pub(crate) enum Proof {
    Accepted,
    /// The secret is right, and the receiver has another N or T.
    OtherParams,
    Refused(Refuse),
    /// The answer was not made with the secret.
    Forged,
}

/// A handshake with the receiver on this one link, which starts no session.
pub(crate) async fn prove_secret(
    link: &dyn Link,
    params: Params,
    secret: &Secret,
) -> Result<Proof, LinkError> {
    let terms = Terms { purpose: Purpose::Ping, ..Terms::new(params, PROBE_TIMEOUT) };
    let (mut initiator, hello) = Initiator::start(secret, &terms);
    let mut stream = link.open().await?;
    stream.writer.write_frame(Frame::open(true, hello)).await?;
    Ok(match stream.reader.read_frame(MAX_CONTROL_FRAME).await?.ok_or(LinkError::StreamEnded)? {
        Frame::Refuse(refusal) => Proof::Refused(refusal),
        Frame::Accept(answer) => match initiator.finish(&answer) {
            Ok((_, grant)) if grant.limit == 0 => Proof::OtherParams,
            Ok(_) => Proof::Accepted,
            Err(_) => Proof::Forged,
        },
        _ => Proof::Forged,
    })
}

/// Says why a path is down and what to do about it, once for each outage.
pub(super) fn warn_down(path: usize, supply: &Supply, error: &LinkError) {
    if supply.mark_down(true) {
        let (path, cure) =
            (path + 1, supply.cure(error).map(|cure| format!("; {cure}")).unwrap_or_default());
        tracing::warn!(path, "path {path} ({}) is down: {error}{cure}", supply.address());
    }
}
