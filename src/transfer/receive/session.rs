//! One transfer at the receiver, from its hello to its receipt.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{Notify, SemaphorePermit};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::timeout;

use super::gate::Link;
use super::{Account, Context, Destination, Policy, output};
use crate::code::Params;
use crate::session::{self, Machine, max_window, name_paths};
use crate::sync::Lock;
use crate::transfer::Report;
use crate::transfer::driver::Driver;
use crate::wire::Capabilities;
use crate::wire::control::Receipt;
use crate::wire::frame::max_frame;
use crate::wire::handshake::{Mode, Responder, Terms};

/// All transfers together get this many full windows, and each at least `MIN_WINDOW` blocks.
const SHARED_WINDOWS: u64 = 3;
const MIN_WINDOW: u64 = 2;
/// How long a transfer waits for another's turn to end, and a stopped one for its writer.
pub(super) const GRACE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(50);

pub(super) struct Session {
    pub driver: Arc<Driver<session::Receiver>>,
    pub policy: Arc<Policy>,
    /// The sender's place in the policy.
    pub sender: usize,
    /// What both ends can do.
    pub capabilities: Capabilities,
    /// For each path, a new stream that is to replace the one in use.
    arrivals: Vec<(Mutex<Option<Link>>, Notify)>,
    /// It was stopped in favour of the same sender's next attempt, whose result is the one to
    /// report.
    superseded: AtomicBool,
}

impl Session {
    /// `others` is the number of transfers that are already running.
    pub fn start(
        context: Arc<Context>,
        policy: Arc<Policy>,
        (sender, responder): (usize, Responder),
        hello: Bytes,
        others: usize,
    ) -> Arc<Self> {
        let (params, now) = (context.params, Instant::now());
        let capabilities = responder.terms.shared();
        let objection = objection(&responder.terms, params, &policy);
        // With no window, a sender that is turned down sends none of its data.
        let window = if objection.is_some() { 0 } else { fair_window(params, others + 1) };
        let driver = Driver::new(session::Receiver::new(
            params,
            responder,
            context.options.timeout,
            window,
            now,
        ));
        let arrivals = (0..params.paths()).map(|_| Default::default()).collect();
        let session = Arc::new(Self {
            driver,
            policy,
            sender,
            capabilities,
            arrivals,
            superseded: AtomicBool::new(false),
        });
        let running = session.clone();
        context.sessions.clone().spawn(async move {
            running.run(&context, objection).await;
            context.gate.remove(&hello);
        });
        session
    }

    pub fn attach(&self, path: usize, link: Link) {
        let (arrival, arrived) = &self.arrivals[path];
        *arrival.locked() = Some(link);
        arrived.notify_one();
    }

    pub fn account(&self) -> &Account {
        &self.policy.senders[self.sender].0
    }

    /// Stops this sender's other transfers that have gone silent. They hold what this one needs,
    /// and most likely this one is the same command, run again.
    pub fn supersede_silent(&self, context: &Context) {
        for other in context
            .gate
            .sessions()
            .iter()
            .filter(|other| other.account().name == self.account().name)
        {
            let is_silent =
                |r: &mut session::Receiver| r.stopped().is_none() && r.has_gone_silent();
            if !std::ptr::eq(&**other, self) && other.driver.poll(is_silent) {
                other.superseded.store(true, Ordering::Relaxed);
                other.driver.update(|receiver, _| {
                    receiver.stop("the sender went silent, and has started again".to_owned())
                });
            }
        }
    }

    async fn run(self: &Arc<Self>, context: &Arc<Context>, objection: Option<String>) {
        let driver = &self.driver;
        let mut tasks = JoinSet::new();
        tasks.spawn(driver.clone().keep_time());
        tasks.spawn(decode(driver.clone(), context.clone()));
        for path in 0..context.params.paths() {
            tasks.spawn(self.clone().keep_link(path, max_frame(context.params)));
        }
        let heard = driver.until(|r| r.has_heard().then_some(true).or(r.stopped().map(|_| false)));
        if context.stopping.run_until_cancelled(heard).await != Some(true) {
            return;
        }
        context.gate.started.cancel();

        let mut active = context.monitor.transfer();
        let turn = self.take_turn(context).await;
        let receipt = match (objection, &turn) {
            (Some(why), _) => Receipt::failed(&why),
            (None, None) => {
                Receipt::failed("this receiver takes one transfer at a time, and is busy")
            }
            (None, Some(_)) => driver.observe(&mut active, self.store(context)).await,
        };
        let absent = driver.poll(|r| r.never_connected() & r.tally().late());
        if !absent.is_empty() {
            tracing::warn!(
                "{} never connected, so fewer faults were tolerated; `vpec ping` at the sender says why",
                name_paths(absent)
            );
        }
        active.done = receipt.is_whole();
        drop(active);
        driver.update(|receiver, now| receiver.finish(receipt.clone(), now));
        // With `once`, the one result is that of the transfer that had the turn and kept it.
        let is_result = turn.is_some() && !self.superseded.load(Ordering::Relaxed);
        if context.options.once && is_result {
            context.turns.close();
        }
        drop(turn);
        if is_result || !context.options.once {
            let _ = context
                .reports
                .send(Report {
                    sender: Some(self.account().name.clone()),
                    ..driver.report(receipt)
                })
                .await;
        }
        driver.until(|receiver| receiver.is_over().then_some(())).await;
    }

