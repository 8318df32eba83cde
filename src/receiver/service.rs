//! The service of `vpec receive`, which is also the receiving end of `cp` and of a drill.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use humantime::format_duration;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::intake::{GRACE, Intake, ReceiveOptions};
use super::reception::Reception;
use crate::config::{LocalPermit, Permit, ReceiverConfig};
use crate::live;
use crate::runtime::{PathError, Server, sleep_while_running};
use crate::transfer::Report;
use crate::tunnel::{Ask, Exit, Request};
use crate::wire::receipt::Receipt;

pub(crate) struct Receiver {
    pub server: Arc<Server>,
    pub intake: Arc<Intake>,
    reception: Reception,
    exit: Arc<Exit>,
    /// The permitted targets of senders that have no list of their own.
    permits: Arc<[Permit]>,
    /// Where such senders may have the receiver listen.
    pub places: Arc<[LocalPermit]>,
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
        let (reception, server) = (Reception::new(&server), Arc::new(server));
        let exit = Arc::new(Exit::new(server.clone(), options.timeout, Duration::ZERO));
        Self {
            server,
            intake: reception.intake(options).into(),
            reception,
            exit,
            permits: permits.into(),
            places: Arc::default(),
        }
    }

    /// Serves until `stop`, or with `once` until the first report. What is in flight at the end is
    /// left resumable, and is reported too.
    pub async fn run(&self, stop: &CancellationToken, mut on_report: impl FnMut(Report)) {
        let (Reception { sessions, stopping, .. }, once) =
            (&self.reception, self.intake.options.once);
        // Each session gives at most one report, and sessions are bounded.
        let (reporter, mut reports) = mpsc::unbounded_channel();
        let take_transfer = |caller| {
            let (intake, stop, reporter) =
                (self.intake.clone(), stopping.clone(), reporter.clone());
            sessions.spawn(async move {
                intake.take(caller, &stop, |it| drop(reporter.send(it))).await
            });
        };
        let (exit, permits, places) =
            (self.exit.clone(), self.permits.clone(), self.places.clone());
        let take_stream = move |request| {
            tokio::spawn(serve(request, exit.clone(), permits.clone(), places.clone()));
        };
        let mut serving = pin!(self.reception.run(&self.exit, take_transfer, take_stream));
        // Only a signal cuts short the wait for a sender to take its receipt.
        let mut cut_short = pin!(async {
            stop.cancelled().await;
            stopping.cancel();
            sleep(GRACE * 2).await;
        });
        let mut no_transfer = pin!(stopping.run_until_cancelled(self.no_transfer()));
        loop {
            tokio::select! {
                biased;
                Some(report) = reports.recv() => on_report(report),
                () = &mut cut_short => break,
                () = &mut serving => break,
                Some(report) = &mut no_transfer, if once && !stopping.is_cancelled() => on_report(report),
            }
            if once {
                stopping.cancel();
            }
        }
        while let Ok(report) = reports.try_recv() {
            on_report(report);
        }
        self.reception.finish_hooks().await;
    }

    /// The failure to report when a sender has called and, a time-out later, nothing has begun.
    async fn no_transfer(&self) -> Report {
        let timeout = self.intake.options.timeout;
        self.server.first_call().await;
        // A tunnel's or a drill's call is no sign that a transfer is overdue.
        let waiting =
            self.reception.has_other_caller.run_until_cancelled(sleep_while_running(timeout));
        if self.intake.has_begun.run_until_cancelled(waiting).await.flatten().is_none() {
            pending::<()>().await;
        }
        let (timeout, trouble) = (format_duration(timeout), self.server.last_trouble());
        let why = format!("no transfer began within {timeout}: {trouble}");
        Report { receipt: Receipt::failed(&why), ..Report::default() }
    }
}

/// Does what a tunnel's stream asks for.
async fn serve(
    request: Request,
    exit: Arc<Exit>,
    permits: Arc<[Permit]>,
    places: Arc<[LocalPermit]>,
) {
    match request.ask {
        Ask::Connect | Ask::ConnectAndConfirm if request.is_for_echo() => {
            drop(request.echo().await)
        }
        Ask::Datagrams(latency) if request.is_for_echo() => {
            live::echo(request, latency, &exit.server).await
        }
        Ask::Connect | Ask::ConnectAndConfirm => exit.connect(request, &permits).await,
        Ask::Listen => exit.listen(request, &places).await,
        Ask::Join(token) => exit.join(request, &token),
        Ask::Datagrams(latency) => {
            let name = request.account.name.clone();
            if let Some(why) = live::serve(request, latency, &exit.server, &permits).await {
                exit.warn(format_args!("datagrams from {name} are refused: {why}"));
            }
        }
    }
}
