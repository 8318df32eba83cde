//! Links between a relay and a receiver that dials it.
//!
//! The receiver keeps one *waiting* link to the relay. On it the receiver lists the keys of its senders, and the
//! relay *calls* for a further link whenever one of them connects. So each sender has a connection of its own, with
//! its own windows, just as where the relay dials.
//!
//! The relay opens the first stream of each link, and says there what the link is for.

mod receiver;
mod relay;
#[cfg(test)]
mod tests;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use self::receiver::{WaitSpec, Waiter};
pub(crate) use self::relay::Meeting;
use super::error::LinkError;
use super::keys::PublicKey;
use super::stream::{MessageReader, MessageWriter};
use crate::wire::{Malformed, serialize};

/// Room for the keys of 32,000 senders.
const MAX_MESSAGE: usize = 1 << 20;

#[derive(Debug, Serialize, Deserialize)]
enum FromRelay {
    /// This link is the waiting one.
    Wait,
    /// This link's further streams are those of the sender with this key.
    Serve([u8; 32]),
    /// On the waiting link: make another link.
    Call,
}

#[derive(Debug, Serialize, Deserialize)]
enum FromReceiver {
    Senders(Vec<[u8; 32]>),
    /// Keeps a NAT's mapping, and finds out whether the link still works.
    Heartbeat,
}

async fn say(writer: &mut MessageWriter, message: &impl Serialize) -> Result<(), LinkError> {
    writer.write(vec![serialize(message).into()]).await.map(drop)
}

async fn hear<M: DeserializeOwned>(reader: &mut MessageReader) -> Result<M, LinkError> {
    Ok(parse(&reader.read(MAX_MESSAGE).await?.ok_or(LinkError::StreamEnded)?)?)
}

fn parse<M: DeserializeOwned>(bytes: &[u8]) -> Result<M, Malformed> {
    postcard::from_bytes(bytes).map_err(|_| Malformed("message of a meeting"))
}

fn keys_of(list: Vec<[u8; 32]>) -> Vec<PublicKey> {
    list.into_iter().map(PublicKey::from).collect()
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let _ = parse::<FromRelay>(input);
    if let Ok(FromReceiver::Senders(list)) = parse(input) {
        assert!(keys_of(list).len() * 32 < input.len());
    }
}
