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
use super::send::{advice_after_interrupt, send_once};
use super::{Cli, Exit, Failure, Outcome, Output, progress, services, summary};
use crate::copy::{self, End, Job, Part, Paths, Route};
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

pub(super) fn run(args: &Args, manner: Manner, output: &Output) -> Outcome {
    let prepare = || {
        let wishes = args.report.wishes(manner, args.switches.has("dry-run"));
        let (job, route) = args.plan(wishes.telling())?;
        let reporter = Reporter::new(wishes, (&job, &route), *output)?;
        let teller = reporter.clone();
        let part =
            Part::new(&job, !job.is_pull, Some(Arc::new(move |change| teller.tell(&change))));
        Ok((job, route, reporter, part.map_err(Failure::usage)?))
    };
    if args.operands.is_empty() && args.report.human_readable > 0 {
        return short_help();
    }
    let (job, route, reporter, part) =
        prepare().map_err(|it| manner.fail(it, rsync_codes::USAGE))?;
    if !part.can_resume() {
        notice_interrupts().map_err(Failure::failed)?;
    }
    services::block_on_paths(route.params, copy((&job, &route), part, &reporter, manner, output))
}

async fn copy(
    (job, route): (&Job, &Route),
    part: Part,
    reporter: &Reporter,
    manner: Manner,
    output: &Output,
) -> Outcome {
    let (host, can_resume) =
        (route.remote.as_ref().map_or("this host", |remote| &remote.host), part.can_resume());
    let stop = services::stop_signal()?;
    let (far, paths) = match stop.run_until_cancelled(route.meet_far_end(job.clone())).await {
        Some(met) => met
            .map_err(|error| manner.fail(Failure::failed(&error), rsync_codes::of_start(&error)))?,
        None => return Err(manner.fail(Failure::failed("interrupted"), rsync_codes::SIGNAL)),
    };
    let meter = reporter.meter();
    let (mut report, removal, traffic) =
        play(part, paths, host, meter.as_ref().map(|it| it as Meter<'_>), &stop).await;
    let was_interrupted = summary::was_interrupted(&report);
    let far_removes =
        job.is_pull && job.description.files.remove && report.receipt.failure.is_none();
    let far_is_done = stop.run_until_cancelled(far.finish(far_removes)).await == Some(true);
    let has_lost_far_end = was_interrupted && !stop.is_cancelled();
    if has_lost_far_end {
        report.receipt.failure = Some(format!("the connection to {host} has ended"));
    }
    reporter.finish(&report, traffic);
    let exit = summary::tell(&report, route.params, false, output);
    if was_interrupted {
        tracing::info!("{}", advice_after_interrupt(can_resume && !job.writes_stream()));
    }
    let partial = |failure| manner.fail(failure, rsync_codes::PARTIAL);
    removal.map_or(Ok(()), |it| it.carry_out(&report)).map_err(|it| partial(it.into()))?;
    if far_removes && !far_is_done && exit == Exit::Complete {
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
