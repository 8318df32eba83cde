//! A relay: it ends TLS for one path, and passes each stream on under its own key.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use quinn::AsyncUdpSocket;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::error::NeedsRestart;
pub(crate) use super::forwarding::forward;
use crate::config::RelayConfig;
use crate::link::{
    DialSpec, Link, LinkError, ListenSpec, Listener, Meeting, PublicKey, Service, Stream,
    accept_on_stdio,
};
use crate::service::Monitor;
use crate::sync::Lock;
use crate::throttled_log::ThrottledLog;

/// Time for the reason of a close to leave through standard output.
const LAST_RECORD: Duration = Duration::from_millis(100);

pub(crate) struct Relay {
    door: Arc<Door>,
    pub next_hop: NextHop,
    /// The monitor shows the next hop as its path number `slot`. The chaos proxy gives its relays one monitor.
    pub monitor: Monitor,
    pub slot: usize,
}

/// The listener, and its keys: those of the file, and those that a receiver has listed.
struct Door {
    listener: Listener,
    spec: Mutex<ListenSpec>,
}

#[derive(Clone)]
pub(crate) enum NextHop {
    Dialled(watch::Sender<DialSpec>),
    /// The receiver dials the relay.
    Met(Arc<Meeting>),
}

impl NextHop {
    /// A new link for the streams of `sender`.
    pub async fn connect(&self, sender: PublicKey) -> Result<Arc<dyn Link>, LinkError> {
        match self {
            Self::Dialled(spec) => {
                let spec = spec.borrow().clone();
                spec.dial(Service::Relay).await
            }
            Self::Met(meeting) => meeting.connect(sender).await,
        }
    }

    /// Waits until a reload has changed the next hop.
    fn changed(&self) -> impl Future<Output = ()> + use<> {
        let specs = if let Self::Dialled(spec) = self { Some(spec.subscribe()) } else { None };
        async move {
            match specs {
                Some(mut specs) => drop(specs.changed().await),
                None => std::future::pending().await,
            }
        }
    }

    fn explain(&self, error: &LinkError) -> String {
        match self {
            Self::Dialled(spec) => {
                format!("at the relay, towards {}: {error}", spec.borrow().address)
            }
            Self::Met(_) if matches!(error, LinkError::Refused(_)) => {
                "the receiver no longer lists this sender's key".to_owned()
            }
            Self::Met(_) => format!("at the relay, towards the receiver: {error}"),
        }
    }
}

impl Door {
    fn change(&self, change: impl FnOnce(&mut ListenSpec)) {
        let spec = &mut *self.spec.locked();
        change(spec);
        self.listener.update(spec);
    }

