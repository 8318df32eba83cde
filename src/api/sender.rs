use std::fmt;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::error::{Error, ErrorKind, from_tunnel, judge};
use super::report::{Progress, Report, with_progress};
use crate::config::values::{MAX_TIMEOUT, MIN_TIMEOUT};
use crate::config::{self, ConfigError, ConfigFile, SenderConfig};
use crate::files::Filter;
use crate::files::source::{self, Roots};
use crate::link::LinkError;
use crate::runtime::Client;
use crate::transfer::{Description, Source, send};
use crate::tunnel::{Entrance, Stream};
use crate::wire::handshake::Mode;
use crate::wire::handshake::Terms;
use crate::wire::plan::Cut;

/// The end that dials. It sends files and opens streams, any number at once, over one link on
/// each path. Dropping it resets its streams.
pub struct Sender {
    entrance: Entrance,
    files: Arc<send::Sender>,
    timeout: Duration,
}

/// The settings of a [`Sender`]. Start from the default, and change fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SendOptions {
    /// How long the sender waits while too few paths work. The default is 30 s. A time under 100 ms
    /// counts as that, and one over a year as a year.
    pub timeout: Duration,
    /// The most bytes of files to send each second. The default is no limit.
    pub rate_limit: Option<NonZeroU64>,
    /// Whether files use the polytope code alone, with no cipher and no fingerprint. The default
    /// is false.
    pub pure: bool,
    /// Whether a file's block that has erasures is sent again. The default is true.
    pub repair: bool,
    /// Whether the paths' rates are added together, as with `--bond`. The receiver's configuration must
    /// have `allow_bond = true`. The default is false. Paths that tolerate no liar are always bonded.
    pub bond: bool,
}

impl Default for SendOptions {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(30),
            rate_limit: None,
            pure: false,
            repair: true,
            bond: false,
        }
    }
}

impl Sender {
    /// Reads a sender's configuration file, such as `vpec init` writes, and waits until enough paths
    /// reach the receiver.
    pub async fn connect(config: impl AsRef<Path>) -> Result<Self, Error> {
        Self::connect_with(config, SendOptions::default()).await
    }

    /// As [`Sender::connect`], with other settings.
    pub async fn connect_with(
        config: impl AsRef<Path>,
        options: SendOptions,
    ) -> Result<Self, Error> {
        Self::start(config::sender(config.as_ref()), options).await
    }

    /// As [`Sender::connect_with`], with the text of the file. With its keys inside, no file is read.
    pub async fn connect_toml(config: &str, options: SendOptions) -> Result<Self, Error> {
        let config = ConfigFile::in_memory(config).and_then(|it| config::read_sender(&it));
        Self::start(config, options).await
    }

    async fn start(
        config: Result<SenderConfig, ConfigError>,
        options: SendOptions,
    ) -> Result<Self, Error> {
        let config = config.map_err(|it| Error::caused(ErrorKind::Invalid, it))?;
        let timeout = options.timeout.clamp(MIN_TIMEOUT, MAX_TIMEOUT);
        let client = Client::new("sender", config);
        let terms = Terms::tunnel(client.params, timeout, options.bond);
        let needed = Terms::paths_needed(client.params, terms.is_bonded);
        client.reach(needed, timeout).await.map_err(|failures| {
            let is_refused = |(_, error): &&(_, _)| matches!(error, LinkError::Refused(_));
            let are_refused =
                failures.iter().filter(is_refused).count() > client.params.paths() - needed;
            let causes =
                failures.iter().map(|(path, error)| format!("; path {}: {error}", path + 1));
            let text = format!("too few paths reach the receiver{}", causes.collect::<String>());
            Error::new(if are_refused { ErrorKind::Refused } else { ErrorKind::TimedOut }, text)
        })?;
        let files = Description {
            timeout,
            rate_limit: options.rate_limit.map(u64::from),
            mode: if options.pure { Mode::Pure } else { Mode::Default },
            repair: options.repair,
            bond: options.bond,
            ..Description::default()
        };
        let files =
            send::Sender::new(client.clone(), Cut::chosen_code(client.params, None), files, None);
        Ok(Self { entrance: Entrance::new(client, terms), files, timeout })
    }

    /// Opens a stream. `vpec receive` takes `target` as the `HOST:PORT` to connect to, and a
    /// [`Receiver`](super::Receiver) gives `target` whatever meaning it likes.
    ///
    /// Only the first stream waits for a handshake. If the receiver refuses a stream, that stream's first
    /// read fails. Cancel-safe.
    pub async fn open(&self, target: &str) -> Result<Stream, Error> {
        let tunnel = self.entrance.tunnel();
        tunnel.established().await.map_err(from_tunnel)?;
        let opened = tunnel.mux.open(target.to_owned().into()).await;
        Ok(Stream::new(&tunnel, opened.map_err(|why| Error::caused(ErrorKind::Stopped, why))?))
    }

    /// Sends files and folders, each under its last component. `Ok` means that all of them are whole
    /// and on the receiver's disk.
    ///
    /// Dropping the future stops the transfer. What has arrived is not sent again by a later transfer.
    pub async fn send_files(
        &self,
        paths: impl IntoIterator<Item = impl Into<PathBuf>>,
        on_progress: impl FnMut(Progress),
    ) -> Result<Report, Error> {
        let paths: Vec<PathBuf> = paths.into_iter().map(Into::into).collect();
        let roots = Roots::named(&paths).map_err(|it| Error::caused(ErrorKind::Invalid, it))?;
        let (read, never) = (Arc::<source::Progress>::default(), CancellationToken::new());
        let source = Source::Tree { roots, selection: Arc::new(Filter::default()) };
        let sending = self.files.send(source, read.clone(), &never);
        let position = || (read.confirmed_bytes(), read.file());
        judge(&with_progress(sending, position, on_progress).await)
    }

    /// Waits, for up to the time-out, until every stream has been dropped and has ended at both
    /// ends. Call this before the program exits, or the last bytes that were written may never leave.
    pub async fn close(self) {
        self.entrance.close(self.timeout).await;
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").finish_non_exhaustive()
    }
}
