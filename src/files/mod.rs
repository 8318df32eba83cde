//! Walking sources, writing results, resume records and erasure maps. Everything here blocks.

mod chunks;
mod folder;
pub(crate) mod map;
pub(crate) mod outputs;
pub(crate) mod sink;
pub(crate) mod source;

pub(crate) use folder::Stamp;

/// The transfer has ended, so there is nowhere to send anything.
#[derive(Debug)]
pub(crate) struct Stopped;
