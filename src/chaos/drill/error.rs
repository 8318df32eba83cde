//! What stops a drill.

use std::io;

use crate::chaos::rules::OrderError;
use crate::link::LinkError;
use crate::runtime::PathError;

/// The drill itself could not be carried out. This says nothing about the promises.
#[derive(Debug, thiserror::Error)]
pub(crate) enum DrillError {
    #[error("cannot use the drill's files: {0}; set TMPDIR to a folder with room for a copy")]
    Files(#[from] io::Error),
    #[error("cannot use a socket on loopback: {0}")]
    Socket(io::Error),
    #[error(transparent)]
    Net(#[from] LinkError),
    #[error(transparent)]
    Path(#[from] PathError),
    #[error(transparent)]
    Order(#[from] OrderError),
    #[error("a drill crashed: {0}")]
    Crashed(#[from] tokio::task::JoinError),
}
