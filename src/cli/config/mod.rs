//! Configuration files. Each is TOML with a `version` and a `role`.

mod file;
pub(crate) mod flaws;
mod mistakes;
mod roles;

pub(crate) use file::{ConfigFile, OneOrMore, parsed};
pub(crate) use mistakes::in_wrong_case;
pub(crate) use roles::{Address, read_receiver, receiver, relay, sender};
