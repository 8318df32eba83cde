//! The end that begins sessions. Its sessions share one link on each path.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::clock::sleep_while_running;
use super::driver::Driver;
use super::error::NeedsRestart;
use super::probe::{probe, warn_down, watch_path};
use super::running::Running;
use crate::code::{Params, PathSet};
use crate::config::SenderConfig;
use crate::link::{Backoff, DialSpec, Dialer, LinkError, Maker, Service, Supply, Usage};
use crate::service::Monitor;
use crate::session::{Application, Event, Session};
use crate::sync::Lock;
use crate::wire::Secret;
use crate::wire::handshake::{Spares, Terms};

/// A stream that lasts this long was good, so the next attempt need not wait.
const GOOD_STREAM: Duration = Duration::from_secs(1);

pub(crate) struct Client {
    pub params: Params,
    spares: Spares,
    secret: Mutex<Secret>,
    paths: Vec<Arc<Supply>>,
    pub monitor: Monitor,
}

impl Client {
    /// A client that dials its paths, once it is used. `role` is what the status calls the client.
    pub fn new(role: &str, SenderConfig { params, secret, paths }: SenderConfig) -> Arc<Self> {
        let dialling = |spec| Supply::dialling(Dialer::new(spec, Service::Transfer));
        let spares = spares_of(&paths);
        Arc::new(Self {
            spares,
            ..Self::over(role, params, secret, paths.into_iter().map(dialling).collect())
        })
    }

    pub fn over(role: &str, params: Params, secret: Secret, paths: Vec<Arc<Supply>>) -> Self {
        let monitor = Monitor::new(role, paths.iter().map(|it| it.address()), params.tolerate());
        Self { params, spares: Spares::default(), secret: Mutex::new(secret), paths, monitor }
    }

    /// Redials the paths whose settings have changed. Sessions go on over the others.
    pub fn reload(&self, config: SenderConfig) -> Result<(), NeedsRestart> {
        if config.params != self.params || spares_of(&config.paths) != self.spares {
            return Err(NeedsRestart("the number of paths, their `use` and `tolerate`"));
        }
        *self.secret.locked() = config.secret;
        for (path, spec) in config.paths.into_iter().enumerate() {
            self.monitor.set_address(path, spec.address.clone());
            if let Maker::Dials(dialer) = &self.paths[path].maker {
                dialer.update(spec);
            }
        }
        Ok(())
    }

    /// Keeps every path connected and watched, for as long as the returned tasks are held.
    pub fn watch_paths(&self) -> JoinSet<()> {
        let watch = |(path, supply): (usize, &Arc<Supply>)| {
            watch_path(path, supply.clone(), self.monitor.clone())
        };
        self.paths.iter().enumerate().map(watch).collect()
    }

    /// Counts each link's traffic, for as long as the returned tasks are held. A session tells of their trouble.
    pub fn count_traffic(&self) -> JoinSet<()> {
        let count = |(path, supply): (usize, &Arc<Supply>)| {
            let (supply, monitor, mut backoff) =
                (supply.clone(), self.monitor.clone(), Backoff::default());
            async move {
                loop {
                    if let Ok(link) = supply.connect().await {
                        let _tracked = monitor.track(path, &link);
                        tokio::select! {
                            _ = link.closed() => {}
                            () = supply.outranked(&link) => continue,
                        }
                    }
                    backoff.wait().await;
                }
            }
        };
        self.paths.iter().enumerate().map(count).collect()
    }

