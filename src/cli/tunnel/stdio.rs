//! `tunnel -W`: one connection, on standard input and output.

use std::fs::File;
use std::future::{pending, poll_fn};
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use bytes::Bytes;
use rustix::net::{Shutdown, shutdown};
use tokio::runtime::Handle;
use tokio::signal::unix::SignalKind;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::cli::{Exit, Failure, Outcome, services};
use crate::config::Target;
use crate::mux::{Reader, Writer};
use crate::sys::Blocking;
use crate::tunnel::Entrance;

const READ_LEN: usize = 256 << 10;
/// ssh hangs up on its ProxyCommand just after its last write, which gets this long to arrive.
const LAST_WORDS: Duration = Duration::from_secs(1);

/// Succeeds only if both directions ended cleanly, and the target was given all of the input.
pub(super) async fn carry(entrance: &Entrance, target: &Target, limit: Duration) -> Outcome {
    let (hangup, interrupt) = (signal(SignalKind::hangup())?, signal(SignalKind::interrupt())?);
    let terminate = signal(SignalKind::terminate())?;
    let tunnel = entrance.tunnel();
    let (writer, reader) =
        tunnel.mux.open(target.to_string().into()).await.map_err(Failure::failed)?;
    let (input, output) = (duplicate(io::stdin())?, duplicate(io::stdout())?);
    let runtime = Handle::current();
    let mut sending = tokio::spawn(send(input, writer));
    let receiving = spawn_blocking(move || receive(reader, output, &runtime));
    let both = async {
        // If the other end has stopped reading, what it sent before must still reach standard output.
        if !receiving.await.map_err(Failure::failed)?? {
            return Ok(Exit::Failed);
        }
        (&mut sending).await.map_err(Failure::failed)??;
        let _ = timeout(limit, tunnel.mux.drained()).await;
        Ok(Exit::Complete)
    };
    let has_hung_up = async {
        hangup.await;
        sleep(LAST_WORDS).await;
    };
    tokio::select! {
        outcome = both => outcome,
        () = has_hung_up => Ok(Exit::Failed),
        () = interrupt => Ok(Exit::Failed),
        () = terminate => Ok(Exit::Failed),
    }
}

/// Waits for a signal, unless this process was started with it ignored. sftp does that so that
/// Ctrl-C leaves the connection alone, and `nohup` so that a hang-up does.
fn signal(kind: SignalKind) -> Result<impl Future<Output = ()>, Failure> {
    let is_heeded = !crate::sys::is_ignored(kind.as_raw_value());
    let signal = is_heeded.then(|| services::listen(kind)).transpose()?;
    Ok(async move {
        match signal {
            Some(mut signal) => _ = signal.recv().await,
            None => pending().await,
        }
    })
}

fn duplicate(stream: impl AsFd) -> Result<Blocking<File>, Failure> {
    stream.as_fd().try_clone_to_owned().map(|it| Blocking(it.into())).map_err(Failure::failed)
}

/// Sends standard input to `writer`. A thread does the reading, since the input may be a file or a terminal.
async fn send(mut input: Blocking<File>, mut writer: Writer) -> Result<(), Failure> {
    let (pieces, mut read) = mpsc::channel(1);
    std::thread::spawn(move || {
        let mut buffer = vec![0; READ_LEN];
        loop {
            let piece = match input.read(&mut buffer) {
                Ok(0) => return,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                read => read.map(|len| Bytes::copy_from_slice(&buffer[..len])),
            };
            if pieces.blocking_send(piece).is_err() {
                return;
            }
        }
    });
    loop {
        let piece = tokio::select! {
            piece = read.recv() => piece,
            why = poll_fn(|cx| writer.poll_stopped(cx)) => return Err(Failure::failed(why)),
        };
        let Some(piece) = piece else { break };
        let failed = |error| Failure::failed(format_args!("cannot read standard input: {error}"));
        writer.write_all(&mut [piece.map_err(failed)?]).await.map_err(Failure::failed)?;
    }
    writer.deliver().await.map_err(Failure::failed)
}

/// Writes the stream to `output`, and returns whether the output's reader stayed to the end. A
/// reader that left early needs no error message.
fn receive(
    mut reader: Reader,
    mut output: Blocking<File>,
    runtime: &Handle,
) -> Result<bool, Failure> {
    while let Some(bytes) = runtime.block_on(reader.read(usize::MAX)).map_err(Failure::failed)? {
        match output.write_all(&bytes) {
            Ok(()) => {}
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(false),
            Err(error) => {
                return Err(Failure::failed(format_args!("cannot write standard output: {error}")));
            }
        }
    }
    // The output's reader must see the end now, though the other direction goes on. If the output
    // is a socket, it may be standard input too, so closing it would not be enough.
    let _ = shutdown(&output.0, Shutdown::Write);
    let null = File::options().write(true).open("/dev/null").map_err(Failure::failed)?;
    rustix::stdio::dup2_stdout(null).map_err(Failure::failed)?;
    Ok(true)
}
