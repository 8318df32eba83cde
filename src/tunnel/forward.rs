//! `-L` and `-D`: the connections to a local port go on to the exit's side.

use std::sync::Arc;
use std::time::Duration;

use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::copy::join_socket;
use super::entrance::Entrance;
use super::listen::Entry;
use super::socks::{self, Reply, SocksError};
use crate::config::Target;
use crate::mux::{Cause, Reset};

const SOCKS_TIMEOUT: Duration = Duration::from_secs(30);

/// Carries each connection to `target` or, with none, to where its client asks in SOCKS. Never returns.
pub(crate) async fn forward(mut entry: Entry, target: Option<Target>, entrance: Arc<Entrance>) {
    loop {
        let socket = entry.accept().await;
        // Further connections wait in the kernel's queue, where they cost no descriptor.
        entrance.tunnel().mux.has_room().await;
        let (target, entrance) = (target.clone(), entrance.clone());
        tokio::spawn(async move {
            if let Err(why) = carry(socket, target, &entrance).await
                && matches!(why.cause, Cause::NotPermitted | Cause::Unreachable)
            {
                entrance.warn(format_args!("a connection failed: {why}"));
            }
        });
        tokio::task::yield_now().await;
    }
}

async fn carry(
    mut socket: TcpStream,
    target: Option<Target>,
    entrance: &Entrance,
) -> Result<(), Reset> {
    let (mut counted, is_socks) = (entrance.client.monitor.connection(), target.is_none());
    let target = match target {
        Some(target) => target,
        None => match timeout(SOCKS_TIMEOUT, socks::read_request(&mut socket)).await {
            Ok(Ok(target)) => target,
            Ok(Err(SocksError::Io(_))) | Err(_) => return Ok(()),
            Ok(Err(error)) => {
                entrance.warn(format_args!("a client of -D is refused: {error}"));
                close_gently(&socket);
                return Ok(());
            }
        },
    };
    let opened = entrance.open(&target.to_string(), is_socks).await;
    if is_socks {
        let reply = opened.as_ref().map_or_else(Reply::from, |_| Reply::Connected);
        let _ = socks::answer(&mut socket, reply).await;
        opened.as_ref().err().inspect(|_| close_gently(&socket));
    }
    let stream = opened.inspect_err(|why| counted.end = why.cause.into())?;
    join_socket(socket, stream, counted).await
}

/// A reset could destroy the answer that says why the connection ends.
fn close_gently(socket: &TcpStream) {
    let _ = SockRef::from(socket).set_linger(None);
}
