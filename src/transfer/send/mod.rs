//! The sending end of transfers, and the two services that start them.

mod attempt;
mod listen;
mod options;
mod outlet;
mod sender;
mod watch;

pub(crate) use listen::StreamListener;
pub(crate) use options::{SendOptions, Source};
pub(crate) use sender::Sender;
pub(crate) use watch::{WatchOptions, Watcher};
