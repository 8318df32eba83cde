//! A whole file, or an entry that is made in one call, and how it takes its real name.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, MutexGuard};

use cap_std::fs::{Metadata, MetadataExt};
use rustix::io::Errno;

use super::attributes::Wanted;
use super::backups::Fate;
use super::claim::{Claim, make};
use super::hard_links::FirstName;
use super::names::{first_usable, hidden_name, hidden_names, own_hidden_name};
use super::opening::Opened;
use super::place::{Doomed, SinkPlace};
use super::rivals::{Newcomer, Rival, keep_as_previous, spare_previous, stamp_of};
use super::scratch;
use super::snapshots::borrow;
use super::spelling::{self, Spelling};
use crate::files::Stamp;
use crate::files::folder::Folder;
use crate::files::node::Node;
use crate::sys::{Descriptor, Placed, rename_if_free, replace};

pub(super) struct Finished {
    pub place: Arc<SinkPlace>,
    pub name: OsString,
    pub body: Body,
    /// Set if a folder has the entry's name now.
    pub displaces: Option<Doomed>,
    /// Whether what has the name now has the same contents, and so needs no backup.
    pub replaces_its_like: bool,
    /// The entry's number in the listing, if the sender is to hear when it is on disk.
    pub number: Option<u64>,
    /// Shared with the file's other hard links, which wait for this name.
    pub first_name: Option<Arc<FirstName>>,
    pub rival: Rival,
    /// Whether the file is a stream of less than half the size of the file that it replaces.
    pub has_shrunk: bool,
    /// The name that the file was sent under, if a different file keeps that name.
    pub sent_as: Option<OsString>,
}

pub(super) enum Body {
    /// The file that has the name already.
    Kept {
        file: File,
        _descriptor: Descriptor,
    },
    /// The file that has the name already, with new contents. Until they are on disk, `mark` casts doubt on it.
    Overwritten {
        claim: Claim,
        mark: OsString,
    },
    Written {
        claim: Claim,
        map: Option<OsString>,
    },
    /// It is made only when its turn comes, so no other transfer can meet it half-way.
    Node {
        node: Node,
        wanted: Box<Wanted>,
    },
    HardLink(Arc<FirstName>),
    /// A hard link to the entry of this name in a snapshot's folder.
    Borrowed(Arc<Opened>),
}

impl Body {
    pub fn kept(file: File) -> Self {
        Self::Kept { file, _descriptor: Descriptor::hold() }
    }
}

impl Finished {
    pub fn new(place: Arc<SinkPlace>, name: OsString, body: Body) -> Self {
        let rival =
            if place.shared.order.options.keep_both { Rival::Stays } else { Rival::IsReplaced };
        Self {
            place,
            name,
            body,
            displaces: None,
            replaces_its_like: false,
            number: None,
            first_name: None,
            rival,
            has_shrunk: false,
            sent_as: None,
        }
    }

    pub fn file(&self) -> Option<&File> {
        match &self.body {
            Body::Kept { file, .. } => Some(file),
            Body::Written { claim, .. } | Body::Overwritten { claim, .. } => Some(&claim.file),
            Body::Node { .. } | Body::HardLink(_) | Body::Borrowed(_) => None,
        }
    }

    /// Gives the entry its real name. Call it once the contents are on disk.
    pub fn take_name(&mut self) -> io::Result<()> {
        let (_alone, mut was_taken) = (self.meet_rival().inspect_err(|_| self.give_up())?, false);
        let taken = self.place.attempt(|folder| {
            if let Some(doomed) = &self.displaces
                && folder.dir.symlink_metadata(&self.name).is_ok_and(|old| old.is_dir())
            {
                self.place.displace(folder, &self.name, doomed)?;
            }
            let spelling = spelling::check(&self.place, folder, &self.name)?;
            was_taken |= spelling != Spelling::Absent;
            self.take_name_in(folder, spelling)
        });
        if let (Ok(()), Some(first)) = (&taken, &self.first_name) {
            let named = || {
                Ok(Stamp::of(
                    &self.place.attempt(|folder| folder.dir.symlink_metadata(&self.name))?,
                ))
            };
            let _ = self
                .file()
                .map_or_else(named, Stamp::of_file)
                .map(|stamp| first.identity.set(stamp.identity));
        }
        if let (Ok(()), Body::Overwritten { mark, .. }) = (&taken, &self.body) {
            self.place.remove_closed(mark);
        }
        let Body::Written { claim, map } = &self.body else { return taken };
        let is_taken = || self.place.attempt(|folder| Ok(folder.has(&self.name))).unwrap_or(false);
        match &taken {
            Ok(()) => map.iter().for_each(|map| self.place.remove_closed(map)),
            // No later run would get further with a name that clashes.
            Err(error) if error.kind() == ErrorKind::AlreadyExists && is_taken() => {
                scratch::remove(&self.place, claim, map.as_deref());
            }
            Err(_) if was_taken && !is_taken() => {}
            Err(_) => self.give_up(),
        }
        taken
    }

