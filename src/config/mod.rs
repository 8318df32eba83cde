//! Configuration files. Each is TOML with a `version` and a `role`.

#[cfg(feature = "cli")]
pub(crate) mod edit;
mod file;
pub(crate) mod flaws;
mod mistakes;
mod permit;
mod roles;
mod settings;
pub(crate) mod values;

pub(crate) use file::{ConfigError, ConfigFile, OneOrMore, parsed};
pub(crate) use mistakes::in_wrong_case;
pub(crate) use permit::{Local, LocalPermit, Permit, Target};
pub(crate) use roles::{Address, Invitation, read_receiver, read_sender, receiver, relay, sender};
pub(crate) use settings::{Account, Inlet, ReceiverConfig, RelayConfig, SenderConfig};
