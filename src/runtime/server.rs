//! The end that accepts sessions. It feeds an [`Acceptor`] with the new streams of every path.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{Notify, Semaphore, mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::driver::Driver;
use super::error::{NeedsRestart, PathError};
use super::inlets;
use super::probe::warn_down;
use super::running::{Observer, Running};
use crate::code::MAX_PATHS;
use crate::config::{Account, Inlet, ReceiverConfig};
use crate::link::{Link, LinkError, Maker, PublicKey, Stream, Supply};
use crate::service::{Monitor, Refusal};
use crate::session::{Acceptor, Admission, Application, Opening, STRAY_TIMEOUT, Session};
use crate::sync::Lock;
use crate::throttled_log::ThrottledLog;
use crate::wire::Secret;
use crate::wire::frame::{Frame, MAX_FIRST_FRAME, Refuse};
use crate::wire::handshake::{Mode, Responder, Terms};

/// The most sessions at once. Further senders wait, up to their time-out.
const MAX_SESSIONS: usize = 256;
pub(crate) const REVOKED: &str = "this sender's secret is no longer listed";
/// For each key on each path, this many streams may be outside any session.
const MAX_STRAYS: usize = 512;

/// Dropping the server closes every link.
pub(crate) struct Server {
    paths: Vec<Arc<Supply>>,
    shared: Arc<Shared>,
    callers: tokio::sync::Mutex<mpsc::UnboundedReceiver<Caller>>,
    _tasks: JoinSet<()>,
}

struct Shared {
    config: Mutex<Arc<ReceiverConfig>>,
    acceptor: Mutex<Acceptor<Arrival, Arc<Inbox>>>,
    /// The acceptor's limit on sessions bounds this queue.
    callers: mpsc::UnboundedSender<Caller>,
    monitor: Monitor,
    refusals: Mutex<ThrottledLog>,
    arrivals_so_far: AtomicU64,
    has_caller: CancellationToken,
    reloads: watch::Sender<()>,
    is_closed: AtomicBool,
}

/// A sender whose hello T + 1 paths have carried. The hello may yet be a recording.
pub(crate) struct Caller {
    /// The configuration that was in force when the hello came.
    pub config: Arc<ReceiverConfig>,
    pub account: Arc<Account>,
    /// The one of the account's secrets that made the hello.
    pub secret: Secret,
    responder: Box<Responder>,
    inbox: Arc<Inbox>,
    entry: Entry,
}

/// A session's entry in the acceptor. Dropping it makes the acceptor forget the session.
struct Entry(Arc<Shared>, Bytes);

/// A stream that has given its hello.
struct Arrival {
    id: u64,
    stream: Stream,
    link: Arc<dyn Link>,
    /// Dropped when the stream stops waiting for the other paths' hellos.
    held: Option<oneshot::Sender<()>>,
}

/// For each path, a new stream that is to replace the one in use.
#[derive(Default)]
struct Inbox([(Mutex<Option<Arrival>>, Notify); MAX_PATHS]);

impl Server {
    /// A server that listens on its paths, or dials their relays.
    pub fn bind(config: ReceiverConfig) -> Result<Self, PathError> {
        let paths = inlets::supply(&config.paths)?;
        Ok(Self::over(config, paths))
    }

    pub fn over(config: ReceiverConfig, paths: Vec<Arc<Supply>>) -> Self {
        let addresses = paths.iter().map(|path| path.address());
        let (callers, waiting) = mpsc::unbounded_channel();
        let shared = Arc::new(Shared {
            monitor: Monitor::new("receiver", addresses, config.params.tolerate()),
            acceptor: Mutex::new(Acceptor::new(config.params, MAX_SESSIONS)),
            config: Mutex::new(Arc::new(config)),
            callers,
            refusals: Mutex::default(),
            arrivals_so_far: 0.into(),
            has_caller: CancellationToken::new(),
            reloads: watch::Sender::default(),
            is_closed: false.into(),
        });
        shared.monitor.list_senders(shared.config.locked().senders.iter().map(|it| &*it.name));
        for path in &paths {
            match &path.maker {
                Maker::Listens(listener) => shared.monitor.count_refused_keys(listener.refusals()),
                Maker::Waits(waiter) => shared.monitor.count_refused_keys(waiter.refusals()),
                _ => {}
            }
        }
        let serve = |(path, supply)| shared.clone().accept_links(path, Arc::clone(supply));
        let _tasks = paths.iter().enumerate().map(serve).collect();
        Self { paths, shared, callers: waiting.into(), _tasks }
    }