    /// Settles which name the entry takes, and whether what has that name is kept. Until the guard is
    /// dropped, no other transfer takes the name. Comparing files takes long, so it is done without the
    /// guard.
    fn meet_rival(&mut self) -> io::Result<MutexGuard<'static, ()>> {
        let newcomer = match (&self.body, self.rival) {
            (_, Rival::IsReplaced) => return Ok(spelling::exclude_twins(&self.name)),
            (Body::Written { claim, .. }, rival) => Newcomer::File {
                temporary_name: &claim.name,
                may_have_grown: rival == Rival::StaysUnlessOutgrown,
            },
            (Body::Node { node: Node::Link(target), .. }, _) => Newcomer::Link(target),
            _ => return Ok(spelling::exclude_twins(&self.name)),
        };
        if self.rival == Rival::BecomesPrevious {
            // A producer that fails twice in the same way must not push the good file out.
            let is_worth_keeping =
                |old: Stamp| old.size > 0 && !newcomer.includes(&self.place, &self.name, old);
            if stamp_of(&self.place, &self.name)?.is_some_and(|old| !is_worth_keeping(old)) {
                self.rival = Rival::IsReplaced;
            } else if let Body::Written { claim, .. } = &self.body {
                self.has_shrunk |=
                    spare_previous(&self.place, &self.name, claim.file.metadata()?.len())?;
            }
            return Ok(spelling::exclude_twins(&self.name));
        }
        loop {
            let (name, seen) = newcomer.find_name(&self.place, &self.name)?;
            let alone = spelling::exclude_twins(&name);
            let identity = |stamp: Option<Stamp>| stamp.map(|it| (it.identity, it.size));
            if identity(stamp_of(&self.place, &name)?) == identity(seen) {
                self.sent_as =
                    Some(std::mem::replace(&mut self.name, name)).filter(|it| *it != self.name);
                return Ok(alone);
            }
        }
    }

    /// Removes a hidden file. A partial file and its map, which claims nothing, stay for the next run.
    pub fn give_up(&self) {
        if let Body::Written { claim, map: None } = &self.body {
            scratch::remove(&self.place, claim, None);
        }
    }

    /// Marks a file whose name may not have reached the disk, or whose bytes may be false. The mark is an
    /// empty file under the hidden name. It makes the next run compare the file and rename a copy into place,
    /// where that run would have skipped the file. A liar may have listed the hidden name, so the mark is
    /// made even then. Returns the mark's name if it is ours to remove.
    pub fn cast_doubt(&self) -> io::Result<Option<OsString>> {
        let Some(hidden) = self.file().map(|_| hidden_name(&self.name)) else { return Ok(None) };
        match self.place.attempt(|folder| make(folder, &hidden)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(None),
            made => made.map(|_| own_hidden_name(&self.place, &self.name)),
        }
    }

    fn take_name_in(&self, folder: &Folder, spelling: Spelling) -> io::Result<()> {
        let is_same = match &self.body {
            Body::Kept { .. } | Body::Overwritten { .. } => true,
            Body::Written { .. } | Body::HardLink(_) | Body::Borrowed(_) => false,
            Body::Node { node, .. } => Node::at(folder, &self.name).as_ref() == Some(node),
        };
        if spelling == Spelling::Unknown && !is_same {
            return Err(spelling::doubt());
        }
        spelling::record(&self.place, folder, &self.name, self.file().map(File::as_fd));
        if let Some(backups) = &self.place.shared.backups
            && !(is_same || self.replaces_its_like || self.place.is_append_only)
            && spelling != Spelling::Absent
            && stamp_of(&self.place, &self.name)?.is_some()
        {
            let path = self.place.path_from_top(&self.name);
            backups.keep(&self.place.shared, (folder, &self.name), &path, Fate::Replaced)?;
        }
        match &self.body {
            Body::Kept { .. } | Body::Overwritten { .. } => Ok(()),
            _ if self.place.is_append_only && spelling != Spelling::Absent => match is_same {
                true => Ok(()),
                false => {
                    Err(io::Error::other("its folder is append-only, so it cannot be replaced"))
                }
            },
            Body::Written { claim, .. } if claim.name.is_empty() => {
                claim.link_as(folder, &self.name)
            }
            Body::Written { claim, .. } => {
                claim.confirm(folder)?;
                if self.rival == Rival::BecomesPrevious
                    && stamp_of(&self.place, &self.name)?.is_some()
                {
                    keep_as_previous(&self.place, folder, &self.name)?;
                }
                if self.rename(folder, &claim.name, spelling)? == Placed::Copied {
                    claim.remove(&self.place);
                }
                Ok(())
            }
            _ if self.place.is_append_only => self.make_link(folder, &self.name),
            _ => {
                let link = |hidden: &OsString| self.link(folder, hidden, spelling);
                first_usable(hidden_names(&self.place, &self.name), link).map(drop)
            }
        }
    }

    /// Makes the link as `hidden`, and renames it into place. If another receiver is doing the same, this
    /// fails, or renames the other receiver's link.
    fn link(&self, folder: &Folder, hidden: &OsStr, spelling: Spelling) -> io::Result<()> {
        let is_link = |found: Metadata| !found.is_dir() && (!found.is_file() || found.nlink() > 1);
        if folder.dir.symlink_metadata(hidden).is_ok_and(is_link) {
            folder.dir.remove_file(hidden)?;
        }
        self.make_link(folder, hidden)?;
        let placed = self.rename(folder, hidden, spelling);
        // A rename leaves both names if they lead to one file.
        if placed.inspect_err(|_| drop(folder.dir.remove_file(hidden)))? == Placed::Copied
            || matches!(self.body, Body::HardLink(_) | Body::Borrowed(_)) && folder.has(hidden)
        {
            self.place.remove_closed(hidden);
        }
        Ok(())
    }

    fn make_link(&self, folder: &Folder, link: &OsStr) -> io::Result<()> {
        match &self.body {
            Body::HardLink(first) => first.link_as(folder, link),
            Body::Borrowed(snapshot) => borrow(snapshot, &self.name, folder, link),
            Body::Node { node, wanted } => {
                node.make(folder, link)?;
                let place = folder.path_of(&self.name);
                let applied = wanted.apply_to_node(folder, link, &place, &self.place.shared);
                applied.inspect_err(|_| drop(folder.dir.remove_file(link)))
            }
            Body::Kept { .. } | Body::Overwritten { .. } | Body::Written { .. } => Ok(()),
        }
    }

    fn rename(&self, folder: &Folder, from: &OsStr, spelling: Spelling) -> io::Result<Placed> {
        let Self { place, name, .. } = self;
        if spelling == Spelling::Absent {
            // Another process may have taken the name, or the look-up may have come from a cache.
            match rename_if_free(&folder.dir, from, name) {
                Ok(()) => return Ok(Placed::Renamed),
                Err(Errno::EXIST) if spelling::check(place, folder, name)? != Spelling::Own => {
                    return Err(spelling::clash(None));
                }
                Err(Errno::EXIST)
                    if place.shared.order.options.keep_both && stamp_of(place, name)?.is_some() =>
                {
                    return Err(io::Error::other(
                        "another program has just taken its name; send it again",
                    ));
                }
                Err(_) => {}
            }
        }
        replace(
            folder.dir.as_fd(),
            Path::new(from),
            Path::new(name),
            &folder.path_of(name),
            &place.shared.lacks,
        )
        .map_err(explain_busy)
    }
}

fn explain_busy(error: io::Error) -> io::Error {
    if error.kind() != ErrorKind::ResourceBusy {
        return error;
    }
    let why = "it is in use on its server, or is a mount point, so it cannot be replaced; close \
               it, or mount the folder that holds it";
    io::Error::new(error.kind(), why)
}
