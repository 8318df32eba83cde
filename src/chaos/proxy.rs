//! The proxy: a real relay on each path, whose streams pass through the attacks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::adversary::Adversary;
use super::forwarder::Forwarder;
use super::half_stream::{Direction, Origin, ProxyPath, Stop};
use super::socket::LossySocket;
use crate::config::RelayConfig;
use crate::link::{LinkError, PublicKey, Stream};
use crate::runtime::relay::Relay;
use crate::service::Monitor;
use crate::sync::Lock;
use crate::wire::frame::{Frame, MAX_FIRST_FRAME};

const FIRST_FRAME_TIMEOUT: Duration = Duration::from_secs(10);

/// A running proxy. Dropping it closes every path.
pub(crate) struct Proxy {
    /// Where each relay listens.
    pub addresses: Vec<String>,
    pub monitor: Monitor,
    /// The relays, in the order of their configurations.
    pub relays: Vec<Arc<Relay>>,
    _serving: JoinSet<()>,
}

/// Stands in for the relay of one path. The relay is *up* until an attack asks for an outage, which
/// closes its connections. Then it is *down*, and serves nobody, until the outage has passed.
struct AttackingRelay {
    adversary: Arc<Adversary>,
    path: Arc<ProxyPath>,
    /// Sending a duration here takes the relay down for that long.
    outage: watch::Sender<Duration>,
    streams: AtomicU64,
}

impl Proxy {
    pub fn start(adversary: &Arc<Adversary>, configs: Vec<RelayConfig>) -> Result<Self, LinkError> {
        let next_hops = configs.iter().map(RelayConfig::next_hop);
        let monitor = Monitor::new("chaos", next_hops, adversary.params.tolerate())
            .numbered(configs.iter().map(|config| config.path));
        let shown = adversary.clone();
        monitor.show_attacks(move || shown.rules.snapshot());
        let (mut addresses, mut relays, mut serving) = (Vec::new(), Vec::new(), JoinSet::new());
        for (slot, config) in configs.into_iter().enumerate() {
            let index = config.path;
            let wrap = |socket| LossySocket::wrap(socket, adversary.clone(), index);
            let mut relay = Relay::bind_wrapped(config, wrap)?;
            let path = ProxyPath {
                index,
                params: adversary.params,
                record: adversary.record.clone(),
                receiver: relay.next_hop.clone(),
                sender: PublicKey::from([0; 32]).into(),
                replay_buffers: Default::default(),
            };
            let attacker = AttackingRelay {
                adversary: adversary.clone(),
                path: Arc::new(path),
                outage: watch::Sender::default(),
                streams: AtomicU64::new(0),
            };
            (relay.monitor, relay.slot) = (monitor.clone(), slot);
            addresses.push(relay.address());
            let relay = Arc::new(relay);
            serving.spawn(Arc::new(attacker).serve(relay.clone()));
            relays.push(relay);
        }
        Ok(Self { addresses, monitor, relays, _serving: serving })
    }
}

impl AttackingRelay {
    async fn serve(self: Arc<Self>, relay: Arc<Relay>) {
        let never = CancellationToken::new();
        loop {
            let (this, mut outage) = (self.clone(), self.outage.subscribe());
            tokio::select! {
                () = relay.run(&never, move |key, down, up| this.clone().carry(key, down, up)) => {}
                _ = outage.changed() => {}
            }
            let pause = *outage.borrow();
            sleep(pause).await;
        }
    }

    async fn carry(self: Arc<Self>, sender: PublicKey, mut down: Stream, up: Stream) {
        *self.path.sender.locked() = sender;
        let first = timeout(FIRST_FRAME_TIMEOUT, down.reader.read_frame(MAX_FIRST_FRAME)).await;
        let Ok(Ok(Some(first))) = first else { return };
        let stream = self.streams.fetch_add(1, Ordering::Relaxed);
        let origin = match &first {
            Frame::Open { rejoin, hello, .. } => {
                Origin { transfer: self.adversary.transfer(hello), is_rejoin: *rejoin, stream }
            }
            _ => Origin { stream, ..Origin::default() },
        };
        let forwarder = |direction, from, to| {
            Forwarder::new(
                (self.adversary.clone(), self.path.clone()),
                (direction, origin),
                from,
                to,
            )
        };
        let ((to_sender, from_sender), (to_receiver, from_receiver)) =
            (down.datagrams(), up.datagrams());
        let mut onward = forwarder(
            Direction::ToReceiver,
            (Some(first), down.reader, from_sender),
            (up.writer, to_receiver),
        );
        let mut back = forwarder(
            Direction::ToSender,
            (None, up.reader, from_receiver),
            (down.writer, to_sender),
        );
        match tokio::try_join!(onward.run(), back.run()) {
            Err(Stop::Reset) => [onward, back].iter_mut().for_each(Forwarder::reset),
            Err(Stop::GoDown(time)) => drop(self.outage.send_replace(time)),
            // Dropping a forwarder finishes its stream.
            Ok(_) | Err(Stop::Finish | Stop::Broken) => {}
        }
    }
}
