//! `vpec key`: single keys, for adding a sender or rotating a path.

use std::path::PathBuf;

use serde_json::json;

use super::{Exit, Outcome, Output};
use crate::link::{PublicKey, key_file};
use crate::wire::Secret;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Write a new key or end-to-end secret, and print its public key
    New { file: PathBuf },
    /// Print a key file's public key, to pin at the other end
    Show { file: PathBuf },
}

pub(super) fn run(command: &Command, output: &Output) -> Outcome {
    let (Command::New { file } | Command::Show { file }) = command;
    if let Command::New { .. } = command {
        key_file::create(file, &Secret::generate())?;
    }
    let public = PublicKey::of(&key_file::load(file)?).to_string();
    output.event("key", json!({ "public_key": public }));
    output.say(public);
    Ok(Exit::Complete)
}
