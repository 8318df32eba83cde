//! Making links, and making them again.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::command::Restarts;
use super::error::LinkError;
use super::interface::Link;
use super::spec::{DialSpec, Service, Transport, Usage};
use super::{command, quic, tcp};
use crate::sync::Lock;
use crate::sys::filtered_replies;
use crate::text::escape;

const RESOLVE_TIMEOUT: Duration = Duration::from_secs(10);
/// The head start that each of a name's addresses has over the next.
const STAGGER: Duration = Duration::from_millis(30);
/// Dialling costs data too. A metered path that has failed for `LONG_OUTAGE` is dialled only this often.
const METERED_REDIAL: Duration = Duration::from_secs(30);
const LONG_OUTAGE: Duration = Duration::from_secs(120);

impl DialSpec {
    /// Makes a new link, trying every address that the name has.
    pub async fn dial(&self, service: Service) -> Result<Arc<dyn Link>, LinkError> {
        if !self.command.is_empty() {
            return command::dial(self, service).await;
        }
        let lookup = tokio::net::lookup_host(Transport::of(&self.address).1);
        let resolved = timeout(RESOLVE_TIMEOUT, lookup).await;
        let addresses = resolved
            .unwrap_or_else(|late| Err(late.into()))
            .map_err(|error| LinkError::Resolve(error.to_string()))?;
        let usable = |remote: &SocketAddr| {
            self.local_address.is_none_or(|local| local.is_ipv4() == remote.is_ipv4())
        };
        let mut attempts = JoinSet::new();
        for (index, remote) in (0..).zip(addresses.filter(usable)) {
            attempts.spawn(self.clone().attempt(remote, service, STAGGER * index));
        }
        let mut failure =
            LinkError::Resolve("it has none of the local address's family".to_owned());
        while let Some(Ok(outcome)) = attempts.join_next().await {
            match outcome {
                Ok(link) => return Ok(link),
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
    ) -> Result<Arc<dyn Link>, LinkError> {
        if !delay.is_zero() {
            sleep(delay).await;
        }
        let uplink = self.uplink(remote).filter(|_| remote.is_ipv4());
        let filtered = || filtered_replies(uplink.as_ref()?);
        let before = filtered();
        let dialled = match Transport::of(&self.address).0 {
            Transport::Udp => quic::dial(&self, remote, service).await,
            Transport::Tcp => tcp::dial(&self, remote, service).await,
        };
        match (dialled, &uplink) {
            (Err(LinkError::NoAnswer | LinkError::Connect(_)), Some(name))
                if before.is_some() && filtered() > before =>
            {
                Err(LinkError::Filtered(escape(name)))
            }
            (dialled, _) => dialled,
        }
    }
}

/// One link that its users share, and that is dialled again when it is needed and gone.
pub(crate) struct Dialer {
    service: Service,
    /// An address that takes the place of a name that cannot be resolved.
    spare: Mutex<Option<String>>,
    state: Mutex<(DialSpec, Option<Arc<dyn Link>>)>,
    dialling: tokio::sync::Mutex<()>,
    restarts: Mutex<Restarts>,
    /// When the first and the last of the dials that have failed in a row ended.
    failures: Mutex<Option<(Instant, Instant)>>,
    updates: Notify,
}

impl Dialer {
    pub fn new(spec: DialSpec, service: Service) -> Self {
        Self {
            service,
            spare: Mutex::default(),
            state: Mutex::new((spec, None)),
            dialling: tokio::sync::Mutex::default(),
            restarts: Mutex::default(),
            failures: Mutex::default(),
            updates: Notify::new(),
        }
    }

    pub fn with_spare_address(self, spare: Option<String>) -> Self {
        Self { spare: spare.into(), ..self }
    }

    /// A dialer that has `link` already.
    #[cfg(all(test, feature = "cli"))]
    pub fn with_link(self, link: Arc<dyn Link>) -> Self {
        self.state.locked().1 = Some(link);
        self
    }

    pub fn address(&self) -> String {
        self.state.locked().0.address.clone()
    }

    /// The open link, or the outcome of one attempt to make it. Cancel-safe.
    pub async fn connect(&self) -> Result<Arc<dyn Link>, LinkError> {
        let _turn = self.dialling.lock().await;
        loop {
            let updated = self.updates.notified();
            let (spec, current) = self.state.locked().clone();
            if let Some(link) = current.filter(|link| link.is_open()) {
                return Ok(link);
            }
            let dialled = tokio::select! {
                dialled = self.dial(&spec) => dialled,
                () = updated => continue,
            };
            let mut state = self.state.locked();
            let is_unresolved = matches!(dialled, Err(LinkError::Resolve(_)));
            if let Some(spare) = self.spare.locked().take_if(|_| is_unresolved) {
                state.0.address = spare;
                continue;
            }
            let link = dialled?;
            if state.0 == spec {
                return Ok(state.1.insert(link).clone());
            }
        }
    }

    /// One attempt to make a link that the dialer does not keep.
    pub(super) async fn connect_anew(&self) -> Result<Arc<dyn Link>, LinkError> {
        self.connect().await.inspect(|_| self.state.locked().1 = None)
    }

    async fn dial(&self, spec: &DialSpec) -> Result<Arc<dyn Link>, LinkError> {
        if !spec.command.is_empty() {
            let next_start = self.restarts.locked().next_start();
            if let Some(time) = next_start {
                sleep_until(time).await;
            }
            self.restarts.locked().on_start(Instant::now());
        }
        let failures = *self.failures.locked();
        if let Some((first, last)) = failures.filter(|_| spec.usage != Usage::Always)
            && last > first + LONG_OUTAGE
        {
            sleep_until(last + METERED_REDIAL).await;
        }
        let (dialled, now) = (spec.dial(self.service).await, Instant::now());
        *self.failures.locked() = dialled.is_err().then(|| (failures.map_or(now, |it| it.0), now));
        dialled
    }

    /// Takes on new settings. If they differ, the open link or the dial under way ends, and users redial.
    pub fn update(&self, spec: DialSpec) {
        let mut state = self.state.locked();
        if state.0 == spec {
            return;
        }
        (*self.restarts.locked(), *self.failures.locked()) = Default::default();
        self.updates.notify_waiters();
        if let (_, Some(old)) = std::mem::replace(&mut *state, (spec, None)) {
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
