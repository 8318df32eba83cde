//! The owner, the group, the access lists and the extended attributes that an entry ends up with.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use cap_std::fs::{Metadata, MetadataExt};
use rustix::fs::{Gid, Uid, fchmod, fstat};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid, getgroups};
use uzers::{Groups, Users, UsersCache};

use super::place::Shared;
use super::{Order, SinkError, Storing};
use crate::files::access::AccessLists;
use crate::files::xattrs::{self, Holder};
use crate::sync::Lock;
use crate::text::{escape, escape_path, shorten};
use crate::wire::sync::{Details, Id, SyncOptions, Xattr};

/// The cache of accounts is emptied after this many entries. A sender could otherwise fill it with names.
const MAX_CACHED: usize = 100_000;
const MAX_NAME: usize = 256;

#[derive(Clone, Default)]
pub(super) struct Extras {
    pub owner: Option<u32>,
    pub group: Option<u32>,
    /// The group that the mode is meant for, even if this user cannot give it.
    pub meant_group: Option<u32>,
    pub access_lists: Option<AccessLists>,
    xattrs: Option<Vec<Xattr>>,
    privileges: bool,
}

/// The owner and the group that the user wants for every entry, in place of the source's.
#[derive(Clone, Copy, Default)]
pub(super) struct Ownership {
    owner: Option<u32>,
    group: Option<u32>,
}

impl Ownership {
    pub fn look_up(storing: &Storing) -> Result<Self, SinkError> {
        let find = |given: &Option<Vec<u8>>, kind, by_name: fn(&OsStr) -> Option<u32>| {
            let Some(name) = given else { return Ok(None) };
            let number = str::from_utf8(name)
                .ok()
                .and_then(|it| it.parse().ok())
                .filter(|it| *it != u32::MAX);
            let found = number.or_else(|| by_name(OsStr::from_bytes(name)));
            found.map(Some).ok_or_else(|| SinkError::UnknownAccount {
                kind,
                name: shorten(&escape(name), 200),
            })
        };
        Ok(Self {
            owner: find(&storing.owner, "user", |name| Some(uzers::get_user_by_name(name)?.uid()))?,
            group: find(&storing.group, "group", |name| {
                Some(uzers::get_group_by_name(name)?.gid())
            })?,
        })
    }
}

/// Turns the sender's users and groups into this host's.
pub(super) struct Accounts {
    options: SyncOptions,
    ownership: Ownership,
    cache: UsersCache,
    lookups: usize,
    /// The only owner and groups that are tried under `ids_where_possible`, unless the user is root.
    own: Option<(u32, Vec<u32>)>,
}

impl Accounts {
    pub fn new(&Order { options, ownership, .. }: &Order) -> Self {
        let own = (options.ids_where_possible && !geteuid().is_root()).then(|| {
            let groups = getgroups().unwrap_or_default().into_iter().chain([getegid()]);
            (geteuid().as_raw(), groups.map(Gid::as_raw).collect())
        });
        Self { options, ownership, cache: UsersCache::new(), lookups: 0, own }
    }

