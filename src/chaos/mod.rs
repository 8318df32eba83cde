//! The adversary: a proxy in place of the relays, the attacks that it runs, and a record of them.
//!
//! The modules on each line use only those on the lines above.
//!
//! ```text
//! record, activity, random, replay_buffer, candidates    parts that do no I/O
//! barrier               holds a block's packets until an attack has read them all
//! half_stream           one direction of one stream
//! context               what an attack can see and do while it has a frame
//! attacks               the attacks, and the list of them
//! rules                 which attacks are in force
//! adversary             what all paths share
//! forwarder, socket     put frames and datagrams through the rules
//! proxy                 a relay on each path
//! drill                 a sender, the proxy and a receiver, and the checks on them
//! ```

mod activity;
mod adversary;
pub(crate) mod attacks;
mod barrier;
mod candidates;
mod context;
pub(crate) mod drill;
mod forwarder;
mod half_stream;
mod proxy;
mod random;
pub(crate) mod record;
mod replay_buffer;
mod rules;
mod socket;

pub(crate) use adversary::Adversary;
pub(crate) use proxy::Proxy;
pub(crate) use rules::{Order, OrderError, Rule, Ways};
