//! Walking sources, writing results, resume records and erasure maps. Everything here blocks.

pub(crate) mod access;
mod chunks;
pub(crate) mod filter;
mod folder;
pub(crate) mod map;
pub(crate) mod mode_changes;
mod named;
mod node;
pub(crate) mod outputs;
mod pieces;
pub(crate) mod sink;
pub(crate) mod source;
mod xattrs;

use std::sync::Arc;

pub(crate) use filter::Filter;
pub(crate) use folder::Stamp;
pub(crate) use named::{Depth, Named};

use crate::wire::change::Change;

/// Tells the user of a change, at whichever end they are.
pub(crate) type OnChange = Arc<dyn Fn(Change) + Send + Sync>;

/// The transfer has ended, so there is nowhere to send anything.
#[derive(Debug)]
pub(crate) struct Stopped;
