//! vpec's own servers, and their client. `proto/store.md` gives the bytes and the reasoning. Each module uses
//! only those above it:
//!
//! - `record`, `checkpoint`, `message`: what is signed, and what a node is asked
//! - `cluster`: connections to all the nodes
//! - `survey`, `earlier`, `reader`: finding versions and fetching stripes, for the client and for a repair
//! - `server`: one node
//! - `client`: what the commands need of nodes

pub(super) mod checkpoint;
pub(crate) mod client;
pub(super) mod cluster;
mod earlier;
pub(super) mod message;
pub(super) mod reader;
pub(super) mod record;
pub(crate) mod server;
pub(super) mod survey;