    pub fn addresses(&self) -> Vec<String> {
        self.paths.iter().map(|path| path.address()).collect()
    }

    pub fn monitor(&self) -> &Monitor {
        &self.shared.monitor
    }

    pub fn config(&self) -> Arc<ReceiverConfig> {
        self.shared.config.locked().clone()
    }

    pub fn reload(&self, config: ReceiverConfig) -> Result<(), NeedsRestart> {
        let old = self.config();
        let may_change = |pair: (&Inlet, &Inlet)| match pair {
            (Inlet::Listen(new), Inlet::Listen(old)) => new.address == old.address,
            (new, old) => new.relay().and(old.relay()).is_some(),
        };
        let mut pairs = config.paths.iter().zip(&old.paths);
        if config.params != old.params || pairs.any(|pair| !may_change(pair)) {
            return Err(NeedsRestart("the addresses to listen on, and `tolerate`,"));
        }
        for (index, (path, inlet)) in self.paths.iter().zip(&config.paths).enumerate() {
            match (&path.maker, inlet) {
                (Maker::Listens(listener), Inlet::Listen(spec)) => listener.update(spec),
                (Maker::Waits(waiter), Inlet::Wait(spec)) => waiter.update(spec),
                _ => {}
            }
            self.shared.monitor.set_address(index, path.address());
        }
        self.shared.monitor.list_senders(config.senders.iter().map(|it| &*it.name));
        *self.shared.config.locked() = Arc::new(config);
        self.shared.reloads.send_replace(());
        Ok(())
    }

    /// A channel that is marked as changed at each reload.
    pub fn reloads(&self) -> watch::Receiver<()> {
        self.shared.reloads.subscribe()
    }

    /// Cancel-safe.
    pub async fn accept(&self) -> Caller {
        self.callers.lock().await.recv().await.expect("the server holds the other end too")
    }

    /// Begins no more sessions. Running sessions can still replace their streams.
    pub fn close(&self) {
        self.shared.is_closed.store(true, Ordering::Relaxed);
    }

    /// Waits until T + 1 paths have carried hellos, good or bad.
    pub async fn first_call(&self) {
        self.shared.has_caller.cancelled().await;
    }

    /// Why the latest hello did not become an established session.
    pub fn last_trouble(&self) -> String {
        self.shared.acceptor.locked().last_trouble.clone()
    }
}

impl Shared {
    async fn accept_links(self: Arc<Self>, path: usize, supply: Arc<Supply>) {
        let (mut strays, mut links) = (HashMap::<PublicKey, Arc<Semaphore>>::new(), JoinSet::new());
        let serve = |link: Result<Arc<dyn Link>, LinkError>| {
            while links.try_join_next().is_some() {}
            strays.retain(|_, places| Arc::strong_count(places) > 1);
            match link {
                Ok(link) => {
                    if supply.mark_down(false) {
                        tracing::info!(
                            path = path + 1,
                            "path {} ({}) is up",
                            path + 1,
                            supply.address()
                        );
                    }
                    let places = strays
                        .entry(link.key())
                        .or_insert_with(|| Semaphore::new(MAX_STRAYS).into());
                    links.spawn(self.clone().accept_streams(path, link, places.clone()));
                }
                Err(error) => {
                    self.monitor.set_failing(path);
                    warn_down(path, &supply, &error);
                }
            }
        };
        supply.follow(serve).await;
        while links.join_next().await.is_some() {}
    }

