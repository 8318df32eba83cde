//! Runs the `on_complete` command for each complete file, one at a time and never through a shell.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use tokio::process::Command;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::text::escape_path;

/// With this many files waiting for the command, transfers wait too.
const MAX_WAITING: usize = 1024;
const COMMAND_TIMEOUT: Duration = Duration::from_secs(600);

pub(super) struct Hooks(mpsc::Sender<Call>);

enum Call {
    Run {
        command: Arc<[String]>,
        sender: String,
        file: PathBuf,
    },
    /// Dropped when all the commands queued before the mark have run.
    Mark(
        #[expect(dead_code, reason = "it is held only to be dropped")]
        tokio::sync::oneshot::Sender<()>,
    ),
}

impl Hooks {
    pub fn start() -> Self {
        let (calls, mut queue) = mpsc::channel(MAX_WAITING);
        tokio::spawn(async move {
            while let Some(call) = queue.recv().await {
                if let Call::Run { command, sender, file } = call
                    && let Err(error) = run(&command, &sender, &file).await
                {
                    tracing::warn!(
                        "on_complete ({}) failed for {}: {error}",
                        command[0],
                        escape_path(file)
                    );
                }
            }
        });
        Self(calls)
    }

    /// What a transfer's thread calls with each file.
    pub fn caller(&self, command: Arc<[String]>, sender: String) -> Box<dyn FnMut(PathBuf)> {
        let calls = self.0.clone();
        Box::new(move |file| {
            if !command.is_empty() {
                let _ = calls.blocking_send(Call::Run {
                    command: command.clone(),
                    sender: sender.clone(),
                    file,
                });
            }
        })
    }

    /// Waits for the commands that are queued.
    pub async fn finish(&self) {
        let (mark, reached) = tokio::sync::oneshot::channel();
        let _ = self.0.send(Call::Mark(mark)).await;
        let _ = reached.await;
    }
}

/// What `command` may run: its program wherever that is looked for, and any argument that is a file.
pub(super) fn files_of(command: &[String]) -> Vec<PathBuf> {
    let Some((program, arguments)) = command.split_first() else { return Vec::new() };
    let search = std::env::var_os("PATH").filter(|_| !program.contains('/')).unwrap_or_default();
    let folders =
        std::env::split_paths(&search).filter(|folder| Path::new(".").join(folder).is_dir());
    let scripts = arguments.iter().map(PathBuf::from).filter(|argument| argument.is_file());
    folders.map(|folder| folder.join(program)).chain(scripts).collect()
}

async fn run(command: &[String], sender: &str, file: &Path) -> std::io::Result<()> {
    let mut child = Command::new(&command[0]);
    // An absolute name cannot be taken for an option. Standard output is kept for events.
    child
        .args(&command[1..])
        .arg(std::path::absolute(file)?)
        .env("VPEC_SENDER", sender)
        .env_remove("NOTIFY_SOCKET");
    child.stdin(Stdio::null()).stdout(std::io::stderr()).kill_on_drop(true);
    match timeout(COMMAND_TIMEOUT, child.status()).await?? {
        status if status.success() => Ok(()),
        status => Err(std::io::Error::other(status.to_string())),
    }
}