    async fn take_turn<'a>(&self, context: &'a Context) -> Option<SemaphorePermit<'a>> {
        let deadline = Instant::now() + GRACE + self.driver.poll(|receiver| receiver.spare_time());
        while Instant::now() < deadline {
            if let Ok(turn) = timeout(POLL, context.turns.acquire()).await {
                return turn.ok();
            }
            // What has gone down a pipe cannot be taken back, so only files can start again.
            if matches!(context.options.destination, Destination::Folder(_)) {
                self.supersede_silent(context);
            }
        }
        None
    }

    /// Writes the transfer out on a thread of its own, and returns once that is on disk.
    async fn store(self: &Arc<Self>, context: &Arc<Context>) -> Receipt {
        let (session, shared) = (self.clone(), context.clone());
        let mut writer = spawn_blocking(move || output::write(&session, &shared));
        let is_pipe = !matches!(context.options.destination, Destination::Folder(_));
        let mut stopped_at: Option<Instant> = None;
        loop {
            if let Ok(written) = timeout(POLL, &mut writer).await {
                return written.unwrap_or_else(|_| Receipt::failed("the writer failed"));
            }
            let window = fair_window(context.params, context.sessions.len());
            let stopped = self.driver.update(|receiver, _| {
                receiver.set_window(window);
                if context.stopping.is_cancelled() {
                    receiver.stop("interrupted".to_owned());
                }
                receiver.stopped().map(str::to_owned)
            });
            // A write to a pipe that no one reads never returns.
            if let Some(why) = stopped.filter(|_| {
                is_pipe && stopped_at.get_or_insert_with(Instant::now).elapsed() > GRACE
            }) {
                return Receipt::failed(&why);
            }
        }
    }

    /// Carries `path` on its newest stream. An old one may be dead without knowing it yet.
    async fn keep_link(self: Arc<Self>, path: usize, frame_limit: usize) {
        let (arrival, arrived) = &self.arrivals[path];
        loop {
            let Some(mut link) = arrival.locked().take() else {
                arrived.notified().await;
                continue;
            };
            let replaced = async {
                while arrival.locked().is_none() {
                    arrived.notified().await;
                }
            };
            tokio::select! {
                error = self.driver.carry(path, &mut link.stream, frame_limit) => {
                    let address = link.peer.connection.remote_address().to_string();
                    self.driver.link_down(path, &address, &error);
                }
                () = replaced => {}
            }
        }
    }
}

fn objection(terms: &Terms, params: Params, policy: &Policy) -> Option<String> {
    if !terms.matches(params) {
        let (Terms { paths, tolerate, .. }, n, t) = (terms, params.paths(), params.tolerate());
        return Some(format!(
            "the sender has {paths} paths and tolerates {tolerate}, but the receiver has {n} and \
             tolerates {t}; make them agree"
        ));
    }
    let lacking = terms.wishes().required - terms.shared();
    if !lacking.is_empty() {
        return Some(format!("this receiver is too old for {lacking}; upgrade vpec here"));
    }
    let refused = terms.mode != Mode::Default && !policy.allow_pure;
    refused.then(|| "this receiver has `allow_pure = false`; send without --pure".to_owned())
}

fn fair_window(params: Params, transfers: usize) -> u64 {
    (max_window(params) * SHARED_WINDOWS / transfers.max(1) as u64)
        .clamp(MIN_WINDOW, max_window(params))
}

/// Decodes blocks as they become ready, on as many cores as are free.
async fn decode(driver: Arc<Driver<session::Receiver>>, context: Arc<Context>) {
    loop {
        let job = driver.until(session::Receiver::poll_job).await;
        let Ok(core) = context.decoders.clone().acquire_owned().await else { return };
        let (driver, observer) = (driver.clone(), context.options.observer.clone());
        spawn_blocking(move || {
            let verdict = job.run(|seen| observer.into_iter().for_each(|observe| observe(seen)));
            drop(core);
            driver.update(|receiver, now| receiver.on_verdict(verdict, now));
        });
    }
}
