//! The end of a tunnel that accepts. It reaches nothing that is not permitted.

use std::sync::{Arc, Mutex};
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::carrier::{Streams, Tunnel};
use super::connect::connect;
use super::copy::join_socket;
use super::label::Ask;
use super::reverse::Accepted;
use super::stream::Stream;
use crate::config::values::BadValue;
use crate::config::{Account, Permit, Target};
use crate::mux::{Cause, Reader, Reset, Side, Writer};
use crate::runtime::{Caller, REVOKED, Server};
use crate::service::ConnectionEnd;
use crate::session::{Event, SessionError, max_window};
use crate::sync::Lock;
use crate::sys::Descriptor;
use crate::throttled_log::ThrottledLog;
use crate::wire::Secret;
use crate::wire::control::bounded;

pub(crate) struct Exit {
    pub server: Arc<Server>,
    pub timeout: Duration,
    /// How long open streams have to end when the exit is stopped.
    grace: Duration,
    failures: Mutex<ThrottledLog>,
    pub(super) accepted: Accepted,
}

/// A stream that the entrance has opened.
pub(crate) struct Request {
    /// The sender's account, as it is in the configuration now.
    pub account: Arc<Account>,
    pub ask: Ask,
    /// The target that the stream asks for, or the place to listen, escaped.
    pub label: String,
    pub tunnel: Tunnel,
    pub writer: Writer,
    pub reader: Reader,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum NotPermitted {
    #[error("\"{label}\": {source}")]
    Malformed { label: String, source: BadValue },
    #[error("{0} cannot be reached as a stream; for UDP, use -L udp:")]
    NoStream(String),
    #[error("{0} is not permitted; the receiver's file must list it in this sender's `permit`")]
    ForThisSender(String),
    #[error("{0} is not permitted; the receiver needs --permit {0}")]
    ForAnyone(String),
    #[error(
        "listening on {0} is not permitted; the receiver's file must list it in this sender's `permit_listen`"
    )]
    ListenForThisSender(String),
    #[error("listening on {0} is not permitted; the receiver needs --permit-listen {0}")]
    ListenForAnyone(String),
}

impl Exit {
    pub fn new(server: Arc<Server>, timeout: Duration, grace: Duration) -> Self {
        Self { server, timeout, grace, failures: Mutex::default(), accepted: Accepted::default() }
    }

    /// Runs one session, and gives each of its streams to `take`.
    pub async fn serve(
        &self,
        caller: Caller,
        stop: &CancellationToken,
        mut take: impl FnMut(Request),
    ) {
        let (params, account, objection) =
            (caller.config.params, caller.account.clone(), caller.objection());
        let secret = caller.secret.clone();
        let window = if objection.is_some() { 0 } else { max_window(params) };
        let session = caller.answer::<Streams>(self.timeout, window, None);
        if !session.is_proved(stop).await {
            return;
        }
        let tunnel = Tunnel::new(&session, Side::Accepting);
        let accepting = async {
            let why = tokio::select! {
                why = self.accept_streams(&tunnel, &secret, &mut take) => why,
                () = stop.cancelled() => {
                    let mut refuse =
                        |it: Request| it.refuse(Cause::Unreachable, "the receiver is shutting down");
                    tokio::select! {
                        _ = timeout(self.grace, tunnel.mux.drained()) => {}
                        _ = self.accept_streams(&tunnel, &secret, &mut refuse) => {}
                    }
                    "it is shutting down"
                }
            };
            session.fail(SessionError::Aborted(why.to_owned()));
        };
        match objection {
            Some(why) => session.fail(SessionError::Aborted(why)),
            None => {
                tracing::debug!("a tunnel from {} is up", account.name);
                let counted = || self.server.monitor().tunnel().of_sender(&account.name);
                tokio::join!(tunnel.carry(&session, params, counted), accepting);
            }
        }
        let why = tunnel.why_ended().to_string();
        if session.look(|it| it.error() != Some(&SessionError::Closed)) && !stop.is_cancelled() {
            tracing::warn!("the tunnel from {} has ended: {why}", account.name);
        }
        session.update(|session, now| session.finish(bounded(&why), false, now));
        session.until(Event::Over).await;
    }