    /// Puts a link of the receiver's to use, and takes the senders that it lists.
    async fn meet(
        self: Arc<Self>,
        meeting: Arc<Meeting>,
        link: Arc<dyn Link>,
        monitor: Monitor,
        slot: usize,
    ) -> Result<(), LinkError> {
        let mut tracked = None;
        let on_senders = |senders| {
            if self.spec.locked().awaits_receiver {
                tracing::info!("the receiver has dialled from {}", link.remote());
            }
            tracked.get_or_insert_with(|| monitor.track(slot, &link));
            self.change(|spec| (spec.peers, spec.awaits_receiver) = (senders, false));
        };
        let ended = meeting.take(link.clone(), on_senders).await;
        if tracked.is_none() || meeting.has_receiver() {
            return Ok(());
        }
        self.change(|spec| spec.awaits_receiver = true);
        monitor.set_failing(slot);
        ended.map_err(|why| LinkError::Closed(format!("the receiver has gone: {why}")))
    }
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
        let listener = Listener::bind_wrapped(&config.listen, Service::Relay, wrap)?;
        let monitor = Monitor::new("relay", [config.next_hop()], 0).numbered([config.path]);
        monitor.count_refused_keys(listener.refusals());
        let next_hop = match config.forward {
            Some(spec) => NextHop::Dialled(watch::Sender::new(spec)),
            None => {
                monitor.set_failing(0);
                NextHop::Met(Arc::default())
            }
        };
        let door = Arc::new(Door { listener, spec: config.listen.into() });
        Ok(Self { door, next_hop, monitor, slot: 0 })
    }

    pub fn address(&self) -> String {
        self.door.listener.address()
    }

    pub fn reload(&self, config: RelayConfig) -> Result<(), NeedsRestart> {
        if config.listen.address != self.door.spec.locked().address {
            return Err(NeedsRestart("the address to listen on"));
        }
        match (&self.next_hop, &config.forward) {
            (NextHop::Dialled(old), Some(new)) => {
                self.monitor.set_address(self.slot, config.next_hop());
                old.send_if_modified(|old| std::mem::replace(old, new.clone()) != *new);
                self.door.change(|spec| *spec = config.listen);
            }
            (NextHop::Met(_), None) => self.door.change(|spec| {
                let (peers, awaits_receiver) =
                    (std::mem::take(&mut spec.peers), spec.awaits_receiver);
                *spec = ListenSpec { peers, awaits_receiver, ..config.listen };
            }),
            _ => return Err(NeedsRestart("who dials the last hop")),
        }
        Ok(())
    }

    /// Serves until `stop`. `pump` is given each stream from the sender's side, with the key that it came
    /// under, and a new stream to the receiver's side. An honest relay's pump is [`forward`].
    pub async fn run<F>(
        &self,
        stop: &CancellationToken,
        pump: impl Fn(PublicKey, Stream, Stream) -> F + Clone + Send + Sync + 'static,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut connections = JoinSet::new();
        let mut failures = ThrottledLog::default();
        loop {
            tokio::select! {
                Some(link) = self.door.listener.accept() => {
                    let (next_hop, monitor) = (self.next_hop.clone(), self.monitor.clone());
                    match next_hop {
                        NextHop::Met(meeting) if self.door.spec.locked().receivers.contains(&link.key()) => {
                            connections.spawn(self.door.clone().meet(meeting, link, monitor, self.slot))
                        }
                        _ => connections.spawn(connect(link, next_hop, monitor, self.slot, pump.clone())),
                    };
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
pub(crate) async fn serve_stdio(listen: &ListenSpec, next_hop: DialSpec) -> Result<(), LinkError> {
    let link = accept_on_stdio(listen, Service::Relay).await?;
    let monitor = Monitor::new("relay", [next_hop.address.clone()], 0);
    let next_hop = NextHop::Dialled(watch::Sender::new(next_hop));
    let served = connect(link.clone(), next_hop, monitor, 0, forward).await;
    tokio::time::sleep(LAST_RECORD).await;
    served
}

/// Reaches the next hop for the link `from`, and joins the two. When either link ends, so does the other, and the
/// sender learns why.
async fn connect<F>(
    from: Arc<dyn Link>,
    next_hop: NextHop,
    monitor: Monitor,
    slot: usize,
    pump: impl Fn(PublicKey, Stream, Stream) -> F,
) -> Result<(), LinkError>
where
    F: Future<Output = ()> + Send + 'static,
{
    let changed = next_hop.changed();
    let serve = async {
        let onward = next_hop.connect(from.key()).await?;
        let _tracked = monitor.track(slot, &onward);
        let mut streams = JoinSet::new();
        loop {
            tokio::select! {
                Ok(stream) = from.accept() => {
                    streams.spawn(pump(from.key(), stream, onward.open().await?));
                }
                Some(_) = streams.join_next() => {}
                error = onward.closed() => return Err(error),
            }
        }
    };
    let error = tokio::select! {
        biased;
        _ = from.closed() => return Ok(()),
        Err::<(), _>(error) = serve => error,
        () = changed => return Ok(()),
    };
    let text = next_hop.explain(&error);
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
