//! Gives each session to the application that it asks for.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::drills;
use super::intake::{Intake, ReceiveOptions};
use super::transfers::Transfers;
use crate::runtime::{Caller, Server};
use crate::tunnel::{Exit, Request};
use crate::wire::handshake::Purpose;

pub(crate) struct Reception {
    transfers: Arc<Transfers>,
    /// Every session runs as one of these tasks.
    pub sessions: TaskTracker,
    /// Once this is cancelled no more sessions begin, and the running ones are told to end.
    pub stopping: CancellationToken,
    /// Cancelled once a tunnel or a drill has called.
    pub has_other_caller: CancellationToken,
}

impl Reception {
    pub fn new(server: &Server) -> Self {
        Self {
            transfers: Transfers::new(server.config().params, server.monitor().clone()),
            sessions: TaskTracker::new(),
            stopping: CancellationToken::new(),
            has_other_caller: CancellationToken::new(),
        }
    }

    pub fn intake(&self, options: ReceiveOptions) -> Intake {
        Intake::new(self.transfers.clone(), options)
    }

    /// Hands on each transfer, and each stream of each tunnel. Returns once the reception is stopping and
    /// all its sessions have ended.
    pub async fn run(
        &self,
        exit: &Arc<Exit>,
        mut take_transfer: impl FnMut(Caller),
        take_stream: impl FnMut(Request) + Clone + Send + 'static,
    ) {
        while let Some(caller) = self.stopping.run_until_cancelled(exit.server.accept()).await {
            match caller.terms().purpose {
                Purpose::Files => take_transfer(caller),
                Purpose::Ping => unreachable!("the acceptor answers pings itself"),
                Purpose::Drill => {
                    self.has_other_caller.cancel();
                    let (transfers, stop) = (self.transfers.clone(), self.stopping.clone());
                    self.sessions.spawn(drills::take(caller, transfers, exit.timeout, stop));
                }
                Purpose::Tunnel => {
                    self.has_other_caller.cancel();
                    let (exit, stop, take) =
                        (exit.clone(), self.stopping.clone(), take_stream.clone());
                    self.sessions.spawn(async move { exit.serve(caller, &stop, take).await });
                }
            }
        }
        exit.server.close();
        self.sessions.close();
        self.sessions.wait().await;
    }

    /// Waits for the `on_complete` commands that are queued.
    pub async fn finish_hooks(&self) {
        self.transfers.hooks.finish().await;
    }
}
