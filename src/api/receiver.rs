use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinHandle;
use tokio_util::sync::DropGuard;

use super::error::{Error, ErrorKind, judge};
use super::report::{Progress, Report, with_progress};
use crate::config::{self, ConfigError, ConfigFile, ReceiverConfig};
use crate::mux::Cause;
use crate::receiver::{Destination, Intake, ReceiveOptions, Reception};
use crate::runtime::{Caller, Server};
use crate::tunnel::{Ask, Exit, Request, Stream};

const TIMEOUT: Duration = Duration::from_secs(30);

/// The end that senders reach. Dropping it stops its transfers, and gives open streams 30 s to end.
pub struct Receiver {
    addresses: Vec<String>,
    /// The channel has no bound of its own: the limits on sessions and on their streams bound its length.
    incoming: Mutex<mpsc::UnboundedReceiver<Incoming>>,
    shared: Arc<Shared>,
    /// The task that owns the sockets.
    serving: JoinHandle<()>,
    _stop: DropGuard,
}

struct Shared {
    reception: Reception,
    runtime: Handle,
}

/// A stream or a transfer that a sender has begun. Dropping it resets the stream, or refuses the files.
#[derive(Debug)]
#[non_exhaustive]
pub enum Incoming {
    /// A stream from [`Sender::open`](super::Sender::open) or `vpec tunnel`.
    Stream(IncomingStream),
    /// Files from [`Sender::send_files`](super::Sender::send_files) or `vpec send`.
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
    /// Reads a receiver's configuration file, such as `vpec init` writes, and listens on its paths or
    /// dials their relays.
    pub async fn bind(config: impl AsRef<Path>) -> Result<Self, Error> {
        Self::start(config::receiver(config.as_ref()))
    }

    /// As [`Receiver::bind`], with the text of the file. With its keys inside, no file is read.
    pub async fn bind_toml(config: &str) -> Result<Self, Error> {
        Self::start(ConfigFile::in_memory(config).and_then(|it| config::read_receiver(&it)))
    }

    fn start(config: Result<ReceiverConfig, ConfigError>) -> Result<Self, Error> {
        let config = config.map_err(|it| Error::caused(ErrorKind::Invalid, it))?;
        let server = Server::bind(config).map_err(|it| Error::caused(ErrorKind::Bind, it))?;
        let (addresses, (found, incoming)) = (server.addresses(), mpsc::unbounded_channel());
        let reception = Reception::new(&server);
        let _stop = reception.stopping.clone().drop_guard();
        let shared = Arc::new(Shared { reception, runtime: Handle::current() });
        let serving = tokio::spawn(shared.clone().offer_callers(server, found));
        Ok(Self { addresses, incoming: incoming.into(), shared, serving, _stop })
    }

    /// Where each path listens, or the relay that it dials, as `[tcp://]HOST:PORT`.
    pub fn addresses(&self) -> &[String] {
        &self.addresses
    }

    /// Waits for the next stream or transfer from any sender in the configuration. If a sender has
    /// a `permit` list there, streams to other targets never get this far. Cancel-safe.
    pub async fn accept(&self) -> Result<Incoming, Error> {
        let next = self.incoming.lock().await.recv().await;
        next.ok_or_else(|| Error::new(ErrorKind::Stopped, "the receiver's runtime has shut down"))
    }

    /// Stops transfers, and gives open streams up to 30 s to end at both ends. Call this before the
    /// program exits, or the last bytes that were written may never leave.
    pub async fn close(self) {
        let Self { incoming, shared, serving, _stop, .. } = self;
        drop((incoming, _stop));
        let _ = serving.await;
        shared.reception.finish_hooks().await;
    }
}

impl Shared {
    async fn offer_callers(
        self: Arc<Self>,
        server: Server,
        found: mpsc::UnboundedSender<Incoming>,
    ) {
        let for_streams = found.clone();
        let offer_stream = move |request: Request| match request.permitted_target(&[]) {
            _ if matches!(request.ask, Ask::Listen | Ask::Join(_)) => {
                request.refuse(Cause::NotPermitted, "this receiver listens for no tunnel")
            }
            _ if matches!(request.ask, Ask::Datagrams(_)) => {
                request.refuse(Cause::NotPermitted, "this receiver takes no datagrams")
            }
            Err(why) if request.account.permit.is_some() => {
                request.refuse(Cause::NotPermitted, &why.to_string())
            }
            _ => drop(for_streams.send(Incoming::Stream(IncomingStream(request)))),
        };
        let offer_files = |caller: Caller| {
            let (sender, shared) = (caller.account.name.clone(), self.clone());
            let _ =
                found.send(Incoming::Files(IncomingFiles { sender, caller: Some(caller), shared }));
        };
        let exit = Arc::new(Exit::new(server.into(), TIMEOUT, TIMEOUT));
        self.reception.run(&exit, offer_files, offer_stream).await;
    }

    fn intake(&self, destination: Destination) -> Intake {
        self.reception.intake(ReceiveOptions::new(destination, TIMEOUT))
    }
}

impl IncomingStream {
    /// The sender's name in the configuration.
    pub fn sender(&self) -> &str {
        &self.0.account.name
    }

    /// The target that the sender asked for, with any control characters spelled out.
    pub fn target(&self) -> &str {
        &self.0.label
    }

    /// Takes the stream.
    pub fn accept(self) -> Stream {
        self.0.accept()
    }

    /// Refuses the stream. The sender's read fails with the text `why`.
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
            let taking =
                intake.take(caller, &self.shared.reception.stopping, |ended| report = Some(ended));
            let taking = self.shared.reception.sessions.track_future(taking);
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
            (self.shared.intake(Destination::Nowhere(why)), self.shared.reception.stopping.clone());
        let refusing = async move { intake.take(caller, &stop, drop).await };
        self.shared.reception.sessions.spawn_on(refusing, &self.shared.runtime);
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