    async fn accept_streams(
        self: Arc<Self>,
        path: usize,
        link: Arc<dyn Link>,
        strays: Arc<Semaphore>,
    ) {
        let _tracked = self.monitor.track(path, &link);
        while let Ok(stream) = link.accept().await {
            let Ok(place) = strays.clone().acquire_owned().await else { return };
            let (shared, link) = (self.clone(), link.clone());
            tokio::spawn(async move {
                if let Err(error) = shared.greet(path, link, stream).await {
                    tracing::debug!(
                        "path {}: a stream ended outside any session: {error}",
                        path + 1
                    );
                }
                drop(place);
            });
        }
    }

    async fn greet(
        self: Arc<Self>,
        path: usize,
        link: Arc<dyn Link>,
        mut stream: Stream,
    ) -> Result<(), LinkError> {
        let first = timeout(STRAY_TIMEOUT, stream.reader.read_frame(MAX_FIRST_FRAME)).await;
        let answer = match first.map_err(|_| LinkError::NoAnswer)?? {
            Some(Frame::Probe) => Frame::Probe,
            Some(Frame::Open { version, rejoin, hello })
                if rejoin || !self.is_closed.load(Ordering::Relaxed) =>
            {
                let opening = Opening { path, version, rejoin, hello };
                let Some((answer, answered)) = self.admit(opening, &link, stream).await else {
                    return Ok(());
                };
                stream = answered;
                answer
            }
            _ => return Ok(()),
        };
        let written = timeout(STRAY_TIMEOUT, stream.writer.write_frame(answer)).await;
        written.map_err(|_| LinkError::NoAnswer)?.map(drop)
    }

    /// Gives `stream` to its session, or holds it while the other paths' hellos may come. A ping or a
    /// refused stream is returned, with the frame that answers it.
    async fn admit(
        self: &Arc<Self>,
        opening: Opening,
        link: &Arc<dyn Link>,
        stream: Stream,
    ) -> Option<(Frame, Stream)> {
        let (path, hello) = (opening.path, opening.hello.clone());
        let (id, (held, released)) =
            (self.arrivals_so_far.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        let arrival = Arrival { id, stream, link: link.clone(), held: Some(held) };
        let config = self.config.locked().clone();
        let allowed = config.senders.iter().filter(|it| it.keys[path].contains(&link.key()));
        let secrets: Vec<_> = allowed
            .clone()
            .flat_map(|it| it.secrets.iter().map(move |secret| ((it.clone(), secret), secret)))
            .collect();
        let (admission, trouble) = {
            let (mut acceptor, now) = (self.acceptor.locked(), Instant::now());
            let admission = acceptor.on_open(opening, arrival, secrets, now);
            if acceptor.has_caller(now) {
                self.has_caller.cancel();
            }
            (admission, acceptor.last_trouble.clone())
        };
        match admission {
            Admission::Refused(refusal, arrival) => {
                // After a restart, every sender that was here asks to go on.
                if refusal != Refuse::Forgotten {
                    // Behind a relay that dials, several senders come under one key.
                    let sender = allowed.clone().next().filter(|_| allowed.count() == 1);
                    let why =
                        if refusal == Refuse::Secret { Refusal::Secret } else { Refusal::Version };
                    self.monitor.note_refusal(why, sender.map(|it| &*it.name));
                    self.refusals.locked().warn(format_args!("{trouble} (from {})", link.remote()));
                }
                return Some((Frame::Refuse(refusal), arrival.stream));
            }
            Admission::Answered(answer, arrival) => {
                return Some((Frame::Accept(answer), arrival.stream));
            }
            Admission::Joins(inbox, arrival) => inbox.put(path, arrival),
            Admission::Begins { session: inbox, who: (account, secret), responder, streams } => {
                streams.into_iter().for_each(|(path, arrival)| inbox.put(path, arrival));
                let entry = Entry(self.clone(), hello);
                let _ = self.callers.send(Caller {
                    config: config.clone(),
                    account,
                    secret: secret.clone(),
                    responder,
                    inbox,
                    entry,
                });
            }
            Admission::Held => {
                tokio::select! {
                    _ = released => return None,
                    _ = link.closed() => {}
                    () = sleep(STRAY_TIMEOUT) => {}
                }
                if self.acceptor.locked().withdraw(&hello, path, |arrival| arrival.id == id) {
                    self.refusals.locked().warn(trouble);
                }
            }
        }
        None
    }
}

impl Caller {
    pub fn terms(&self) -> Terms {
        self.responder.terms
    }

