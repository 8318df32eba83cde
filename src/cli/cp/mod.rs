//! `vpec cp`, and the command that it starts at the far end.

mod args;
mod foreign;
#[cfg(test)]
mod manual;
mod places;
mod plan;
mod report;
pub(super) mod rsync_codes;
mod rules;
mod server;
mod switches;
mod values;

use std::sync::Arc;

use clap::CommandFactory;
use tokio_util::sync::CancellationToken;

pub(super) use self::args::Args;
use self::report::{Reporter, Traffic};
pub(super) use self::server::{ServerArgs, serve};
use super::progress::Meter;
use super::send::{advice_after_interrupt, follow_source, send_once};
use super::{Cli, Exit, Failure, Outcome, Output, progress, services, summary};
use crate::code::Params;
use crate::copy::{self, End, Job, LocalCopy, Part, Paths, Route};
use crate::service::Monitor;
use crate::sys::notice_interrupts;
use crate::transfer::Report;
use crate::transfer::send::Removal;

/// How the command was called.
#[derive(Clone, Copy)]
pub(super) struct Manner {
    /// By a name that ends in `rsync`. It then has rsync's exit codes, and is as silent as rsync.
    pub is_rsync: bool,
    pub verbosity: u8,
    pub is_quiet: bool,
}

impl Manner {
    fn fail(self, failure: Failure, rsync_code: u8) -> Failure {
        if self.is_rsync { failure.with_exit(Exit::Rsync(rsync_code)) } else { failure }
    }
}

/// A copy that is ready to start.
enum Copying {
    Here(Box<LocalCopy>),
    Far(Box<(Route, Job, Part)>),
}

/// How a copy has ended.
struct Ending {
    report: Report,
    removal: Option<Removal>,
    traffic: Traffic,
    /// The connection ended before the transfer did.
    has_lost_far_end: bool,
    /// A host that was to remove its sources, and is not known to have finished.
    unfinished_host: Option<String>,
}

