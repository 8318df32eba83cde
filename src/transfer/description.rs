//! What a transfer is to do. `send`, `cp` and the library each fill in a [`Description`].

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::code::Params;
use crate::files::Filter;
use crate::files::sink::Storing;
use crate::files::source::{FileOptions, Pipe, Roots, Selection};
use crate::wire::handshake::{Mode, Terms};

/// All that the user has asked of a transfer, but for its source. `cp` gives it to the far end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Description {
    pub files: FileOptions,
    /// Says which files are left out, and so are never deleted.
    pub filter: Arc<Filter>,
    /// Only a receiver that the same user has started takes this.
    pub storing: Storing,
    /// The folder to write in, within the one that the receiver gives this sender.
    pub to: Vec<u8>,
    pub mode: Mode,
    /// Every link runs from one end to the other, as in `cp`.
    #[serde(skip)]
    pub is_direct: bool,
    pub repair: bool,
    /// The user has asked for each piece to go once, on one path.
    pub bond: bool,
    /// The bytes a second of contents, listings and replies, over all of a sender's transfers.
    pub rate_limit: Option<u64>,
    pub timeout: Duration,
    /// How long the receiver waits for a late path, if that is not left to the receiver.
    pub patience: Option<Duration>,
}

impl Description {
    pub fn bonds(&self, params: Params) -> bool {
        Terms::bonds(params, self.mode, self.bond)
    }
}

impl Default for Description {
    fn default() -> Self {
        Self {
            files: FileOptions::default(),
            filter: Arc::default(),
            storing: Storing::default(),
            to: Vec::new(),
            mode: Mode::Default,
            is_direct: false,
            repair: true,
            bond: false,
            rate_limit: None,
            timeout: Duration::from_secs(30),
            patience: None,
        }
    }
}

#[derive(Clone)]
pub(crate) enum Source {
    Tree {
        roots: Roots,
        selection: Arc<dyn Selection>,
    },
    /// `name` is what a receiver that writes to a folder calls the stream.
    Stream {
        input: Arc<Pipe>,
        name: Vec<u8>,
    },
}

impl Source {
    /// Whether the source can be read a second time.
    pub fn can_resume(&self) -> bool {
        matches!(self, Self::Tree { roots, .. } if !roots.has_pipe())
    }
}