    /// Waits until `needed` paths have reached the receiver. Fails after `limit`, or once too many paths
    /// are refused, with the error of each path that has not reached it.
    pub async fn reach(
        &self,
        needed: usize,
        limit: Duration,
    ) -> Result<(), Vec<(usize, LinkError)>> {
        let (news, mut heard) = mpsc::channel(self.paths.len());
        let keep_trying = |(path, supply): (usize, &Arc<Supply>)| {
            let (supply, news, mut backoff) = (supply.clone(), news.clone(), Backoff::default());
            async move {
                while let Err(error) = async { probe(&*supply.connect().await?).await }.await {
                    let _ = news.send((path, Some(error))).await;
                    backoff.wait().await;
                }
                let _ = news.send((path, None)).await;
            }
        };
        let _trying: JoinSet<()> = self.paths.iter().enumerate().map(keep_trying).collect();
        let (mut errors, to_spare) =
            (vec![Some(LinkError::NoAnswer); self.paths.len()], self.paths.len() - needed);
        let mut deadline = std::pin::pin!(sleep_while_running(limit));
        while errors.iter().filter(|it| matches!(it, Some(LinkError::Refused(_)))).count()
            <= to_spare
        {
            tokio::select! {
                Some((path, error)) = heard.recv() => errors[path] = error,
                () = &mut deadline => break,
            }
            if errors.iter().flatten().count() <= to_spare {
                return Ok(());
            }
        }
        Err(errors
            .into_iter()
            .enumerate()
            .filter_map(|(path, error)| Some((path, error?)))
            .collect())
    }

    /// One exchange with the receiver on `path`, however long that takes.
    pub async fn probe(&self, path: usize) -> Result<(), LinkError> {
        probe(&*self.paths[path].connect().await?).await
    }

    /// Waits until each path has its first link, or has failed to get it.
    pub async fn connect_all(&self) {
        let connect = |supply: Arc<Supply>| async move { drop(supply.connect().await) };
        self.paths.iter().cloned().map(connect).collect::<JoinSet<()>>().join_all().await;
    }

    pub fn dial<A: Application>(&self, terms: Terms) -> Running<A> {
        let (terms, now) = (Terms { spares: self.spares, ..terms }, Instant::now());
        let session = Session::dial(self.params, &self.secret.locked(), terms, now);
        let mut running = Running::start(session, now, None);
        for (path, supply) in self.paths.iter().enumerate() {
            let driver = Arc::clone(&running);
            running.tasks.spawn(keep_stream(driver, path, supply.clone()));
        }
        running
    }

    /// Names the paths that a session had to do without. A short session ends before a dial has failed.
    pub fn warn_of_absent_paths<A: Application>(&self, driver: &Driver<A>) {
        for path in
            driver.look(Session::tally).late().iter().take_while(|&it| it < self.paths.len())
        {
            if !driver.look(|session| session.has_answered(path)) {
                warn_down(path, &self.paths[path], &LinkError::NoAnswer);
            }
        }
    }
}

fn spares_of(paths: &[DialSpec]) -> Spares {
    let with =
        |usage| (0..paths.len()).filter(|&path| paths[path].usage == usage).collect::<PathSet>().0;
    Spares { overflow: with(Usage::Overflow), backup: with(Usage::Backup) }
}

/// Gives a session a stream on one path, and a new stream whenever the last one fails.
async fn keep_stream<A: Application>(driver: Arc<Driver<A>>, path: usize, supply: Arc<Supply>) {
    let mut backoff = Backoff::default();
    while !driver.has(Event::Ended) {
        let started = Instant::now();
        let carrying = async {
            let error = loop {
                let link = supply.connect().await?;
                let mut stream = link.open().await?;
                tracing::debug!("path {} goes to {}", path + 1, link.remote());
                tokio::select! {
                    error = driver.carry(path, &mut stream) => break error,
                    // The stream may be in the middle of a frame.
                    () = supply.outranked(&link) => stream.writer.reset(),
                }
            };
            if started.elapsed() > GOOD_STREAM {
                backoff.reset();
            }
            Ok(error)
        };
        let (Ok(error) | Err(error)) = carrying.await;
        driver.stream_down(path, &supply.address(), &error);
        let is_needed = driver.look(|it| it.ending().is_none() && !it.has_answered(path));
        if is_needed && !matches!(error, LinkError::StreamEnded) {
            warn_down(path, &supply, &error);
        }
        backoff.wait().await;
    }
}
