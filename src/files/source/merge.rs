//! Several sources that arrive in one folder, as `cp a/ b/ c DEST` has them.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;

use super::place::Branch;
use super::{Pipe, Selection};
use crate::files::Named;
use crate::files::named::Reach;
use crate::wire::sync::Time;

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
    /// The selection in the member's folder, if that differs from the transfer's own.
    pub scope: Option<Arc<dyn Selection>>,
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
            Member::new(folder, name, source.reach, Source::named(source.pipe))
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
    pub fn new(folder: Arc<Branch>, name: OsString, reach: Reach, source: Source) -> Self {
        Self { folder, name, reach, source, scope: None }
    }

    /// Makes this member what its link leads to. The link was last `changed` at that time.
    pub fn lead_to(&mut self, real: &Path, changed: Time) {
        let (folder, name) = real.parent().zip(real.file_name()).unwrap_or((real, ".".as_ref()));
        (self.folder, self.name) =
            (Branch::through_link(folder.to_owned(), changed), name.to_owned());
    }

    /// The name that the member at `relative` had in its scope's folder, before any link was followed.
    pub fn own_name<'a>(&'a self, relative: &'a Path) -> &'a OsStr {
        let is_scopes_folder = self.name == "." && matches!(self.source, Source::Named);
        relative.file_name().filter(|_| !is_scopes_folder).unwrap_or(&self.name)
    }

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
