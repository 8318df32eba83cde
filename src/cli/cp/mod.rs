//! `vpec cp`, and the command that it starts at the far end.

mod args;
mod kept;
mod places;
mod rules;

use clap::CommandFactory;
use tokio_util::sync::CancellationToken;

pub(super) use self::args::Args;
use super::send::{advice_after_interrupt, send_once};
use super::{Cli, Exit, Failure, Outcome, Output, progress, services, summary};
use crate::copy::{self, End, Part, Paths, meet_near_end};
use crate::sys::notice_interrupts;
use crate::transfer::Report;
use crate::transfer::send::Removal;

pub(super) fn run(args: &Args, is_verbose: bool, output: &Output) -> Outcome {
    if args.operands.is_empty() {
        return short_help();
    }
    let (job, route) = args.plan(is_verbose)?;
    let part = Part::new(&job, !job.is_pull, Some(summary::change_teller(*output)))
        .map_err(Failure::usage)?;
    let can_resume = part.can_resume();
    if !can_resume {
        notice_interrupts().map_err(Failure::failed)?;
    }
    let host = route.remote.as_ref().map_or("this host", |remote| &remote.host);
    services::block_on_paths(route.params, async {
        let stop = services::stop_signal()?;
        let met = stop.run_until_cancelled(route.meet_far_end(job.clone())).await;
        let (far, paths) =
            met.ok_or_else(|| Failure::failed("interrupted"))?.map_err(Failure::failed)?;
        let (mut report, removal) = play(part, paths, host, &stop).await;
        let was_interrupted = summary::was_interrupted(&report);
        let far_removes =
            job.is_pull && job.description.files.remove && report.receipt.failure.is_none();
        let far_is_done = stop.run_until_cancelled(far.finish(far_removes)).await == Some(true);
        if was_interrupted && !stop.is_cancelled() {
            report.receipt.failure = Some(format!("the connection to {host} has ended"));
        }
        let exit = summary::tell(&report, route.params, false, output);
        if was_interrupted {
            tracing::info!("{}", advice_after_interrupt(can_resume));
        }
        removal.map_or(Ok(()), |it| it.carry_out(&report))?;
        if far_removes && !far_is_done && exit == Exit::Complete {
            return Err(Failure::failed(format_args!(
                "all has arrived, but {host} may not have removed it all"
            )));
        }
        Ok(exit)
    })
}

/// Runs the far end. The near end tells the user how the transfer went, so the far end tells only
/// of removing files.
pub(super) fn serve() -> Outcome {
    services::block_on(async {
        let stop = services::stop_signal()?;
        let (job, paths) = match stop.run_until_cancelled(meet_near_end()).await {
            Some(Ok(met)) => met,
            None => return Ok(Exit::Failed),
            Some(Err(error)) => {
                return Err(Failure::failed(format_args!("no request of `vpec cp` came: {error}")));
            }
        };
        let part = Part::new(&job, job.is_pull, None).map_err(Failure::usage)?;
        let (report, removal) = play(part, paths, "cp", &stop).await;
        removal.map_or(Ok(()), |it| it.carry_out(&report))?;
        Ok(Exit::Complete)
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
    stop: &CancellationToken,
) -> (Report, Option<Removal>) {
    let stop = stop.child_token();
    let playing = async {
        match part.over(&paths, other) {
            End::Sender(sender, source) => {
                let _shown = progress::is_shown().then(|| sender.client.watch_paths());
                send_once(&sender, source, &stop).await
            }
            End::Receiver(receiver) => {
                let position = || {
                    let (bytes, file) = receiver.intake.progress();
                    progress::Position { bytes, total: None, file }
                };
                let receiving = copy::receive(&receiver, &stop);
                (progress::follow(receiver.server.monitor(), position, receiving).await, None)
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

pub(super) fn carry_login(detour: &crate::copy::Detour) -> Outcome {
    services::block_on(async {
        detour.carry().await.map(|()| Exit::Complete).map_err(Failure::failed)
    })
}
