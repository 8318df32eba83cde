//! The public API of the network stack. It is a thin layer, so that what is below it can change.

mod error;
mod receiver;
mod report;
mod sender;

pub use error::{Error, ErrorKind};
pub use receiver::{Incoming, IncomingFiles, IncomingStream, Receiver};
pub use report::{PathReport, Progress, Report};
pub use sender::{SendOptions, Sender};

pub use crate::tunnel::Stream;
