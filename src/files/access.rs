//! POSIX access lists. Where a transfer does not carry them, the mode alone has to keep out everyone whom the
//! list keeps out.

use std::io;
use std::sync::LazyLock;
#[cfg(feature = "cli")]
use std::{fs::File, os::fd::AsFd, os::unix::fs::MetadataExt, path::Path};

use rustix::process::{getegid, geteuid};
use uzers::os::unix::GroupExt;

use super::xattrs::Holder;
use crate::wire::sync::{Grant, Id};

const ACCESS: &[u8] = b"system.posix_acl_access";
const DEFAULT: &[u8] = b"system.posix_acl_default";

/// The tags of a list's entries.
const OWNER: u8 = 0x01;
const NAMED_USER: u8 = 0x02;
const GROUP: u8 = 0x04;
const NAMED_GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;
/// The id of an entry that names no one.
const NO_ID: u32 = u32::MAX;

/// After a version of four bytes, each entry has eight: a tag, rights and an id.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct AccessList(Vec<u8>);

/// An entry's own list, and the one that a folder gives to new entries.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct AccessLists([Option<AccessList>; 2]);

impl AccessLists {
    pub fn of(entry: Holder<'_>, is_folder: bool) -> io::Result<Self> {
        let own = if entry.surely_lacks(ACCESS) { None } else { AccessList::of(entry)? };
        Ok(Self([own, if is_folder { AccessList::default_of(entry)? } else { None }]))
    }

    /// `id` is given a number, and whether that is a user's.
    pub fn to_grants(&self, id: impl Fn(u32, bool) -> Id) -> [Vec<Grant>; 2] {
        let grant = |(tag, rights, number)| {
            let id = matches!(tag, NAMED_USER | NAMED_GROUP).then(|| id(number, tag == NAMED_USER));
            Grant { tag, rights, id }
        };
        self.0.each_ref().map(|list| list.iter().flat_map(AccessList::entries).map(grant).collect())
    }

    /// `number` is given an id, and whether that is a user's.
    pub fn from_grants(lists: &[Vec<Grant>; 2], number: impl Fn(&Id, bool) -> u32) -> Self {
        let entry = |Grant { tag, rights, id }: &Grant| {
            (*tag, *rights, id.as_ref().map_or(NO_ID, |id| number(id, *tag == NAMED_USER)))
        };
        Self(lists.each_ref().map(|grants| {
            let mut entries: Vec<_> = grants.iter().map(entry).collect();
            entries.sort_by_key(|&(tag, _, id)| (tag, id));
            (!entries.is_empty()).then(|| AccessList::of_entries(&entries))
        }))
    }

    /// These lists as they are once their entry has `mode`.
    pub fn with_mode(&self, mode: u32) -> Self {
        let Self([own, default]) = self;
        Self([own.as_ref().map(|list| list.with_mode(mode)), default.clone()])
    }

    /// The widest `mode` that lets no one new in, if these lists cannot be given.
    pub fn narrow(&self, mode: u32) -> u32 {
        self.0[0].as_ref().map_or(mode, |list| list.narrow(mode))
    }

    pub fn give(&self, entry: Holder<'_>, is_folder: bool) -> io::Result<()> {
        let old = Self::of(entry, is_folder)?;
        let lists = [ACCESS, DEFAULT].into_iter().zip(self.0.iter().zip(&old.0));
        let mut changed = lists.filter(|(_, (new, old))| new != old);
        Ok(changed
            .try_for_each(|(name, (new, _))| entry.set(name, new.as_ref().map(|it| &it.0[..])))?)
    }
}

impl AccessList {
    pub fn of(entry: Holder<'_>) -> io::Result<Option<Self>> {
        Ok(entry.get(ACCESS)?.map(Self))
    }

    /// The list that a folder gives to new entries.
    pub fn default_of(folder: Holder<'_>) -> io::Result<Option<Self>> {
        Ok(folder.get(DEFAULT)?.map(Self))
    }