pub(super) fn run(args: &Args, manner: Manner, output: &Output) -> Outcome {
    if args.operands.is_empty() && args.report.human_readable > 0 {
        return short_help();
    }
    let prepare = || {
        let wishes = args.report.wishes(manner, args.switches.has("dry-run"));
        let (job, route) = args.plan(wishes.telling())?;
        let reporter = Reporter::new(wishes, (&job, route.as_ref()), *output)?;
        let (teller, writes_stream) = (reporter.clone(), job.writes_stream());
        let on_change = Arc::new(move |change| teller.tell(&change));
        let copying = match route {
            None => LocalCopy::new(job, on_change).map(|it| Copying::Here(it.into())),
            Some(route) => Part::new(&job, !job.is_pull, Some(on_change))
                .map(|part| Copying::Far((route, job, part).into())),
        };
        Ok((copying.map_err(Failure::usage)?, reporter, writes_stream))
    };
    let (copying, reporter, writes_stream) =
        prepare().map_err(|it| manner.fail(it, rsync_codes::USAGE))?;
    let (params, can_read_again) = match &copying {
        Copying::Here(copy) => (Params::new(1, 0)?, copy.source.can_resume()),
        Copying::Far(far) => (far.0.params, far.2.can_resume()),
    };
    if !can_read_again {
        notice_interrupts().map_err(Failure::failed)?;
    }
    services::block_on_paths(params, async {
        let (stop, meter) = (services::stop_signal()?, reporter.meter());
        let meter = meter.as_ref().map(|it| it as Meter<'_>);
        let ending = match copying {
            Copying::Here(copy) => copy_here(*copy, meter, &stop).await,
            Copying::Far(far) => copy_far(*far, meter, manner, &stop).await?,
        };
        reporter.finish(&ending.report, ending.traffic);
        let exit = summary::tell(&ending.report, params, false, output);
        if ending.has_lost_far_end || summary::was_interrupted(&ending.report) {
            tracing::info!("{}", advice_after_interrupt(can_read_again && !writes_stream));
        }
        conclude(ending, exit, manner)
    })
}

async fn copy_here(copy: LocalCopy, meter: Option<Meter<'_>>, stop: &CancellationToken) -> Ending {
    let (source, no_paths) = (copy.source.clone(), Monitor::new("cp", [], 0));
    let (report, removal) =
        follow_source(&source, &no_paths, meter, |progress| copy.run(progress, stop)).await;
    let traffic = Traffic { sent: report.wire_bytes, received: 0 };
    Ending { report, removal, traffic, has_lost_far_end: false, unfinished_host: None }
}

async fn copy_far(
    (route, job, part): (Route, Job, Part),
    meter: Option<Meter<'_>>,
    manner: Manner,
    stop: &CancellationToken,
) -> Result<Ending, Failure> {
    let (host, far_removes) = (&route.remote.host, job.is_pull && job.description.files.remove);
    let (far, paths) = match stop.run_until_cancelled(route.meet_far_end(job)).await {
        Some(met) => met
            .map_err(|error| manner.fail(Failure::failed(&error), rsync_codes::of_start(&error)))?,
        None => return Err(manner.fail(Failure::failed("interrupted"), rsync_codes::SIGNAL)),
    };
    let (mut report, removal, traffic) = play(part, paths, host, meter, stop).await;
    let far_removes = far_removes && report.receipt.failure.is_none();
    let far_is_done = stop.run_until_cancelled(far.finish(far_removes)).await == Some(true);
    let has_lost_far_end = summary::was_interrupted(&report) && !stop.is_cancelled();
    if has_lost_far_end {
        report.receipt.failure = Some(format!("the connection to {host} has ended"));
    }
    let unfinished_host = (far_removes && !far_is_done).then(|| host.clone());
    Ok(Ending { report, removal, traffic, has_lost_far_end, unfinished_host })
}

/// Removes the sources, if that was asked, and chooses the exit code.
fn conclude(ending: Ending, exit: Exit, manner: Manner) -> Outcome {
    let Ending { report, removal, has_lost_far_end, unfinished_host, .. } = ending;
    let partial = |failure| manner.fail(failure, rsync_codes::PARTIAL);
    removal.map_or(Ok(()), |it| it.carry_out(&report)).map_err(|it| partial(it.into()))?;
    if let Some(host) = unfinished_host.filter(|_| exit == Exit::Complete) {
        return Err(partial(Failure::failed(format_args!(
            "all has arrived, but {host} may not have removed it all"
        ))));
    }
    Ok(if manner.is_rsync && exit != Exit::Complete {
        Exit::Rsync(rsync_codes::of_report(&report, has_lost_far_end))
    } else {
        exit
    })
}

fn short_help() -> Outcome {
    let mut vpec = Cli::command();
    vpec.build();
    let _ = vpec.find_subcommand_mut("cp").map(clap::Command::print_help);
    Ok(Exit::Complete)
}

/// Plays this end's part, and shows its progress. `other` is the other end's name.
async fn play(
    part: Part,
    paths: Paths,
    other: &str,
    meter: Option<Meter<'_>>,
    stop: &CancellationToken,
) -> (Report, Option<Removal>, Traffic) {
    let stop = stop.child_token();
    let playing = async {
        match part.over(&paths, other) {
            End::Sender(sender, source) => {
                let _counted = sender.client.count_traffic();
                let (report, removal) = send_once(&sender, source, meter, &stop).await;
                (report, removal, traffic(&sender.client.monitor))
            }
            End::Receiver(receiver) => {
                let position = || {
                    let (bytes, file) = receiver.intake.progress();
                    progress::Position { bytes, total: None, file }
                };
                let receiving = copy::receive(&receiver, &stop);
                let report =
                    progress::follow(receiver.server.monitor(), meter, position, receiving).await;
                (report, None, traffic(receiver.server.monitor()))
            }
        }
    };
    let watching = async {
        paths.other_end_gone().await;
        stop.cancel();
        std::future::pending().await
    };
    tokio::select! { ended = playing => ended, never = watching => never }
}

fn traffic(monitor: &Monitor) -> Traffic {
    let paths = monitor.snapshot().paths;
    Traffic {
        sent: paths.iter().map(|it| it.sent_bytes).sum(),
        received: paths.iter().map(|it| it.received_bytes).sum(),
    }
}

pub(super) fn carry_login(detour: &crate::copy::Detour) -> Outcome {
    services::block_on(async {
        detour.carry().await.map(|()| Exit::Complete).map_err(Failure::failed)
    })
}
