//! Links over a command's standard input and output, as with ssh's `ProxyCommand`. The bytes are
//! those of a TCP link, so the command may lead to a TCP listener, or start a relay of its own.

use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{join, stdin, stdout};
use tokio::process::{Child, Command};
use tokio::time::timeout;

use super::error::LinkError;
use super::interface::Link;
use super::piped;
use super::spec::{DialSpec, ListenSpec, Service};

/// A command may have to log in somewhere first.
const START_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a command has to end by itself once its pipes are closed.
const EXIT_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) async fn dial(spec: &DialSpec, service: Service) -> Result<Arc<dyn Link>, LinkError> {
    let mut command = Command::new(&spec.command[0]);
    command.args(&spec.command[1..]).env_remove("NOTIFY_SOCKET");
    let started = command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn();
    let mut child =
        started.map_err(|error| LinkError::Command(format!("cannot be run: {error}")))?;
    let (output, input) = child.stdout.take().zip(child.stdin.take()).expect("both are piped");
    match timeout(START_TIMEOUT, piped::connect(join(output, input), spec, service)).await {
        Ok(Ok(link)) => {
            let closed = link.closed();
            tokio::spawn(async move {
                closed.await;
                exit_of(child).await
            });
            Ok(link)
        }
        Ok(Err(refusal @ LinkError::Refused(_))) => Err(refusal),
        Ok(Err(error)) => Err(LinkError::Command(match exit_of(child).await {
            Some(status) if !status.success() => format!("ended with {status}"),
            _ => format!("did not lead to vpec: {error}"),
        })),
        Err(_) => Err(LinkError::Command("gave no answer".to_owned())),
    }
}

/// Kills a command that does not end in time.
async fn exit_of(mut child: Child) -> Option<std::process::ExitStatus> {
    timeout(EXIT_TIMEOUT, child.wait()).await.ok()?.ok()
}

/// The other end of such a link: this process's own standard input and output.
pub(crate) async fn accept_on_stdio(
    spec: &ListenSpec,
    service: Service,
) -> Result<Arc<dyn Link>, LinkError> {
    let handshake =
        piped::accept(join(stdin(), stdout()), spec, service, "standard input".to_owned());
    let silent = || LinkError::Closed("no sender spoke on standard input".to_owned());
    timeout(START_TIMEOUT, handshake).await.map_err(|_| silent())?
}
