//! The sending end of transfers, and the two services that start them.

mod attempt;
mod listen;
mod outlet;
mod pace;
mod reading;
mod removal;
mod sender;
mod watch;

pub(crate) use listen::StreamListener;
pub(crate) use pace::Pace;
pub(crate) use reading::{read_source, total_size};
pub(crate) use removal::{NotRemoved, Removal};
pub(crate) use sender::Sender;
pub(crate) use watch::{WatchOptions, Watcher};
