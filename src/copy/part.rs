//! One end's part in a copy, once the two have met.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::job::{BadJob, Job};
use super::paths::Paths;
use crate::files::OnChange;
use crate::receiver::{ReceiveOptions, Receiver};
use crate::runtime::sleep_while_running;
use crate::transfer::send::Sender;
use crate::transfer::{Description, Report, Source};
use crate::wire::plan::Cut;
use crate::wire::receipt::Receipt;

pub(crate) enum Part {
    Send(Source, Box<Description>, Option<OnChange>),
    Receive(ReceiveOptions),
}

/// A part that has its paths.
pub(crate) enum End {
    Sender(Arc<Sender>, Source),
    Receiver(Receiver),
}

impl Part {
    /// `on_change` is for the user's end.
    pub fn new(job: &Job, sends: bool, on_change: Option<OnChange>) -> Result<Self, BadJob> {
        Ok(match sends {
            true => Self::Send(job.source()?, job.description.clone().into(), on_change),
            false => Self::Receive(job.receiving(on_change)?),
        })
    }

    pub fn can_resume(&self) -> bool {
        !matches!(self, Self::Send(source, ..) if !source.can_resume())
    }

    /// `other` is what reports call the other end.
    pub fn over(self, paths: &Paths, other: &str) -> End {
        match self {
            Self::Send(source, description, on_change) => {
                let code = Cut::chosen_code(paths.params, None);
                let description = Description { is_direct: true, ..*description };
                End::Sender(Sender::new(paths.client(), code, description, on_change), source)
            }
            Self::Receive(options) => {
                End::Receiver(Receiver::new(paths.server(other), options, &[]))
            }
        }
    }
}

/// Takes the copy's one transfer. The sender is known to be there, so it must begin within the time-out.
pub(crate) async fn receive(receiver: &Receiver, stop: &CancellationToken) -> Report {
    let (intake, mut last) = (&receiver.intake, None);
    let overdue = sleep_while_running(intake.options.timeout);
    let why = tokio::select! {
        () = receiver.run(stop, |report| last = Some(report)) => "interrupted",
        Some(()) = intake.has_begun.run_until_cancelled(overdue) => "the far end did not begin to send",
    };
    last.unwrap_or_else(|| Report { receipt: Receipt::failed(why), ..Report::default() })
}
