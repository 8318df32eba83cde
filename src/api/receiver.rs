use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{Mutex, mpsc};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use super::error::{Error, ErrorKind, judge};
use super::report::{Progress, Report, with_progress};
use crate::config;
use crate::mux::Cause;
use crate::runtime::{Caller, Server};
use crate::transfer::receive::{Destination, Intake, ReceiveOptions, Transfers};
use crate::tunnel::{Exit, Request, Stream};
use crate::wire::handshake::Purpose;

const TIMEOUT: Duration = Duration::from_secs(30);

/// The end that listens. Dropping it stops its transfers, and gives open streams 30 s to end.
pub struct Receiver {
    addresses: Vec<String>,
    /// The limits on sessions and on their streams bound it.
    incoming: Mutex<mpsc::UnboundedReceiver<Incoming>>,
    shared: Arc<Shared>,
    _stop: DropGuard,
}

struct Shared {
    transfers: Arc<Transfers>,
    tasks: TaskTracker,
    runtime: Handle,
    stop: CancellationToken,
}

/// What a sender has begun. Dropping it refuses files, and resets a stream.
#[derive(Debug)]
#[non_exhaustive]
pub enum Incoming {
    /// From [`Sender::open`](super::Sender::open) or `vpec tunnel`.
    Stream(IncomingStream),
    /// From [`Sender::send_files`](super::Sender::send_files) or `vpec send`.
    Files(IncomingFiles),
}

/// A stream that waits to be accepted.
pub struct IncomingStream(Request);

/// A transfer that waits for a folder. The sender's time-out is running meanwhile.
pub struct IncomingFiles {
    sender: String,
    caller: Option<Caller>,
    shared: Arc<Shared>,
}

impl Receiver {
    /// Reads a receiver's configuration file, such as `vpec init` writes, and listens on its paths.
    pub async fn bind(config: impl AsRef<Path>) -> Result<Self, Error> {
        let config =
            config::receiver(config.as_ref()).map_err(|it| Error::new(ErrorKind::Invalid, it))?;
        let params = config.params;
        let server = Arc::new(Server::bind(config).map_err(|it| Error::new(ErrorKind::Bind, it))?);
        let shared = Arc::new(Shared {
            transfers: Transfers::new(params, server.monitor().clone()),
            tasks: TaskTracker::new(),
            runtime: Handle::current(),
            stop: CancellationToken::new(),
        });
        let (addresses, (found, incoming)) = (server.addresses(), mpsc::unbounded_channel());
        tokio::spawn(shared.clone().sort_callers(server, found));
        let _stop = shared.stop.clone().drop_guard();
        Ok(Self { addresses, incoming: incoming.into(), shared, _stop })
    }

    /// Where each path listens, as `[tcp://]HOST:PORT`.
    pub fn addresses(&self) -> &[String] {
        &self.addresses
    }

    /// Waits for the next stream or transfer from any sender in the configuration. If a sender has
    /// a `permit` list there, streams to other targets never get this far. Cancel-safe.
    pub async fn accept(&self) -> Result<Incoming, Error> {
        let next = self.incoming.lock().await.recv().await;
        next.ok_or_else(|| Error::new(ErrorKind::Stopped, "the receiver's runtime has shut down"))
    }

    /// Stops transfers, and gives open streams up to 30 s to end at both ends. Call it before the
    /// program exits, or the last bytes that were written may never leave.
    pub async fn close(self) {
        let shared = self.shared.clone();
        drop(self);
        shared.tasks.close();
        shared.tasks.wait().await;
        shared.transfers.finish_hooks().await;
    }
}

impl Shared {
    async fn sort_callers(
        self: Arc<Self>,
        server: Arc<Server>,
        found: mpsc::UnboundedSender<Incoming>,
    ) {
        let exit = Arc::new(Exit::new(server.clone(), TIMEOUT, TIMEOUT));
        while let Some(caller) = self.stop.run_until_cancelled(server.accept()).await {
            if caller.terms().purpose == Purpose::Files {
                let (sender, shared) = (caller.account.name.clone(), self.clone());
                let _ = found.send(Incoming::Files(IncomingFiles {
                    sender,
                    caller: Some(caller),
                    shared,
                }));
                continue;
            }
            let (exit, stop, found) = (exit.clone(), self.stop.clone(), found.clone());
            let offer = move |request: Request| match request.permitted_target(&[]) {
                _ if request.latency.is_some() => {
                    request.refuse(Cause::NotPermitted, "this receiver takes no datagrams")
                }
                Err(why) if request.account.permit.is_some() => {
                    request.refuse(Cause::NotPermitted, &why)
                }
                _ => drop(found.send(Incoming::Stream(IncomingStream(request)))),
            };
            self.tasks.spawn(async move { exit.serve(caller, &stop, offer).await });
        }
        // The links must outlive the sessions, which still have their last words to say.
        server.close();
        self.tasks.close();
        self.tasks.wait().await;
    }

    fn intake(&self, destination: Destination) -> Intake {
        Intake::new(self.transfers.clone(), ReceiveOptions::new(destination, TIMEOUT))
    }
}

impl IncomingStream {
    /// The sender's name in the configuration.
    pub fn sender(&self) -> &str {
        &self.0.account.name
    }

    /// What the sender asked for, with any control characters spelled out.
    pub fn target(&self) -> &str {
        &self.0.label
    }

    /// Takes the stream.
    pub fn accept(self) -> Stream {
        self.0.accept()
    }

    /// Turns it down. The sender's read fails with this text.
    pub fn refuse(self, why: &str) {
        self.0.refuse(Cause::NotPermitted, why);
    }
}

impl IncomingFiles {
    /// The sender's name in the configuration.
    pub fn sender(&self) -> &str {
        &self.sender
    }

    /// Writes the files under `folder`, as `vpec receive --out` does. `Ok` means that all of them are
    /// whole and on disk.
    ///
    /// Dropping the future stops the transfer, and leaves it resumable.
    pub async fn save_in(
        mut self,
        folder: impl Into<PathBuf>,
        on_progress: impl FnMut(Progress),
    ) -> Result<Report, Error> {
        let (intake, mut report) = (self.shared.intake(Destination::Folder(folder.into())), None);
        if let Some(caller) = self.caller.take() {
            let taking = intake.take(caller, &self.shared.stop, |ended| report = Some(ended));
            let taking = self.shared.tasks.track_future(taking);
            with_progress(taking, || intake.progress(), on_progress).await;
        }
        judge(&report.ok_or_else(|| Error::new(ErrorKind::TimedOut, "the sender did not go on"))?)
    }
}

impl Drop for IncomingFiles {
    fn drop(&mut self) {
        let Some(caller) = self.caller.take() else { return };
        let why = "the program there did not take the files".to_owned();
        let (intake, stop) =
            (self.shared.intake(Destination::Nowhere(why)), self.shared.stop.clone());
        let refusing = async move { intake.take(caller, &stop, drop).await };
        self.shared.tasks.spawn_on(refusing, &self.shared.runtime);
    }
}

impl fmt::Debug for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver").field("addresses", &self.addresses).finish_non_exhaustive()
    }
}

impl fmt::Debug for IncomingStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("IncomingStream");
        fields
            .field("sender", &self.sender())
            .field("target", &self.target())
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for IncomingFiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IncomingFiles").field("sender", &self.sender).finish_non_exhaustive()
    }
}