    /// Waits until a reload has taken the caller's secret away, and says so.
    pub fn revocation(&self) -> impl Future<Output = &'static str> + use<> {
        let (shared, secret) = (self.entry.0.clone(), self.secret.clone());
        async move {
            let is_gone = |(): &()| {
                !shared.config.locked().senders.iter().any(|it| it.secrets.contains(&secret))
            };
            let _ = shared.reloads.subscribe().wait_for(is_gone).await;
            REVOKED
        }
    }

    /// Why no application can serve this caller, if none can.
    pub fn objection(&self) -> Option<String> {
        let monitor = &self.entry.0.monitor;
        self.find_objection()
            .inspect(|_| monitor.note_refusal(Refusal::Terms, Some(&self.account.name)))
    }

    fn find_objection(&self) -> Option<String> {
        let (terms, params) = (self.terms(), self.config.params);
        if !terms.matches(params) {
            let (Terms { paths, tolerate, .. }, n, t) = (terms, params.paths(), params.tolerate());
            return Some(format!(
                "the sender has {paths} paths and tolerates {tolerate}, but the receiver has {n} \
                 and tolerates {t}; make them agree"
            ));
        }
        // At T = 0 bonding gives up no protection.
        if terms.is_bonded && params.tolerate() > 0 && !self.config.allow_bond {
            return Some(
                "this receiver does not allow --bond; to allow it, start it with --allow-bond"
                    .to_owned(),
            );
        }
        if terms.is_bonded && terms.mode == Mode::Pure {
            return Some("a bonded session needs fingerprints and audits".to_owned());
        }
        let is_refused = !terms.is_ciphered() && !self.config.allow_pure;
        is_refused.then(|| "this receiver has `allow_pure = false`; send without --pure".to_owned())
    }

    /// With a `window` of 0 the sender sends nothing, and can only be told why not.
    pub fn answer<A: Application>(
        self,
        timeout: Duration,
        window: u64,
        observer: Option<Observer>,
    ) -> Running<A> {
        let (params, now) = (self.config.params, Instant::now());
        let session = Session::accept(params, *self.responder, timeout, window, now);
        let (mut running, entry) = (Running::start(session, now, observer), Arc::new(self.entry));
        for path in 0..params.paths() {
            let (driver, inbox, entry) = (Arc::clone(&running), self.inbox.clone(), entry.clone());
            running.tasks.spawn(async move {
                let _entry = entry;
                inbox.keep_stream(path, &driver).await;
            });
        }
        running
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.0.acceptor.locked().remove(&self.1);
    }
}

impl Inbox {
    fn put(&self, path: usize, mut arrival: Arrival) {
        let (newest, has_come) = &self.0[path];
        drop(arrival.held.take());
        *newest.locked() = Some(arrival);
        has_come.notify_one();
    }

    async fn take(&self, path: usize) -> Arrival {
        let (newest, has_come) = &self.0[path];
        loop {
            if let Some(arrival) = newest.locked().take() {
                return arrival;
            }
            has_come.notified().await;
        }
    }

    /// Carries `path` on its newest stream. An older stream may be dead without knowing it yet.
    async fn keep_stream<A: Application>(&self, path: usize, driver: &Driver<A>) {
        let mut arrival = self.take(path).await;
        loop {
            tracing::debug!("path {} comes from {}", path + 1, arrival.link.remote());
            arrival = tokio::select! {
                error = driver.carry(path, &mut arrival.stream) => {
                    driver.stream_down(path, &arrival.link.remote(), &error);
                    drop(arrival);
                    self.take(path).await
                }
                newer = self.take(path) => newer,
            };
        }
    }
}
