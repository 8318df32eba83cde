//! Live datagrams: the application that carries UDP both ways, each datagram within a deadline.
//!
//! Each `-L udp:` is a stream of the tunnel, which names its target, and a live channel of the tunnel's session.
//! Each module in this list uses only those above it.
//!
//! ```text
//! packer       puts datagrams into blocks                       no I/O
//! unpacker     takes datagrams out of blocks, and finds gaps    no I/O
//! advice       words for a stream that does not fit
//! flow         drives the packer and the unpacker on a channel
//! entrance, exit
//! ```

mod advice;
mod entrance;
mod exit;
mod flow;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod packer;
#[cfg(test)]
mod tests;
mod unpacker;

use std::ops::RangeInclusive;
use std::time::Duration;

pub(crate) use entrance::LiveEntrance;
pub(crate) use exit::{echo, echo_of, serve};

pub(crate) const LATENCIES: RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_secs(10);

/// One forward keeps this many clients apart. A further client replaces the one that has been idle longest.
const MAX_CLIENTS: usize = 1024;
