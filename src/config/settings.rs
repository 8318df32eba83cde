//! What a sender, a receiver and a relay are set up with, wherever that came from.

use std::path::PathBuf;
use std::sync::Arc;

use super::permit::{LocalPermit, Permit};
use crate::code::Params;
use crate::link::{DialSpec, ListenSpec, PublicKey, WaitSpec};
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
    /// Each path must pin the keys that the senders list for it.
    pub paths: Vec<Inlet>,
    pub senders: Vec<Arc<Account>>,
    /// The folders of senders that have been revoked, which stay closed to the others.
    pub former_folders: Vec<PathBuf>,
    /// The folders, of either kind of sender, that must be empty when their sender first comes.
    pub invited_folders: Vec<PathBuf>,
    pub allow_pure: bool,
    pub allow_bond: bool,
    /// A program and its first arguments, to run for each complete file.
    pub on_complete: Vec<String>,
    /// The files that all this was read from, which no sender may replace.
    pub own_files: Vec<PathBuf>,
}

/// How one path comes in to a receiver.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Inlet {
    Listen(ListenSpec),
    Wait(WaitSpec),
}

impl Inlet {
    /// Where the receiver listens, or the relay that it dials.
    pub fn address(&self) -> &String {
        match self {
            Self::Listen(spec) => &spec.address,
            Self::Wait(spec) => &spec.relay.address,
        }
    }

    pub fn senders(&self) -> &Vec<PublicKey> {
        match self {
            Self::Listen(spec) => &spec.peers,
            Self::Wait(spec) => &spec.senders,
        }
    }

    pub fn relay(&self) -> Option<&DialSpec> {
        if let Self::Wait(spec) = self { Some(&spec.relay) } else { None }
    }
}

impl From<ListenSpec> for Inlet {
    fn from(spec: ListenSpec) -> Self {
        Self::Listen(spec)
    }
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
    /// Where this sender's tunnels may have the receiver listen. What is permitted to all holds only for a
    /// sender that has neither list.
    pub permit_listen: Option<Vec<LocalPermit>>,
}

#[derive(Clone, Debug)]
pub(crate) struct RelayConfig {
    /// The path that this relay serves, from 0. Only the chaos proxy needs N and T.
    pub path: usize,
    pub params: Params,
    pub listen: ListenSpec,
    /// The next hop, unless the receiver dials this relay.
    pub forward: Option<DialSpec>,
}

impl RelayConfig {
    /// Where the path goes on to, for people.
    pub fn next_hop(&self) -> String {
        self.forward.as_ref().map_or("the receiver".to_owned(), |it| it.address.clone())
    }
}

impl ReceiverConfig {
    /// A receiver for one sender, which may come through any key that `paths` pin.
    pub fn for_one_sender(
        params: Params,
        paths: Vec<impl Into<Inlet>>,
        name: &str,
        secret: Secret,
    ) -> Self {
        let paths: Vec<Inlet> = paths.into_iter().map(Into::into).collect();
        let keys = paths.iter().map(|path| path.senders().clone()).collect();
        let account =
            Account { name: name.to_owned(), secrets: vec![secret], keys, ..Account::default() };
        let (on_complete, own_files, former_folders, invited_folders) = Default::default();
        Self {
            params,
            paths,
            senders: vec![account.into()],
            former_folders,
            invited_folders,
            allow_pure: true,
            allow_bond: true,
            on_complete,
            own_files,
        }
    }
}
