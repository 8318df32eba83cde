//! Configuration files. Each is TOML with a `version` and a `role`.

mod file;

pub(crate) use file::{ConfigFile, OneOrMore, parsed};
