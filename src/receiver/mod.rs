//! The service of `vpec receive`: it gives each session to the application that it asks for.

#[cfg(test)]
mod tests;

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use humantime::format_duration;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::{Permit, ReceiverConfig};
use crate::live;
use crate::runtime::{Caller, PathError, Server, sleep_while_running};
use crate::transfer::Report;
use crate::transfer::receive::{GRACE, Intake, ReceiveOptions, Transfers};
use crate::tunnel::{Exit, Request};
use crate::wire::handshake::Purpose;
use crate::wire::receipt::Receipt;

pub(crate) struct Receiver {
    pub server: Arc<Server>,
    pub intake: Arc<Intake>,
    transfers: Arc<Transfers>,
    exit: Arc<Exit>,
    /// For the senders that have no list of their own.
    permits: Arc<[Permit]>,
}

impl Receiver {
    pub fn bind(
        config: ReceiverConfig,
        options: ReceiveOptions,
        permits: &[Permit],
    ) -> Result<Self, PathError> {
        Ok(Self::new(Server::bind(config)?, options, permits))
    }

    pub fn new(server: Server, options: ReceiveOptions, permits: &[Permit]) -> Self {
        let (params, server) = (server.config().params, Arc::new(server));
        let transfers = Transfers::new(params, server.monitor().clone());
        let exit = Arc::new(Exit::new(server.clone(), options.timeout, Duration::ZERO));
        let intake = Arc::new(Intake::new(transfers.clone(), options));
        Self { server, intake, transfers, exit, permits: permits.into() }
    }

    /// Serves until `stop`, or with `once` until the first report. What is in flight at the end is
    /// left resumable, and is reported too.
    pub async fn run(&self, stop: &CancellationToken, mut on_report: impl FnMut(Report)) {
        let (sessions, stopping) = (TaskTracker::new(), CancellationToken::new());
        // Each session gives at most one report, and sessions are bounded.
        let (reporter, mut reports) = mpsc::unbounded_channel();
        let (once, mut no_transfer) =
            (self.intake.options.once, std::pin::pin!(self.no_transfer()));
        loop {
            tokio::select! {
                caller = self.server.accept() => {
                    sessions.spawn(self.serve(caller, stopping.clone(), reporter.clone()));
                    continue;
                }
                Some(report) = reports.recv() => on_report(report),
                report = &mut no_transfer, if once => on_report(report),
                () = stop.cancelled() => break,
            }
            if once {
                break;
            }
        }
        self.server.close();
        stopping.cancel();
        sessions.close();
        // Only a signal cuts short the wait for a sender to take its receipt.
        let mut cut_short = std::pin::pin!(async {
            stop.cancelled().await;
            sleep(GRACE * 2).await;
        });
        loop {
            tokio::select! {
                biased;
                Some(report) = reports.recv() => on_report(report),
                () = sessions.wait() => break,
                () = &mut cut_short => break,
            }
        }
        self.transfers.finish_hooks().await;
    }

    fn serve(
        &self,
        caller: Caller,
        stop: CancellationToken,
        reporter: mpsc::UnboundedSender<Report>,
    ) -> impl Future<Output = ()> + use<> {
        let (intake, exit, permits, server) =
            (self.intake.clone(), self.exit.clone(), self.permits.clone(), self.server.clone());
        async move {
            if caller.terms().purpose == Purpose::Files {
                return intake.take(caller, &stop, |report| drop(reporter.send(report))).await;
            }
            // A tunnel is no sign that a transfer is overdue.
            intake.has_begun.cancel();
            let connect = |request: Request| {
                let (exit, permits, server) = (exit.clone(), permits.clone(), server.clone());
                tokio::spawn(async move {
                    let Some(latency) = request.latency else {
                        return exit.connect(request, &permits).await;
                    };
                    let name = request.account.name.clone();
                    if let Some(why) = live::serve(request, latency, &server, &permits).await {
                        exit.warn(format_args!("datagrams from {name} are refused: {why}"));
                    }
                });
            };
            exit.serve(caller, &stop, connect).await;
        }
    }

    /// The failure to report when a sender has called and, a time-out later, nothing has begun.
    async fn no_transfer(&self) -> Report {
        let timeout = self.intake.options.timeout;
        self.server.first_call().await;
        if self.intake.has_begun.run_until_cancelled(sleep_while_running(timeout)).await.is_none() {
            pending::<()>().await;
        }
        let (timeout, trouble) = (format_duration(timeout), self.server.last_trouble());
        let why = format!("no transfer began within {timeout}: {trouble}");
        Report { receipt: Receipt::failed(&why), ..Report::default() }
    }
}
