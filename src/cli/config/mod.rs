//! Configuration files. Each is TOML with a `version` and a `role`.

mod file;
mod roles;

pub(crate) use file::{ConfigFile, OneOrMore, parsed};
pub(crate) use roles::{Address, receiver, relay, sender};
