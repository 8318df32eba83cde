//! Tunnels: the application that carries many connections both ways on one session.
//!
//! The end that dials is the [`Entrance`]. It opens a stream for each connection, labelled with its
//! target. The [`Exit`] accepts the stream and connects to the target, if that is permitted. At both
//! ends [`join_socket`] copies between the stream and a TCP socket.

mod carrier;
mod connect;
mod copy;
mod entrance;
mod exit;
mod stream;
mod typists;

pub(crate) use carrier::{Streams, Tunnel, TunnelError};
pub(crate) use copy::join_socket;
pub(crate) use entrance::Entrance;
pub(crate) use exit::{Exit, NotPermitted, Request};
pub use stream::Stream;
