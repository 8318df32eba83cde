//! `vpec cp`, and the command that it starts at the far end.

mod args;
mod places;
mod rules;

use clap::CommandFactory;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

pub(super) use self::args::Args;
use super::send::{advice_after_interrupt, remove_delivered, send_once};
use super::{Cli, Exit, Failure, Outcome, Output, progress, services, summary};
use crate::code::Params;
use crate::copy::{Job, Paths, meet_near_end};
use crate::files::OnChange;
use crate::files::source::{Ledger, notice_interrupts};
use crate::receiver::Receiver;
use crate::runtime::sleep_while_running;
use crate::transfer::Report;
use crate::transfer::receive::ReceiveOptions;
use crate::transfer::send::{SendOptions, Sender, Source};
use crate::wire::receipt::Receipt;

/// One end's part in a copy.
enum Part {
    Send(Source, SendOptions),
    Receive(ReceiveOptions),
}

pub(super) fn run(args: &Args, is_verbose: bool, output: &Output) -> Outcome {
    if args.short_help {
        return short_help(args);
    }
    let (job, route) = args.plan(is_verbose)?;
    let part = Part::new(&job, !job.is_pull, route.params, Some(summary::change_teller(*output)))?;
    let can_resume = !matches!(&part, Part::Send(source, _) if !source.can_resume());
    if !can_resume {
        notice_interrupts().map_err(Failure::failed)?;
    }
    let host = route.remote.as_ref().map_or("this host", |remote| &remote.host);
    services::block_on_paths(route.params, async {
        let stop = services::stop_signal()?;
        let met = stop.run_until_cancelled(route.meet_far_end(job.clone())).await;
        let (far, paths) = met.unwrap_or(Err("interrupted".to_owned())).map_err(Failure::failed)?;
        let (mut report, ledger) = part.play(paths, host, &stop).await;
        let was_interrupted = summary::was_interrupted(&report);
        let far_removes = job.is_pull && job.remove && report.receipt.failure.is_none();
        let far_is_done = stop.run_until_cancelled(far.finish(far_removes)).await == Some(true);
        if was_interrupted && !stop.is_cancelled() {
            report.receipt.failure = Some(format!("the connection to {host} has ended"));
        }
        let exit = summary::tell(&report, route.params, false, output);
        if was_interrupted {
            tracing::info!("{}", advice_after_interrupt(can_resume));
        }
        ledger.map(|ledger| remove_delivered(ledger, &report, job.options.omitted)).transpose()?;
        if far_removes && !far_is_done && exit == Exit::Complete {
            return Err(Failure::failed(format_args!(
                "all has arrived, but {host} may not have removed it all"
            )));
        }
        Ok(exit)
    })
}

/// The near end tells the user how the transfer went, so this one tells only of removing files.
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
        let part = Part::new(&job, job.is_pull, paths.params, None)?;
        let (report, ledger) = part.play(paths, "cp", &stop).await;
        ledger.map(|ledger| remove_delivered(ledger, &report, job.options.omitted)).transpose()?;
        Ok(Exit::Complete)
    })
}

fn short_help(args: &Args) -> Outcome {
    if !args.operands.is_empty() {
        return Err(Failure::usage(
            "vpec cp does not have rsync's -h; sizes are always shown with units, so leave it out",
        ));
    }
    let mut vpec = Cli::command();
    vpec.build();
    let _ = vpec.find_subcommand_mut("cp").map(clap::Command::print_help);
    Ok(Exit::Complete)
}

impl Part {
    fn new(
        job: &Job,
        sends: bool,
        params: Params,
        on_change: Option<OnChange>,
    ) -> Result<Self, Failure> {
        let part = match sends {
            true => {
                job.sending(params, on_change).map(|(source, options)| Self::Send(source, options))
            }
            false => job.receiving(on_change).map(Self::Receive),
        };
        part.map_err(Failure::usage)
    }

    /// There is a ledger if this end is to remove files. `other` is the other end's name.
    async fn play(
        self,
        mut paths: Paths,
        other: &str,
        stop: &CancellationToken,
    ) -> (Report, Option<Ledger>) {
        let (stop, gone) = (stop.child_token(), paths.other_end_gone());
        let stopper = stop.clone();
        let _watching =
            AbortOnDropHandle::new(tokio::spawn(async move { (gone.await, stopper.cancel()) }));
        match self {
            Self::Send(source, options) => {
                let sender = Sender::new(paths.client(options.bond), options);
                let _shown = progress::is_shown().then(|| sender.client.watch_paths());
                send_once(&sender, source, &stop).await
            }
            Self::Receive(options) => {
                let receiver = Receiver::new(paths.server(other), options, &[]);
                paths.serve(&receiver.server);
                (receive(&receiver, &stop).await, None)
            }
        }
    }
}

async fn receive(receiver: &Receiver, stop: &CancellationToken) -> Report {
    let (intake, mut last) = (&receiver.intake, None);
    let position = || {
        let (bytes, file) = intake.progress();
        progress::Position { bytes, total: None, file }
    };
    let never_begins = async {
        intake.has_begun.run_until_cancelled(sleep_while_running(intake.options.timeout)).await
    };
    let serving = receiver.run(stop, |report| last = Some(report));
    let why = tokio::select! {
        () = progress::follow(receiver.server.monitor(), position, serving) => "interrupted",
        Some(()) = never_begins => "the far end did not begin to send",
    };
    last.unwrap_or_else(|| Report { receipt: Receipt::failed(why), ..Report::default() })
}
