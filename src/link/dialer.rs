use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use quinn::ClientConfig;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{LinkError, Peer, PublicKey, Service, Tuning, endpoint, route, socket, tls};
use crate::sync::Lock;
use crate::wire::Secret;

/// Long enough for any round trip on Earth. After it, QUIC's own retries are so far apart that a
/// new attempt finds a path that has come back sooner.
const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(10);
/// The head start that each of a name's addresses has over the next.
const STAGGER: Duration = Duration::from_millis(30);

/// Whom to dial, as whom, and by which way out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DialSpec {
    /// `HOST:PORT`.
    pub address: String,
    pub key: Secret,
    pub peers: Vec<PublicKey>,
    pub local_address: Option<IpAddr>,
    pub interface: Option<String>,
    pub tuning: Tuning,
}

impl DialSpec {
    pub fn new(address: String, key: Secret, peers: Vec<PublicKey>) -> Self {
        Self {
            address,
            key,
            peers,
            local_address: None,
            interface: None,
            tuning: Tuning::default(),
        }
    }

    /// Makes a new connection on a new socket, trying every address that the name has.
    pub async fn dial(&self, service: Service) -> Result<Arc<Peer>, LinkError> {
        let resolved = timeout(RESOLVE_TIMEOUT, tokio::net::lookup_host(&self.address)).await;
        let addresses =
            resolved.unwrap_or_else(|late| Err(late.into())).map_err(LinkError::Resolve)?;
        let usable = |remote: &SocketAddr| {
            self.local_address.is_none_or(|local| local.is_ipv4() == remote.is_ipv4())
        };
        let mut attempts = JoinSet::new();
        for (index, remote) in (0..).zip(addresses.filter(usable)) {
            attempts.spawn(self.clone().attempt(remote, service, STAGGER * index));
        }
        let mut failure =
            LinkError::Resolve(io::Error::other("it has none of the local address's family"));
        while let Some(Ok(outcome)) = attempts.join_next().await {
            match outcome {
                Ok(peer) => return Ok(peer),
                // A refusal says the most, so a silent address must not hide it.
                Err(_) if matches!(failure, LinkError::Refused(_)) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    async fn attempt(
        self,
        remote: SocketAddr,
        service: Service,
        delay: Duration,
    ) -> Result<Arc<Peer>, LinkError> {
        if !delay.is_zero() {
            sleep(delay).await;
        }
        let any: IpAddr = if remote.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let local = self.local_address.unwrap_or(any);
        let failed = |source| LinkError::Bind {
            address: self.interface.clone().unwrap_or(local.to_string()),
            source,
        };
        let bind = || socket::bind((local, 0).into(), self.interface.as_deref()).map_err(failed);
        // A route that is missing now may appear while the dial lasts.
        let largest = route::largest_datagram(bind()?, remote).unwrap_or(route::USUAL_DATAGRAM);
        let largest = match service {
            Service::Transfer | Service::Relay => largest,
            // Most of a store's commands are too short to repay a long search at every node.
            Service::Store => largest.min(route::USUAL_DATAGRAM),
        };
        let socket = socket::for_quic(bind()?, self.tuning).map_err(failed)?;
        let endpoint = endpoint::endpoint(socket, &self.key, None).map_err(failed)?;
        let mut config = ClientConfig::new(tls::client(&self.key, &self.peers, service));
        let mut transport = endpoint::transport(self.tuning, service, largest);
        transport.max_concurrent_bidi_streams(0u32.into());
        config.transport_config(Arc::new(transport));
        let connecting = endpoint.connect_with(config, remote, "vpec");
        let connecting = connecting.map_err(|error| LinkError::Closed(error.to_string()))?;
        Peer::new(
            timeout(DIAL_TIMEOUT, connecting).await.map_err(|_| LinkError::NoAnswer)??,
            service,
        )
    }
}

/// One connection that its users share, and that is dialled again when it is needed and gone.
pub(crate) struct Dialer {
    service: Service,
    state: Mutex<(DialSpec, Option<Arc<Peer>>)>,
    dialling: tokio::sync::Mutex<()>,
    is_known_down: AtomicBool,
}

impl Dialer {
    pub fn new(spec: DialSpec, service: Service) -> Self {
        Self {
            service,
            state: Mutex::new((spec, None)),
            dialling: tokio::sync::Mutex::default(),
            is_known_down: false.into(),
        }
    }

    pub fn address(&self) -> String {
        self.state.locked().0.address.clone()
    }

    /// Records whether the user has been told that this path is down, and returns whether that is
    /// a change. All who share the connection then tell of an outage once.
    pub fn mark_down(&self, is_down: bool) -> bool {
        self.is_known_down.swap(is_down, Ordering::Relaxed) != is_down
    }

    /// The open connection, or the outcome of one attempt to make it. Cancel-safe.
    pub async fn connect(&self) -> Result<Arc<Peer>, LinkError> {
        let _turn = self.dialling.lock().await;
        loop {
            let (spec, current) = self.state.locked().clone();
            if let Some(peer) = current.filter(|peer| peer.is_open()) {
                return Ok(peer);
            }
            let peer = spec.dial(self.service).await?;
            let mut state = self.state.locked();
            if state.0 == spec {
                return Ok(state.1.insert(peer).clone());
            }
        }
    }

    /// Takes on new settings. If they differ, the connection is closed, and its users redial.
    pub fn update(&self, spec: DialSpec) {
        let mut state = self.state.locked();
        if state.0 != spec
            && let (_, Some(old)) = std::mem::replace(&mut *state, (spec, None))
        {
            old.close(&LinkError::Closed("the configuration was reloaded".to_owned()));
        }
    }
}

/// The pause between attempts. It doubles up to a second, and is jittered so that many senders
/// do not return in step.
#[derive(Default)]
pub(crate) struct Backoff {
    failures: u32,
}

impl Backoff {
    pub async fn wait(&mut self) {
        let pause = Duration::from_millis(30 << self.failures.min(5));
        self.failures = self.failures.saturating_add(1);
        sleep(pause.mul_f32(0.75 + fastrand::f32() / 4.0)).await;
    }

    pub fn reset(&mut self) {
        self.failures = 0;
    }
}