    /// Gives each new stream to `take`, and returns why no more streams can come.
    async fn accept_streams(
        &self,
        tunnel: &Tunnel,
        secret: &Secret,
        take: &mut impl FnMut(Request),
    ) -> &'static str {
        // A session can last for months, so it goes by the newest configuration.
        let mut reloads = self.server.reloads();
        loop {
            let config = self.server.config();
            let Some(account) = config.senders.iter().find(|it| it.secrets.contains(secret)) else {
                return REVOKED;
            };
            let accepted = tokio::select! {
                biased;
                Ok(()) = reloads.changed() => continue,
                accepted = tunnel.mux.accept() => accepted,
            };
            let Ok((label, writer, reader)) = accepted else { return "the session has ended" };
            let (account, tunnel) = (account.clone(), tunnel.clone());
            let (ask, label) = Ask::parse(&label);
            take(Request { account, ask, label, tunnel, writer, reader });
        }
    }

    /// Joins a stream to its target. The permits `for_all` hold for a sender that has no list of its own.
    pub async fn connect(&self, request: Request, for_all: &[Permit]) {
        let mut counted = self.server.monitor().connection();
        let (name, label) = (&request.account.name, &request.label);
        let (cause, why) = match request.permitted_target(for_all) {
            Err(why) => (Cause::NotPermitted, why.to_string()),
            Ok(target) => match connect(&target).await {
                Ok(socket) => {
                    let _descriptor = Descriptor::hold();
                    tracing::debug!("{name} has connected to {label}");
                    let _ = join_socket(socket, request.confirm().1, counted).await;
                    return;
                }
                Err(error) => {
                    (Cause::Unreachable, format!("the receiver cannot connect to {label}: {error}"))
                }
            },
        };
        counted.end = ConnectionEnd::from(cause);
        self.warn(format_args!("a connection from {name} failed: {why}"));
        request.refuse(cause, &why);
    }

    /// Logs a failure that a sender can cause at will.
    pub fn warn(&self, failure: impl std::fmt::Display) {
        self.failures.locked().warn_once(failure);
    }
}

impl Request {
    pub fn permitted_target(&self, for_all: &[Permit]) -> Result<Target, NotPermitted> {
        let (label, own) = (self.label.clone(), self.account.permit.as_deref());
        match (label.parse::<Target>(), own) {
            (Err(source), _) => Err(NotPermitted::Malformed { label, source }),
            (Ok(target), _) if target.is_udp != matches!(self.ask, Ask::Datagrams(_)) => {
                Err(NotPermitted::NoStream(label))
            }
            (Ok(target), _)
                if own.unwrap_or(for_all).iter().any(|permit| permit.allows(&target)) =>
            {
                Ok(target)
            }
            (_, Some(_)) => Err(NotPermitted::ForThisSender(label)),
            (_, None) => Err(NotPermitted::ForAnyone(label)),
        }
    }

    pub fn is_for_echo(&self) -> bool {
        self.label == Target::echo(matches!(self.ask, Ask::Datagrams(_))).to_string()
    }

    /// Sends back all that comes. A stream that fails is reset as it is dropped.
    pub async fn echo(self) -> std::io::Result<()> {
        let (mut reader, mut writer) = tokio::io::split(self.accept());
        tokio::io::copy(&mut reader, &mut writer).await?;
        reader.unsplit(writer).deliver().await
    }

    /// Whether a permit names the target's host itself, as it must for a broadcast.
    pub fn is_named(&self, target: &Target, for_all: &[Permit]) -> bool {
        let permits = self.account.permit.as_deref().unwrap_or(for_all);
        permits.iter().any(|permit| permit.names_a_host() && permit.allows(target))
    }

    pub fn accept(self) -> Stream {
        let (tunnel, stream) = self.confirm();
        Stream::new(&tunnel, stream)
    }

    /// Tells the entrance that its target is reached, if it has asked for that. A new stream has room for one byte.
    fn confirm(mut self) -> (Tunnel, (Writer, Reader)) {
        let room = self.writer.poll_room(&mut Context::from_waker(Waker::noop()));
        if self.ask == Ask::ConnectAndConfirm && matches!(room, std::task::Poll::Ready(Ok(_))) {
            self.writer.push(Bytes::from_static(&[0]));
        }
        (self.tunnel, (self.writer, self.reader))
    }

    pub fn refuse(mut self, cause: Cause, why: &str) {
        self.writer.reset(Reset::new(cause, why));
    }
}
