//! The proxy: a real relay on each path, whose streams pass through the attacks.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Adversary;
use super::lane::{Direction, Lane, Origin, Stop};
use super::socket::LossySocket;
use super::tape::Tape;
use crate::link::{DialSpec, LinkError, Stream};
use crate::service::Monitor;
use crate::transfer::relay::{Relay, RelayConfig};
use crate::wire::frame::{Frame, MAX_FIRST_FRAME};

const FIRST_FRAME_TIMEOUT: Duration = Duration::from_secs(10);

/// A running proxy. Dropping it closes every path.
pub(crate) struct Proxy {
    /// Where each relay listens.
    pub addresses: Vec<SocketAddr>,
    pub monitor: Monitor,
    _relays: JoinSet<()>,
}

/// The proxy's part on one path.
pub(super) struct Link {
    pub adversary: Arc<Adversary>,
    pub path: usize,
    pub receiver: DialSpec,
    /// One for each direction.
    pub tapes: [Mutex<Tape>; 2],
    /// Takes the relay down for the time that is sent.
    outage: watch::Sender<Duration>,
    streams: AtomicU64,
}

impl Proxy {
    pub fn start(adversary: &Arc<Adversary>, configs: Vec<RelayConfig>) -> Result<Self, LinkError> {
        let next_hops = configs.iter().map(|config| config.forward.address.clone());
        let monitor = Monitor::new("chaos", next_hops, adversary.params.tolerate())
            .numbered(configs.iter().map(|config| config.path));
        let (mut addresses, mut relays) = (Vec::new(), JoinSet::new());
        for (slot, config) in configs.into_iter().enumerate() {
            let link = Link {
                adversary: adversary.clone(),
                path: config.path,
                receiver: config.forward.clone(),
                tapes: Default::default(),
                outage: watch::Sender::default(),
                streams: AtomicU64::new(0),
            };
            let wrap = |socket| LossySocket::wrap(socket, adversary.clone(), link.path);
            let mut relay = Relay::bind_wrapped(config, wrap)?;
            (relay.monitor, relay.slot) = (monitor.clone(), slot);
            addresses.push(relay.local_addr());
            relays.spawn(Arc::new(link).serve(relay));
        }
        Ok(Self { addresses, monitor, _relays: relays })
    }
}

impl Link {
    async fn serve(self: Arc<Self>, relay: Relay) {
        let never = CancellationToken::new();
        loop {
            let (link, mut outage) = (self.clone(), self.outage.subscribe());
            tokio::select! {
                () = relay.run(&never, move |down, up| link.clone().carry(down, up)) => {}
                _ = outage.changed() => {}
            }
            let pause = *outage.borrow();
            sleep(pause).await;
        }
    }

    async fn carry(self: Arc<Self>, mut down: Stream, up: Stream) {
        let first = timeout(FIRST_FRAME_TIMEOUT, down.reader.read_frame(MAX_FIRST_FRAME)).await;
        let Ok(Ok(Some(first))) = first else { return };
        let stream = self.streams.fetch_add(1, Ordering::Relaxed);
        let origin = match &first {
            Frame::Open { rejoin, hello, .. } => {
                Origin { transfer: self.adversary.transfer(hello), is_rejoin: *rejoin, stream }
            }
            _ => Origin { stream, ..Origin::default() },
        };
        let lane = |direction, from, to| Lane::new(self.clone(), (direction, origin), from, to);
        let mut onward = lane(Direction::ToReceiver, (Some(first), down.reader), up.writer);
        let mut back = lane(Direction::ToSender, (None, up.reader), down.writer);
        match tokio::try_join!(onward.run(), back.run()) {
            Err(Stop::Reset) => [onward, back].iter_mut().for_each(Lane::reset),
            Err(Stop::GoDown(time)) => drop(self.outage.send_replace(time)),
            // Dropping a lane finishes its stream.
            Ok(_) | Err(Stop::Finish | Stop::Broken) => {}
        }
    }
}
