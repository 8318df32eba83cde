//! Joins a multiplexer to a session: each message is one block.

use std::sync::Arc;

use tokio_util::task::AbortOnDropHandle;

use super::typists::Typists;
use crate::code::{Code, Params};
use crate::mux::{Limits, Message, Mux, Side};
use crate::runtime::{Driver, Running};
use crate::service::Active;
use crate::session::{Application, Carriage, Event, SessionError};
use crate::text::escape;
use crate::wire::frame::Kind;
use crate::wire::plan::Cut;

/// A stream's queue holds two whole blocks, so that one stream can keep the paths busy.
const LIMITS: Limits = Limits { streams: 4096, queue: 1 << 20 };
/// In a block smaller than this, headers would take too large a part.
const MIN_BLOCK: usize = 8 << 10;

/// A tunnel, as an application of a session. The receipt says why the exit ended it.
pub(crate) struct Streams;

impl Application for Streams {
    type Note = ();
    type Receipt = String;

    const CARRIAGE: Carriage = Carriage::Messages;
}

/// One session and its streams. Clones share them.
#[derive(Clone)]
pub(crate) struct Tunnel {
    pub mux: Mux,
    pub driver: Arc<Driver<Streams>>,
}

/// Why a tunnel's session ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TunnelError {
    #[error("the receiver says: {}", escape(.0))]
    EndedByExit(String),
    #[error(transparent)]
    Session(SessionError),
}

impl TunnelError {
    /// Whether trying again may help.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Session(SessionError::TimedOut { .. } | SessionError::FORGOTTEN))
    }
}

impl Tunnel {
    pub(super) fn new(session: &Running<Streams>, side: Side) -> Self {
        Self { mux: Mux::new(side, LIMITS), driver: Arc::clone(session) }
    }

    /// Carries messages until the session ends, and then fails the streams that are left.
    pub(super) async fn carry(
        &self,
        session: &Running<Streams>,
        params: Params,
        counted: impl FnOnce() -> Active,
    ) {
        self.driver.until(Event::Admitted).await;
        let carrying = async {
            // A task of its own lets the two directions use two cores.
            let sending = tokio::spawn(self.clone().send(Cut::chosen_code(params, None)));
            let _sending = AbortOnDropHandle::new(sending);
            self.receive().await;
        };
        session.observe(&mut counted(), carrying).await;
        self.mux.close(&self.why_ended().to_string());
    }

    /// Waits until the exit will take streams.
    pub async fn established(&self) -> Result<(), TunnelError> {
        // An exit that turns the session down gives it no room.
        let has_ended = self.driver.when(Event::Admitted, |it, _| it.has(Event::Ended)).await;
        if has_ended { Err(self.ended().await) } else { Ok(()) }
    }

    pub async fn ended(&self) -> TunnelError {
        self.driver.until(Event::Ended).await;
        self.why_ended()
    }

    pub(super) fn why_ended(&self) -> TunnelError {
        match self.driver.look(|session| session.ending().cloned()) {
            Some(Ok(receipt)) => TunnelError::EndedByExit(receipt),
            Some(Err(error)) => TunnelError::Session(error),
            None => TunnelError::Session(SessionError::Closed),
        }
    }

    async fn send(self, code: Code) {
        let mut typists = Typists::default();
        loop {
            let Some(message) = self.next_message(code).await else { continue };
            let bytes = message.chunks.concat();
            let (reserved, prompt) =
                self.driver.update(|it, _| (it.reserve(), it.prompt_kind(bytes.len())));
            let Some((number, keys)) = reserved else { return };
            let sealed =
                keys.seal(code, number, if message.is_prompt { prompt } else { Kind::Data }, bytes);
            self.driver.update(|session, now| {
                session.set_interactive_until(typists.note(&message, now));
                session.push(sealed, now);
            });
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Waits for room, and makes the message only then, so that it holds all that came during the wait.
    async fn next_message(&self, code: Code) -> Option<Message> {
        self.mux.has_output().await;
        let short = async {
            self.mux.has_light_output().await;
            self.driver.until(Event::RoomForShort).await;
        };
        tokio::select! {
            biased;
            len = self.driver.when(Event::RoomForBlock, |it, _| it.block_len()) => {
                self.mux.take_message(len.unwrap_or(0).max(MIN_BLOCK).min(code.block_len()))
            }
            () = short => self.mux.take_light_message(),
        }
    }

    async fn receive(&self) {
        while let Some(block) =
            self.driver.when(Event::BlockToRead, |it, _| it.poll_delivery()).await
        {
            if let Err(error) = self.mux.on_message(block.bytes.into()) {
                let why = format!("the other end broke the protocol: {error}");
                return self.driver.fail(SessionError::Aborted(why));
            }
            tokio::task::coop::consume_budget().await;
        }
    }
}
