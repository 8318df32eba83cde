//! One hop of a path: a connection between two pinned keys, which carries streams of messages.
//!
//! [`Link`] is the trait. [`DialSpec::dial`] and [`Listener`] choose among its three kinds, and
//! a [`Supply`] keeps a path provided with links. `meeting/` is for a receiver that dials its relays.
//!
//! | Kind | Address | In |
//! |---|---|---|
//! | QUIC | `HOST:PORT` | `quic/` |
//! | TLS over TCP | `tcp://HOST:PORT` | `tcp.rs`, `piped.rs` |
//! | TLS over a command's standard input and output | a command | `command.rs`, `piped.rs` |

mod command;
mod crowd;
mod dial;
mod error;
mod gauge;
mod interface;
pub(crate) mod key_file;
mod keys;
pub(crate) mod lanes;
mod listener;
mod meeting;
#[cfg(all(test, feature = "cli"))]
pub(crate) mod memory;
pub(crate) mod piped;
mod quic;
pub(crate) mod shape;
mod spec;
mod stream;
mod supply;
mod tcp;
#[cfg(test)]
mod tests;
mod tls;

pub(crate) use command::{accept_on_stdio, kill_commands, log_lines};
pub(crate) use dial::{Backoff, Dialer};
pub(crate) use error::LinkError;
pub(crate) use interface::{Link, Stats};
pub(crate) use keys::PublicKey;
pub(crate) use listener::Listener;
pub(crate) use meeting::{Meeting, WaitSpec, Waiter};
pub(crate) use quic::{DatagramReader, DatagramWriter, MIN_DATAGRAM_ROOM};
pub(crate) use spec::{Congestion, DialSpec, ListenSpec, Service, Transport, Tuning, Usage};
pub(crate) use stream::{MessageReader, MessageWriter, Stream};
pub(crate) use supply::{Maker, Supply};

/// Reads `input` as what a peer that has proved its key may send.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    piped::fuzz(input);
    meeting::fuzz(input);
}