    fn entries(&self) -> impl Iterator<Item = (u8, u8, u32)> {
        let entries = self.0.get(4..).unwrap_or_default().as_chunks::<8>().0.iter();
        entries.map(|&[tag, _, rights, _, id @ ..]| (tag, rights & 7, u32::from_le_bytes(id)))
    }

    /// A mode stands for the entries of the owner, of the mask or else the group, and of the others.
    fn with_mode(&self, mode: u32) -> Self {
        let middle = if self.rights(MASK).is_some() { MASK } else { GROUP };
        let entry =
            |(tag, rights, id)| match [OTHERS, middle, OWNER].iter().position(|it| *it == tag) {
                Some(class) => (tag, (mode >> (3 * class) & 7) as u8, id),
                None => (tag, rights, id),
            };
        Self::of_entries(&Vec::from_iter(self.entries().map(entry)))
    }

    fn of_entries(entries: &[(u8, u8, u32)]) -> Self {
        let entry =
            |&(tag, rights, id): &(u8, u8, u32)| [[tag, 0, rights, 0], id.to_le_bytes()].concat();
        Self(2_u32.to_le_bytes().into_iter().chain(entries.iter().flat_map(entry)).collect())
    }

    /// Gives `entry` this list, or takes away the one that it got from its folder.
    pub fn give(list: Option<&Self>, entry: Holder<'_>) -> io::Result<()> {
        match list {
            None if Self::of(entry)?.is_none() => Ok(()),
            _ => Ok(entry.set(ACCESS, list.map(|list| &list.0[..]))?),
        }
    }

    /// Whether `entry` has a list that gives the group's bits to users or groups that it names.
    pub fn names_others(entry: Holder<'_>) -> bool {
        let list = Self::of(entry).ok().flatten();
        list.is_some_and(|list| list.rights(NAMED_USER).or(list.rights(NAMED_GROUP)).is_some())
    }

    /// The rights that all the entries with this tag give, if there are any.
    fn rights(&self, tag: u8) -> Option<u32> {
        let entries = self.entries().filter(|entry| entry.0 == tag);
        entries.map(|(_, rights, _)| u32::from(rights)).reduce(|all, one| all & one)
    }

    /// The permission bits that a default list lets a new entry have.
    pub fn allowed(&self) -> Option<u32> {
        let group = self.rights(MASK).or(self.rights(GROUP))?;
        Some(self.rights(OWNER)? << 6 | group << 3 | self.rights(OTHERS)?)
    }

    /// Narrows `mode` so that, without this list, it lets no one new in. While there is a list, the group's
    /// bits are its mask. Without the list, a user whom it names counts among the group or the others.
    fn narrow(&self, mode: u32) -> u32 {
        let mask = mode >> 3 & 7;
        let named = |tag| self.rights(tag).map_or(7, |rights| rights & mask);
        let group = self.rights(GROUP).unwrap_or(0) & named(NAMED_USER);
        mode & (!0o77 | group << 3 | named(NAMED_USER) & named(NAMED_GROUP))
    }
}

/// Gives this user and `folder`'s group full rights to whatever is created under it from now on, whatever the
/// umask. A list that the folder has already is someone's choice, and stays.
#[cfg(feature = "cli")]
pub(crate) fn share_new_entries(folder: &Path) -> io::Result<()> {
    let folder = File::open(folder)?;
    let holder = Holder::Open(folder.as_fd());
    if AccessList::default_of(holder)?.is_some() {
        return Ok(());
    }
    let list = AccessList::of_entries(&[
        (OWNER, 7, NO_ID),
        (NAMED_USER, 7, geteuid().as_raw()),
        (GROUP, 0, NO_ID),
        (NAMED_GROUP, 7, folder.metadata()?.gid()),
        (MASK, 7, NO_ID),
        (OTHERS, 0, NO_ID),
    ]);
    Ok(holder.set(DEFAULT, Some(&list.0))?)
}

