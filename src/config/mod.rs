//! Configuration files. Each is TOML with a `version` and a `role`.

mod file;
pub(crate) mod flaws;
mod mistakes;
mod permit;
mod roles;
mod settings;
pub(crate) mod values;

pub(crate) use file::{ConfigError, ConfigFile, OneOrMore, parsed};
pub(crate) use mistakes::in_wrong_case;
pub(crate) use permit::{Permit, Target};
pub(crate) use roles::{Address, read_receiver, receiver, relay, sender};
pub(crate) use settings::{Account, ReceiverConfig, RelayConfig, SenderConfig};
