//! What to send, and how.

use std::sync::Arc;
use std::time::Duration;

use crate::code::Code;
use crate::files::source::{Aim, FileOptions, Pipe, Roots, Selection};
use crate::wire::handshake::Mode;

#[derive(Clone)]
pub(crate) struct SendOptions {
    pub code: Code,
    pub mode: Mode,
    pub repair: bool,
    /// Each piece goes once, on one path, and the code only sets the size of blocks.
    pub bond: bool,
    /// The bytes a second of contents, listings and replies, over all transfers.
    pub rate_limit: Option<u64>,
    pub timeout: Duration,
    /// How long the receiver waits for a late path, if that is not left to it.
    pub patience: Option<Duration>,
    pub files: FileOptions,
    pub aim: Aim,
}

impl SendOptions {
    pub fn new(code: Code) -> Self {
        Self {
            code,
            mode: Mode::Default,
            repair: true,
            bond: false,
            rate_limit: None,
            timeout: Duration::from_secs(30),
            patience: None,
            files: FileOptions::default(),
            aim: Aim::default(),
        }
    }
}

#[derive(Clone)]
pub(crate) enum Source {
    Tree {
        roots: Roots,
        selection: Arc<dyn Selection>,
    },
    /// `name` is what a receiver that writes to a folder calls it.
    Stream {
        input: Arc<Pipe>,
        name: Vec<u8>,
    },
}

impl Source {
    /// Whether it can be read a second time.
    pub fn can_resume(&self) -> bool {
        matches!(self, Self::Tree { roots, .. } if !roots.has_pipe())
    }
}