    /// Takes from `details` only what the options ask for.
    pub fn extras(&mut self, details: &Details) -> Extras {
        self.lookups += 1;
        if self.lookups.is_multiple_of(MAX_CACHED) {
            self.cache = UsersCache::new();
        }
        let SyncOptions { owners, groups, access_lists, xattrs, privileges, numeric_ids, .. } =
            self.options;
        let resolve = |id: &Id, is_user: bool| {
            let find = |name: &OsStr| match is_user {
                true => Some(self.cache.get_user_by_name(name)?.uid()),
                false => Some(self.cache.get_group_by_name(name)?.gid()),
            };
            let named = (!numeric_ids && (1..=MAX_NAME).contains(&id.name.len()))
                .then(|| find(OsStr::from_bytes(&id.name)));
            named.flatten().unwrap_or(id.number)
        };
        // To `chown` the largest number means "as it is".
        let id = |id: &Option<Id>, is_user| {
            Some(resolve(id.as_ref()?, is_user)).filter(|it| *it != u32::MAX)
        };
        let own = self.own.as_ref();
        let kept = |all: &Vec<Xattr>| {
            let mut kept = all.clone();
            kept.retain(|(name, _)| xattrs::is_kept(name, privileges));
            kept
        };
        let meant_group = self.ownership.group.or_else(|| id(&details.group, false));
        Extras {
            meant_group,
            owner: (owners
                .then(|| self.ownership.owner.or_else(|| id(&details.owner, true)))
                .flatten())
            .filter(|owner| own.is_none_or(|(user, _)| user == owner)),
            group: meant_group
                .filter(|group| groups && own.is_none_or(|(_, ours)| ours.contains(group))),
            access_lists: (details.access_lists.as_ref().filter(|_| access_lists))
                .map(|it| AccessLists::from_grants(it, resolve)),
            xattrs: details.xattrs.as_ref().filter(|_| xattrs).map(kept),
            privileges,
        }
    }
}

impl Extras {
    /// All that an entry here has, for a copy of it.
    pub fn of(entry: Holder<'_>, found: &Metadata, privileges: bool) -> io::Result<Self> {
        Ok(Self {
            owner: geteuid().is_root().then(|| found.uid()),
            group: Some(found.gid()),
            meant_group: Some(found.gid()),
            access_lists: (!found.is_symlink())
                .then(|| AccessLists::of(entry, found.is_dir()))
                .transpose()?,
            xattrs: Some(entry.read(privileges)?),
            privileges,
        })
    }

    /// What `chown` has to change in an entry that has this owner and group, if anything.
    pub fn new_ids(&self, owner: u32, group: u32) -> Option<(Option<Uid>, Option<Gid>)> {
        let owner = self.owner.filter(|wanted| *wanted != owner).map(Uid::from_raw);
        let group = self.group.filter(|wanted| *wanted != group).map(Gid::from_raw);
        (owner.is_some() || group.is_some()).then_some((owner, group))
    }

    pub fn has_xattrs(&self) -> bool {
        self.xattrs.is_some()
    }

    pub fn xattrs_are_met(&self, entry: Holder<'_>) -> bool {
        let is_met = |new: &Vec<Xattr>| entry.read(self.privileges).is_ok_and(|old| old == *new);
        self.xattrs.as_ref().is_none_or(is_met)
    }

    /// Sets every extended attribute that the disk takes, and notes the refused ones in `shared.unmet`. The
    /// entry may be left with a mode that lets its owner write.
    pub fn set_xattrs(&self, entry: Holder<'_>, place: &Path, shared: &Shared) -> io::Result<()> {
        let Some(new) = &self.xattrs else { return Ok(()) };
        let old = entry.read(self.privileges)?;
        if old == *new {
            return Ok(());
        }
        if let Holder::Open(handle) = entry
            && let mode = fstat(handle)?.st_mode & 0o7777
            && mode & 0o200 == 0
        {
            let _ = fchmod(handle, (mode | 0o200).into());
        }
        let refused = entry.write(&old, new);
        let cause = match refused.iter().map(|(_, errno)| *errno).max_by_key(|it| *it == Errno::IO)
        {
            None => return Ok(()),
            Some(Errno::IO) => return Err(Errno::IO.into()),
            // The room that ran out is the entry's own, and the disk is not full.
            Some(Errno::NOSPC) => {
                "this disk has no room for so many extended attributes".to_owned()
            }
            Some(errno) => errno.to_string(),
        };
        let names: Vec<_> = refused.iter().map(|(name, _)| escape(name)).collect();
        let (names, place) = (shorten(&names.join(", "), 400), shorten(&escape_path(place), 800));
        shared
            .unmet
            .locked()
            .push(format!("cannot set the extended attribute {names} of {place}: {cause}"));
        Ok(())
    }
}
