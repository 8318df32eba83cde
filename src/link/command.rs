//! Links over a command's standard input and output, as with ssh's `ProxyCommand`. The bytes are
//! those of a TCP link, so the command may lead to a TCP listener, or start a relay of its own.

use std::collections::BTreeSet;
use std::io;
use std::process::{ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::process::{Pid, RawPid, Signal, kill_process_group};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader, join, stdin, stdout};
use tokio::process::{Child, ChildStderr, Command};
use tokio::time::{Instant, timeout};

use super::error::LinkError;
use super::interface::Link;
use super::piped;
use super::spec::{DialSpec, ListenSpec, Service};
use crate::sync::Lock;
use crate::text::escape;
use crate::throttled_log::ThrottledLog;

/// How long a command has to complete the handshake. It may have to log in somewhere first.
const START_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a command has to end by itself once its pipes are closed.
const EXIT_TIMEOUT: Duration = Duration::from_secs(2);
/// A command's standard error is thinned out after this many lines.
const FIRST_LINES: usize = 20;
const MAX_LINE: u64 = 500;
const MIN_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(30);

/// The process groups of the commands that are running.
static GROUPS: Mutex<BTreeSet<RawPid>> = Mutex::new(BTreeSet::new());

/// A running command. Dropping this kills the command, and whatever the command has started.
struct Running {
    child: Child,
    group: RawPid,
}

/// Spaces out the starts of a command that keeps ending, since each start may be a failed login.
#[derive(Default)]
pub(super) struct Restarts {
    /// The first and the last start since the command last ran for long.
    series: Option<(Instant, Instant)>,
}

pub(super) async fn dial(spec: &DialSpec, service: Service) -> Result<Arc<dyn Link>, LinkError> {
    let mut running = Running::start(&spec.command)
        .map_err(|error| LinkError::Command(format!("cannot be run: {error}")))?;
    let Child { stdin, stdout, stderr, .. } = &mut running.child;
    let ((output, input), errors) =
        stdout.take().zip(stdin.take()).zip(stderr.take()).expect("all are piped");
    tokio::spawn(log_lines(errors, escape(&spec.address)));
    match timeout(START_TIMEOUT, piped::connect(join(output, input), spec, service)).await {
        Ok(Ok(link)) => {
            let closed = link.closed();
            tokio::spawn(async move {
                closed.await;
                running.exit().await
            });
            Ok(link)
        }
        Ok(Err(refusal @ LinkError::Refused(_))) => Err(refusal),
        // The link's error and the command's exit may each have caused the other, so report both.
        Ok(Err(error)) => Err(LinkError::Command(match running.exit().await {
            Some(status) => format!("did not lead to vpec ({error}), and ended with {status}"),
            None => format!("did not lead to vpec ({error})"),
        })),
        Err(_) => Err(LinkError::Command("gave no answer".to_owned())),
    }
}

/// Kills every running command, for a process that is about to exit without dropping its links.
pub(crate) fn kill_commands() {
    std::mem::take(&mut *GROUPS.locked()).into_iter().for_each(kill_group);
}

fn kill_group(group: RawPid) {
    let _ = Pid::from_raw(group).map(|group| kill_process_group(group, Signal::KILL));
}

impl Running {
    fn start(words: &[String]) -> io::Result<Self> {
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).env_remove("NOTIFY_SOCKET");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut groups = GROUPS.locked();
        // In a process group of its own the command outlives Ctrl-C, and can still carry our farewell.
        let child = command.process_group(0).spawn()?;
        let group = child.id().expect("no one has waited for it").cast_signed();
        groups.insert(group);
        Ok(Self { child, group })
    }

    async fn exit(mut self) -> Option<ExitStatus> {
        timeout(EXIT_TIMEOUT, self.child.wait()).await.ok()?.ok()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let mut groups = GROUPS.locked();
        if groups.remove(&self.group) {
            kill_group(self.group);
        }
    }
}

/// Passes what a command says on to the log, as text.
pub(crate) async fn log_lines(errors: ChildStderr, command: String) {
    let (mut errors, mut thinned) = (BufReader::new(errors), ThrottledLog::default());
    for count in 0_usize.. {
        let mut line = Vec::new();
        let Ok(1..) = (&mut errors).take(MAX_LINE).read_until(b'\n', &mut line).await else {
            return;
        };
        let message = format!("`{command}` says: {}", escape(line.trim_ascii_end()));
        if count < FIRST_LINES { tracing::warn!("{message}") } else { thinned.warn(message) }
    }
}

impl Restarts {
    /// The earliest next start. The pause is a tenth of the outage so far, so it lengthens the outage little.
    pub fn next_start(&self) -> Option<Instant> {
        self.series.map(|(first, last)| last + ((last - first) / 10).clamp(MIN_PAUSE, MAX_PAUSE))
    }

    pub fn on_start(&mut self, now: Instant) {
        let recent = self.series.filter(|&(_, last)| now - last < 2 * (START_TIMEOUT + MAX_PAUSE));
        self.series = Some((recent.map_or(now, |(first, _)| first), now));
    }
}

/// Accepts the far end of a command's link, on this process's own standard input and output.
pub(crate) async fn accept_on_stdio(
    spec: &ListenSpec,
    service: Service,
) -> Result<Arc<dyn Link>, LinkError> {
    let handshake = piped::accept(
        join(stdin(), stdout()),
        std::slice::from_ref(spec),
        service,
        "standard input".to_owned(),
    );
    let silent = || LinkError::Closed("no sender spoke on standard input".to_owned());
    Ok(timeout(START_TIMEOUT, handshake).await.map_err(|_| silent())??)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_between_starts_grows_with_the_outage_and_ends_with_it() {
        let (mut restarts, began) = (Restarts::default(), Instant::now());
        assert_eq!(restarts.next_start(), None);
        let mut pause_after = |seconds| {
            let now = began + Duration::from_secs(seconds);
            restarts.on_start(now);
            (restarts.next_start().unwrap() - now).as_secs()
        };
        let pauses = [0, 5, 100, 200, 300, 400, 4000].map(&mut pause_after);
        assert_eq!(pauses, [1, 1, 10, 20, 30, 30, 1]);
    }
}
