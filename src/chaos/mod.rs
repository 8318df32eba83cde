//! The adversary: a proxy in place of the relays, the attacks that it runs, and a record of them.

mod adversary;
pub(crate) mod attacks;
mod council;
pub(crate) mod drill;
mod lane;
mod proxy;
pub(crate) mod record;
mod rivals;
mod rules;
mod socket;
mod tape;
mod turn;

pub(crate) use adversary::Adversary;
pub(crate) use proxy::Proxy;
pub(crate) use rules::{Order, OrderError, Rule};
