//! A relay: it ends TLS for one path, and passes each stream on under its own key.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use quinn::AsyncUdpSocket;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::NeedsRestart;
use crate::code::Params;
use crate::link::{
    DialSpec, LinkError, ListenSpec, Listener, MessageReader, MessageWriter, Peer, Service, Stream,
};
use crate::service::Monitor;
use crate::throttled_log::ThrottledLog;

#[derive(Clone, Debug)]
pub(crate) struct RelayConfig {
    /// The path that this relay serves, from 0. Only the chaos proxy needs N and T.
    pub path: usize,
    pub params: Params,
    pub listen: ListenSpec,
    pub forward: DialSpec,
}

pub(crate) struct Relay {
    listener: Listener,
    listen_address: String,
    forward: watch::Sender<DialSpec>,
    /// Its path number `slot` is the next hop. The chaos proxy gives its relays one monitor.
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

    pub fn local_addr(&self) -> SocketAddr {
        self.listener.local_addr()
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

    /// Serves until `stop`. `pump` is given each stream from the sender's side, and a new one to
    /// the receiver's. An honest relay's is [`forward`].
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
                Some(peer) = self.listener.accept() => {
                    let (forward, monitor) = (self.forward.subscribe(), self.monitor.clone());
                    connections.spawn(connect(peer, forward, (monitor, self.slot), pump.clone()));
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

/// Gives one connection its own to the next hop. When either ends, so does the other, and the
/// sender learns why.
async fn connect<F>(
    from: Arc<Peer>,
    mut forward: watch::Receiver<DialSpec>,
    (monitor, slot): (Monitor, usize),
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

/// Passes bytes both ways without looking at them.
pub(crate) async fn forward(from: Stream, onward: Stream) {
    tokio::join!(pipe(from.reader, onward.writer), pipe(onward.reader, from.writer));
}

/// Whatever ends it, dropping both halves passes the end on. Nothing takes an end for success.
async fn pipe(mut reader: MessageReader, mut writer: MessageWriter) {
    let mut chunks = vec![Bytes::new(); 64];
    loop {
        let read = tokio::select! {
            biased;
            read = reader.read_bytes(&mut chunks) => read,
            _ = writer.0.stopped() => return,
        };
        let Ok(Some(count)) = read else { return };
        if writer.write_bytes(&mut chunks[..count]).await.is_err() {
            return;
        }
    }
}