/// The widest mode that admits no one whom `entry` keeps out with its `mode` and any access list.
pub(super) fn plain_mode(entry: Holder<'_>, mode: u32) -> io::Result<u32> {
    let list =
        if mode & 0o77 == 0 || entry.surely_lacks(ACCESS) { None } else { AccessList::of(entry)? };
    Ok(list.map_or(mode, |list| list.narrow(mode)))
}

/// The permission bits of `plain_mode`, for an open file.
#[cfg(feature = "cli")]
pub(crate) fn plain_mode_of(file: &File) -> io::Result<u32> {
    plain_mode(Holder::Open(file.as_fd()), file.metadata()?.mode() & 0o777)
}

/// Narrows `mode` for an entry whose group is not the one that the mode was meant for. Neither the new group
/// nor the old group's members, who now count as others, may gain a right.
pub(super) fn for_another_group(mode: u32) -> u32 {
    mode & (!0o77 | (mode & 7) << 3 | mode >> 3 & 7)
}

/// Narrows `mode`, which was `meant` for one group, for an entry that has `group`. The group's bits must
/// reach neither a different group, unless that is this user's private one, nor the users and groups that the
/// entry's access list names.
pub(super) fn mode_in_group(mode: u32, meant: u32, group: u32, list_names_others: bool) -> u32 {
    let narrow = for_another_group(mode);
    match (meant == group, list_names_others) {
        (true, false) => mode,
        (false, false) if is_private_group(group) => narrow | mode & 0o70,
        _ => narrow,
    }
}

/// As `mode_in_group`, for an open file or folder.
#[cfg(feature = "cli")]
pub(crate) fn mode_for(file: &File, mode: u32, meant_group: u32) -> io::Result<u32> {
    Ok(mode_in_group(
        mode,
        meant_group,
        file.metadata()?.gid(),
        AccessList::names_others(Holder::Open(file.as_fd())),
    ))
}

/// Whether `group` has no member but this process's user, as most systems give each user one.
fn is_private_group(group: u32) -> bool {
    static PRIVATE: LazyLock<Option<u32>> = LazyLock::new(|| {
        let (user, group) = (geteuid().as_raw(), getegid().as_raw());
        let is_private = match (uzers::get_user_by_uid(user), uzers::get_group_by_gid(group)) {
            (Some(user), Some(group)) => {
                user.name() == group.name() && group.members().iter().all(|it| it == user.name())
            }
            _ => user == group,
        };
        is_private.then_some(group)
    });
    *PRIVATE == Some(group)
}

/// The widest mode that opens a new file to no more users than the entry now at `name`, if there is one.
#[cfg(feature = "cli")]
pub(crate) fn mode_in_place_of(name: &Path) -> Option<u32> {
    let old = name.symlink_metadata().ok()?.is_file().then(|| File::open(name).ok()).flatten();
    Some(old.and_then(|old| plain_mode_of(&old).ok()).unwrap_or(0o600))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_mode_keeps_out_whom_the_list_does() {
        for (entries, mode, plain) in [
            (&[(GROUP, 0), (NAMED_USER, 6)][..], 0o660, 0o600),
            (&[(GROUP, 4), (NAMED_USER, 6)], 0o664, 0o644),
            (&[(GROUP, 7), (NAMED_GROUP, 7)], 0o2755, 0o2755),
            (&[(GROUP, 4), (NAMED_USER, 0), (NAMED_USER, 4)], 0o644, 0o600),
            (&[(GROUP, 4), (NAMED_GROUP, 0)], 0o644, 0o640),
            (&[(GROUP, 6), (NAMED_USER, 6)], 0o604, 0o600),
        ] {
            let entries: Vec<_> = entries.iter().map(|&(tag, rights)| (tag, rights, 0)).collect();
            let list = AccessList::of_entries(&entries);
            assert_eq!(list.narrow(mode), plain, "{mode:o}");
        }
    }
}
