//! `-R`: the exit listens, and its connections come back to one target at the entrance.
//!
//! The entrance opens every stream. The exit only writes a token for each connection, and so has no way to name
//! a target.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use tokio::net::TcpStream;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::carrier::Tunnel;
use super::connect::connect;
use super::copy::join_socket;
use super::entrance::Entrance;
use super::exit::{Exit, NotPermitted, Request};
use super::label::{Ask, Token};
use super::listen::Entry;
use crate::config::{Account, Local, LocalPermit, Target};
use crate::link::Backoff;
use crate::mux::{Cause, Reader, Reset, Writer};
use crate::service::{Connection, ConnectionEnd};
use crate::sync::Lock;
use crate::sys::Descriptor;
use crate::wire::random_bytes;

/// How many connections of one listener may wait for their streams, and for how long. Further ones wait in the
/// kernel's queue.
const MAX_WAITING: usize = 128;
const MAX_WAIT: Duration = Duration::from_secs(60);

/// The connections that the exit has accepted, each with the way to give it its stream.
#[derive(Default)]
pub(super) struct Accepted(Mutex<HashMap<Token, oneshot::Sender<(Writer, Reader)>>>);

/// Takes a token off the list when its connection stops waiting.
struct Listed(Arc<Exit>, Token);

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.accepted.0.locked().remove(&self.1);
    }
}

impl Exit {
    /// Listens for as long as the entrance wants, and the newest configuration permits.
    pub async fn listen(self: Arc<Self>, mut request: Request, for_all: &[LocalPermit]) {
        let Err(why) = self.keep_listening(&mut request, for_all).await else { return };
        if matches!(why.cause, Cause::NotPermitted | Cause::Unreachable) {
            self.warn(format_args!("a listener for {} failed: {why}", request.account.name));
        }
        request.writer.reset(why);
    }

    async fn keep_listening(
        self: &Arc<Self>,
        request: &mut Request,
        for_all: &[LocalPermit],
    ) -> Result<(), Reset> {
        let refused = |why: &dyn ToString| Reset::new(Cause::NotPermitted, &why.to_string());
        let Request { account, label, writer, reader, .. } = request;
        let place = permitted_place(label, account, for_all).map_err(|why| refused(&why))?;
        let mut entry = Entry::bind(&place)
            .await
            .map_err(|why| Reset::new(Cause::Unreachable, &format!("the receiver {why}")))?;
        tracing::info!("listening on {} for {}", entry.address, account.name);
        let accepting = async {
            write(writer, &entry.address.port().to_le_bytes()).await?;
            let mut waiting = JoinSet::new();
            loop {
                tokio::select! {
                    socket = entry.accept(), if waiting.len() < MAX_WAITING => {
                        let (token, (give, given)) = (random_bytes(), oneshot::channel());
                        self.accepted.0.locked().insert(token, give);
                        waiting.spawn(await_stream(socket, Listed(self.clone(), token), given));
                        write(writer, &token).await?;
                    }
                    Some(_) = waiting.join_next() => {}
                }
            }
        };
        let checking = async {
            let mut reloads = self.server.reloads();
            loop {
                let config = self.server.config();
                let now = config.senders.iter().find(|it| it.name == account.name);
                let now = now.ok_or_else(|| refused(&"this sender is no longer listed"))?;
                permitted_place(label, now, for_all).map_err(|why| refused(&why))?;
                let _ = reloads.changed().await;
            }
        };
        tokio::select! {
            biased;
            ended = checking => ended,
            ended = reader.read(1) => ended.map(drop),
            ended = accepting => ended,
        }
    }

    /// Gives a stream to the connection that has `token`.
    pub fn join(&self, request: Request, token: &Token) {
        let Some(give) = self.accepted.0.locked().remove(token) else { return };
        let _ = give.send((request.writer, request.reader));
    }
}

fn permitted_place(
    label: &str,
    account: &Account,
    for_all: &[LocalPermit],
) -> Result<Local, NotPermitted> {
    let (label, Account { permit, permit_listen, .. }) = (label.to_owned(), account);
    let own = permit_listen.as_deref().or(permit.as_ref().map(|_| &[][..]));
    match (label.parse::<Local>(), own) {
        (Err(source), _) => Err(NotPermitted::Malformed { label, source }),
        (Ok(place), _) if own.unwrap_or(for_all).iter().any(|it| it.allows(&place)) => Ok(place),
        (_, Some(_)) => Err(NotPermitted::ListenForThisSender(label)),
        (_, None) => Err(NotPermitted::ListenForAnyone(label)),
    }
}

async fn await_stream(
    socket: TcpStream,
    listed: Listed,
    given: oneshot::Receiver<(Writer, Reader)>,
) {
    let (counted, _descriptor) = (listed.0.server.monitor().connection(), Descriptor::hold());
    if let Ok(Ok(stream)) = timeout(MAX_WAIT, given).await {
        tokio::spawn(async move {
            let _descriptor = _descriptor;
            join_socket(socket, stream, counted).await
        });
    }
}

async fn write(writer: &mut Writer, bytes: &[u8]) -> Result<(), Reset> {
    writer.write_all(&mut [Bytes::copy_from_slice(bytes)]).await
}

/// The entrance's part in one `-R`.
pub(crate) struct Reverse {
    pub place: Local,
    pub target: Target,
    /// The exit's port, once it has listened.
    pub port: watch::Sender<Option<u16>>,
}

impl Reverse {
    /// Has the exit listen, in every session. Gives up only if the first answer is that it is not permitted.
    pub async fn run(&self, entrance: &Arc<Entrance>) -> Reset {
        let (mut backoff, mut last) = (Backoff::default(), None);
        loop {
            let Err(why) = self.serve(&entrance.established().await, entrance, &mut last).await;
            if why.cause == Cause::NotPermitted && self.port.borrow().is_none() {
                return why;
            }
            // A port may be held by this tunnel's own last session, until that has timed out.
            if why.cause != Cause::CarrierEnded && last.replace(why.to_string()) != last {
                tracing::warn!("-R {} is down, and is tried again: {why}", self.place);
            }
            backoff.wait().await;
        }
    }

    async fn serve(
        &self,
        tunnel: &Tunnel,
        entrance: &Arc<Entrance>,
        last_failure: &mut Option<String>,
    ) -> Result<std::convert::Infallible, Reset> {
        let (_writer, mut reader) =
            tunnel.mux.open(Ask::Listen.label(&self.place.to_string())).await?;
        let port = u16::from_le_bytes(reader.read_array().await?);
        tracing::info!("the receiver listens on {}:{port} for {}", self.place.host, self.target);
        (_, *last_failure) = (self.port.send_replace(Some(port)), None);
        loop {
            // The limit on streams bounds how many connections the exit can ask for.
            let stream = tunnel.mux.open(Ask::Join(reader.read_array().await?).label("")).await?;
            let counted = entrance.client.monitor.connection();
            tokio::spawn(join_target(self.target.clone(), stream, counted, entrance.clone()));
        }
    }
}

async fn join_target(
    target: Target,
    mut stream: (Writer, Reader),
    mut counted: Connection,
    entrance: Arc<Entrance>,
) {
    match connect(&target).await {
        Ok(socket) => drop(join_socket(socket, stream, counted).await),
        Err(error) => {
            entrance.warn(format_args!("a connection failed: cannot connect to {target}: {error}"));
            counted.end = ConnectionEnd::Unreachable;
            stream.0.reset(Reset::new(Cause::Unreachable, "the tunnel cannot reach its target"));
        }
    }
}
