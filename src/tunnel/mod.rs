//! Tunnels: the application that carries many connections both ways on one session.
//!
//! The end that dials is the [`Entrance`]. It opens a stream for each connection, labelled with its
//! target. The [`Exit`] accepts the stream and connects to the target, if that is permitted. At both
//! ends `copy.rs` copies between the stream and a TCP socket. In `reverse.rs` the connections come the other way.

mod carrier;
mod connect;
mod copy;
mod entrance;
mod exit;
#[cfg(feature = "cli")]
mod forward;
mod label;
mod listen;
mod reverse;
#[cfg(feature = "cli")]
mod socks;
mod stream;
mod typists;

pub(crate) use carrier::{Streams, Tunnel, TunnelError};
pub(crate) use entrance::Entrance;
pub(crate) use exit::{Exit, NotPermitted, Request};
#[cfg(feature = "cli")]
pub(crate) use forward::forward;
pub(crate) use label::Ask;
pub(crate) use listen::{Entry, bind_each};
pub(crate) use reverse::Reverse;
pub use stream::Stream;

/// Reads `input` as a SOCKS client's request, and as a stream's label.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    socks::fuzz(input);
    let _ = Ask::parse(input).1.parse::<crate::config::Local>();
}
