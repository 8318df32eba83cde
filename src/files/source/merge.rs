//! Several sources that arrive in one folder, as `cp a/ b/ c DEST` has them.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use super::Pipe;
use super::place::Branch;
use crate::files::Named;
use crate::files::named::Reach;

/// All that would arrive under one name.
#[derive(Default)]
pub(super) struct Group {
    pub members: Vec<Member>,
    /// What the user named within this name.
    pub within: BTreeMap<OsString, Named>,
}

pub(super) struct Member {
    pub folder: Arc<Branch>,
    /// `.` stands for the folder itself.
    pub name: OsString,
    pub reach: Reach,
    pub source: Source,
}

pub(super) enum Source {
    /// The walk has found the entry.
    Found,
    Named,
    /// The user has named the entry, and it is sent as a stream.
    Stream(Arc<Pipe>),
}

/// The folder of the last path that the user named, which the next most likely shares.
#[derive(Default)]
pub(super) struct LastFolder(Option<Arc<Branch>>);

impl LastFolder {
    pub fn at(&mut self, path: &Path) -> Arc<Branch> {
        let shared = self.0.take().filter(|last| last.name == path.as_os_str());
        self.0.insert(shared.unwrap_or_else(|| Branch::top(path.to_owned()))).clone()
    }
}

impl Group {
    pub fn of(member: Member) -> Self {
        Self { members: vec![member], within: BTreeMap::new() }
    }

    pub fn named(named: Named, last: &mut LastFolder) -> Self {
        let members = named.sources.into_iter().map(|source| {
            let split = source.path.parent().zip(source.path.file_name());
            let (folder, name) =
                split.filter(|_| !source.is_folder).unwrap_or((&source.path, ".".as_ref()));
            let (folder, name) = (last.at(folder), name.to_owned());
            Member { folder, name, reach: source.reach, source: Source::named(source.pipe) }
        });
        Self { members: members.collect(), within: named.within }
    }
}

impl Source {
    pub fn named(pipe: Option<Arc<Pipe>>) -> Self {
        pipe.map_or(Self::Named, Self::Stream)
    }
}

impl Member {
    /// The branch for this member, which must be a folder.
    pub fn as_folder(&self) -> Arc<Branch> {
        if self.name == "." { self.folder.clone() } else { self.folder.child(self.name.clone()) }
    }
}

impl Reach {
    /// The reach of the entries in a folder that has this reach, if they are sent at all.
    pub(super) fn below(self) -> Option<Self> {
        match self {
            Self::Everything => Some(self),
            Self::Entries => Some(Self::Itself),
            Self::Itself | Self::Way | Self::Nothing => None,
        }
    }
}
