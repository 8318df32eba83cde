//! `vpec key`: single keys, for adding a sender or rotating a path.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::{Exit, Outcome, Output};
use crate::config::{self, ConfigError, ConfigFile, Inlet, RelayConfig};
use crate::link::{PublicKey, key_file};
use crate::wire::Secret;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Write a new key or end-to-end secret, and print its public key
    New { file: PathBuf },
    /// Print the public key of a key file, or of each path in a configuration, to pin at the other end
    Show { file: PathBuf },
}

pub(super) fn run(command: &Command, output: &Output) -> Outcome {
    let (Command::New { file } | Command::Show { file }) = command;
    if let Command::New { .. } = command {
        key_file::create(file, &Secret::generate())?;
    }
    let keys = match key_file::load(file) {
        Ok(key) => vec![key],
        Err(not_a_key) => keys_in_configuration(file)?.ok_or(not_a_key)?,
    };
    for public in keys.iter().map(|key| PublicKey::of(key).to_string()) {
        output.event("key", json!({ "public_key": public }));
        output.say(public);
    }
    Ok(Exit::Complete)
}

/// In the order of the paths. `None` if `path` is not the file of a sender, a receiver or a relay.
fn keys_in_configuration(path: &Path) -> Result<Option<Vec<Secret>>, ConfigError> {
    let Ok(file) = ConfigFile::read(path) else { return Ok(None) };
    let of_inlet = |inlet| match inlet {
        Inlet::Listen(spec) => spec.key,
        Inlet::Wait(spec) => spec.relay.key,
    };
    Ok(Some(match file.role().as_deref() {
        Some("sender") => config::read_sender(&file)?.paths.into_iter().map(|it| it.key).collect(),
        Some("receiver") => config::read_receiver(&file)?.paths.into_iter().map(of_inlet).collect(),
        Some("relay") => {
            let RelayConfig { listen, forward, .. } = config::relay(path)?;
            let onward = forward.map(|it| it.key).filter(|key| *key != listen.key);
            [listen.key].into_iter().chain(onward).collect()
        }
        _ => return Ok(None),
    }))
}
