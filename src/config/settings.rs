//! What a sender, a receiver and a relay are set up with, wherever that came from.

use std::path::PathBuf;
use std::sync::Arc;

use super::permit::Permit;
use crate::code::Params;
use crate::link::{DialSpec, ListenSpec, PublicKey};
use crate::wire::Secret;

#[derive(Clone, Debug)]
pub(crate) struct SenderConfig {
    pub params: Params,
    pub secret: Secret,
    pub paths: Vec<DialSpec>,
}

#[derive(Clone, Debug)]
pub(crate) struct ReceiverConfig {
    pub params: Params,
    /// Each listener must pin the keys that the senders list for its path.
    pub paths: Vec<ListenSpec>,
    pub senders: Vec<Arc<Account>>,
    pub allow_pure: bool,
    pub allow_bond: bool,
    /// A program and its first arguments, to run for each complete file.
    pub on_complete: Vec<String>,
    /// The files that all this was read from, which no sender may replace.
    pub own_files: Vec<PathBuf>,
}

/// A sender that may use a receiver.
#[derive(Clone, Debug, Default)]
pub(crate) struct Account {
    pub name: String,
    pub secrets: Vec<Secret>,
    /// For each path, the keys that this sender's traffic may come through.
    pub keys: Vec<Vec<PublicKey>>,
    /// Where this sender's files go, relative to the output folder.
    pub folder: PathBuf,
    /// For a sender with no `folder` in the file: the folder named after it, where its files go unless it has
    /// the output folder itself.
    pub folder_by_name: Option<PathBuf>,
    pub quota: Option<u64>,
    /// What this sender's tunnels may reach, in place of what the receiver permits to all.
    pub permit: Option<Vec<Permit>>,
}

#[derive(Clone, Debug)]
pub(crate) struct RelayConfig {
    /// The path that this relay serves, from 0. Only the chaos proxy needs N and T.
    pub path: usize,
    pub params: Params,
    pub listen: ListenSpec,
    pub forward: DialSpec,
}

impl ReceiverConfig {
    /// A receiver for one sender, which may come through any key that `paths` pin.
    pub fn for_one_sender(
        params: Params,
        paths: Vec<ListenSpec>,
        name: &str,
        secret: Secret,
    ) -> Self {
        let keys = paths.iter().map(|path| path.peers.clone()).collect();
        let account =
            Account { name: name.to_owned(), secrets: vec![secret], keys, ..Account::default() };
        let (on_complete, own_files) = Default::default();
        Self {
            params,
            paths,
            senders: vec![account.into()],
            allow_pure: true,
            allow_bond: true,
            on_complete,
            own_files,
        }
    }
}
