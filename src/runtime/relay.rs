//! A relay: it ends TLS for one path, and passes each stream on under its own key.

use std::sync::Arc;
use std::time::Duration;

use quinn::AsyncUdpSocket;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::error::NeedsRestart;
pub(crate) use super::forwarding::forward;
use crate::config::RelayConfig;
use crate::link::{DialSpec, Link, LinkError, Listener, Service, Stream, accept_on_stdio};
use crate::service::Monitor;
use crate::throttled_log::ThrottledLog;

/// Time for the reason of a close to leave through standard output.
const LAST_RECORD: Duration = Duration::from_millis(100);

pub(crate) struct Relay {
    listener: Listener,
    listen_address: String,
    forward: watch::Sender<DialSpec>,
    /// The monitor shows the next hop as its path number `slot`. The chaos proxy gives its relays one monitor.
    pub monitor: Monitor,
    pub slot: usize,
}

impl Relay {
    pub fn bind(config: RelayConfig) -> Result<Self, LinkError> {
        Self::bind_wrapped(config, |socket| socket)
    }

    /// As `bind`, with the sender's datagrams passing through the socket that `wrap` returns.
    pub fn bind_wrapped(
        config: RelayConfig,
        wrap: impl FnOnce(Arc<dyn AsyncUdpSocket>) -> Arc<dyn AsyncUdpSocket>,
    ) -> Result<Self, LinkError> {
        Ok(Self {
            listener: Listener::bind_wrapped(&config.listen, Service::Relay, wrap)?,
            listen_address: config.listen.address,
            monitor: Monitor::new("relay", [config.forward.address.clone()], 0)
                .numbered([config.path]),
            slot: 0,
            forward: watch::Sender::new(config.forward),
        })
    }

    pub fn address(&self) -> String {
        self.listener.address()
    }

    pub fn reload(&self, config: RelayConfig) -> Result<(), NeedsRestart> {
        if config.listen.address != self.listen_address {
            return Err(NeedsRestart("the address to listen on"));
        }
        self.listener.update(&config.listen);
        self.monitor.set_address(self.slot, config.forward.address.clone());
        self.forward.send_if_modified(|forward| {
            std::mem::replace(forward, config.forward.clone()) != config.forward
        });
        Ok(())
    }

    /// Serves until `stop`. `pump` is given each stream from the sender's side, and a new stream to
    /// the receiver's side. An honest relay's pump is [`forward`].
    pub async fn run<F>(
        &self,
        stop: &CancellationToken,
        pump: impl Fn(Stream, Stream) -> F + Clone + Send + Sync + 'static,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut connections = JoinSet::new();
        let mut failures = ThrottledLog::default();
        loop {
            tokio::select! {
                Some(link) = self.listener.accept() => {
                    let (forward, monitor) = (self.forward.subscribe(), self.monitor.clone());
                    connections.spawn(connect(link, forward, monitor, self.slot, pump.clone()));
                }
                Some(ended) = connections.join_next() => {
                    if let Ok(Err(error)) = ended {
                        failures.warn(error);
                    }
                }
                () = stop.cancelled() => return connections.shutdown().await,
            }
        }
    }
}

/// Serves the one link that this process's standard input and output carry, until it closes.
pub(crate) async fn serve_stdio(config: RelayConfig) -> Result<(), LinkError> {
    let link = accept_on_stdio(&config.listen, Service::Relay).await?;
    let monitor = Monitor::new("relay", [config.forward.address.clone()], 0);
    let next_hop = watch::Sender::new(config.forward);
    let served = connect(link.clone(), next_hop.subscribe(), monitor, 0, forward).await;
    tokio::time::sleep(LAST_RECORD).await;
    served
}

/// Dials the next hop for the link `from`, and joins the two. When either link ends, so does the other, and the
/// sender learns why.
async fn connect<F>(
    from: Arc<dyn Link>,
    mut forward: watch::Receiver<DialSpec>,
    monitor: Monitor,
    slot: usize,
    pump: impl Fn(Stream, Stream) -> F,
) -> Result<(), LinkError>
where
    F: Future<Output = ()> + Send + 'static,
{
    let spec = forward.borrow_and_update().clone();
    let serve = async {
        let onward = spec.dial(Service::Relay).await?;
        let _tracked = monitor.track(slot, &onward);
        let mut streams = JoinSet::new();
        loop {
            tokio::select! {
                Ok(stream) = from.accept() => {
                    streams.spawn(pump(stream, onward.open().await?));
                }
                Some(_) = streams.join_next() => {}
                error = onward.closed() => return Err(error),
            }
        }
    };
    let error = tokio::select! {
        Err::<(), _>(error) = serve => error,
        _ = from.closed() => return Ok(()),
        _ = forward.changed() => return Ok(()),
    };
    let text = format!("at the relay, towards {}: {error}", spec.address);
    let error = match error {
        LinkError::Closed(_) => {
            from.close(&LinkError::Closed(text));
            return Ok(());
        }
        LinkError::Refused(_) => LinkError::Refused(text),
        _ => LinkError::Closed(text),
    };
    monitor.set_failing(slot);
    from.close(&error);
    Err(error)
}
