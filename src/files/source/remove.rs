//! `--remove-source-files`: removes a file only if the receiver has another copy of just these
//! bytes, and no program can still add to them.
//!
//! A file is first set aside under another name, where no writer finds it and nothing replaces it.
//! What was set aside is checked, and then either removed or put back.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use cap_std::fs::Metadata;
use rustix::io::Errno;

use super::closed::{NotClosed, check_local, prove_closed};
use super::walk::is_gone;
use super::{Cursor, Found, Origin, Roots, Selection, SourcePlace, Walker};
use crate::files::Stamp;
use crate::files::folder::{Folder, attributes, with_suffix};
use crate::sys::rename_if_free;
use crate::wire::random_bytes;
use crate::wire::receipt::Receipt;
use crate::wire::records::{Attributes, Omitted};

const ASIDE_SUFFIX: &str = ".vpec-removing";

/// What one attempt at a transfer has sent whole, and how many entries it has skipped.
#[derive(Default)]
pub(crate) struct Ledger {
    /// Each entry, by its number in the listing.
    pub(super) sent: BTreeMap<u64, Sent>,
    pub(super) skipped: u64,
    /// Whether some entry has been removed already.
    pub has_removed: bool,
}

impl Ledger {
    /// The files and links that are on the receiver's disk. A receipt does not say which entries failed, so
    /// the delivered ones are known only if all that failed were skipped here.
    pub fn delivered(mut self, receipt: &Receipt) -> Option<Vec<Sent>> {
        let unsynced = self.sent.values_mut().filter(|_| receipt.is_unsynced);
        unsynced.for_each(|sent| sent.doubt = Some(Kept::Unsynced));
        let is_known = receipt.failed_entries == self.skipped;
        let is_whole = is_known && receipt.failure.is_none() && receipt.erased_bytes == 0;
        is_whole.then(|| self.sent.into_values().collect())
    }

    /// Removes the entry of this number, which is on the receiver's disk. One with several names waits for the
    /// end, or its other names would not be known for hard links.
    pub(super) fn remove_now(&mut self, number: u64, cursor: &mut Cursor, omitted: Omitted) {
        let Some(sent) = self.sent.get_mut(&number).filter(|it| !it.stamp.has_other_names()) else {
            return;
        };
        sent.doubt = sent.remove(cursor, omitted).err();
        if sent.doubt.is_none() {
            self.sent.remove(&number);
            self.has_removed = true;
        }
    }
}

/// A file or a link, as it was when it was sent.
pub(crate) struct Sent {
    pub place: SourcePlace,
    pub(super) stamp: Stamp,
    attributes: Attributes,
    /// Why the file must stay, where that is known before it is looked at again.
    pub(super) doubt: Option<Kept>,
}

/// Why a delivered file is not removed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Kept {
    #[error(transparent)]
    NotClosed(#[from] NotClosed),
    #[error("the receiver's disk refuses to sync, so a power cut could lose its copy")]
    Unsynced,
    #[error("it has changed since it was sent")]
    Changed,
    /// Holds the stamp of the new file.
    #[error(
        "its own copy has taken its place, so the receiver seems to write to this same folder; \
         give the two ends different folders"
    )]
    Replaced(Stamp),
    #[error("it cannot be removed: {0}")]
    Io(#[from] io::Error),
}

impl Sent {
    pub(super) fn new(place: SourcePlace, stamp: Stamp, attributes: Attributes) -> Self {
        Self { place, stamp, attributes, doubt: None }
    }

    /// Call this only for what is on the receiver's disk, after a transfer that had
    /// `FileOptions::remove` and these `omitted` attributes.
    pub fn remove(&mut self, cursor: &mut Cursor, omitted: Omitted) -> Result<(), Kept> {
        if let Some(doubt) = self.doubt.take() {
            return Err(doubt);
        }
        match self.remove_if_same(cursor, omitted) {
            Err(Kept::Io(error)) if is_gone(&error) => Ok(()),
            result => result.inspect(|()| tracing::debug!("removed {}", self.place.show())),
        }
    }

    fn remove_if_same(&self, cursor: &mut Cursor, omitted: Omitted) -> Result<(), Kept> {
        let (folder, name) = (cursor.open(&self.place.folder)?, &self.place.name);
        let found = folder.dir.symlink_metadata(name)?;
        self.check_same(&found, omitted)?;
        if !found.is_file() {
            // A network or FUSE mount may show the receiver's copy with the very stamp of this link.
            check_local(&folder.dir)?;
            return self.remove_from_aside(&folder, || true);
        }
        let (file, _) = folder.read(name)?;
        let lease = prove_closed(&file)?;
        self.check_same(&Metadata::from_file(&file)?, omitted)?;
        self.remove_from_aside(&folder, || lease.is_unbroken())
    }

    fn check_same(&self, found: &Metadata, omitted: Omitted) -> Result<(), Kept> {
        let stamp = Stamp::of(found);
        let time = |attributes: Attributes| (attributes.seconds, attributes.nanoseconds);
        let is_copy = stamp.identity != self.stamp.identity
            && stamp.size == self.stamp.size
            && (omitted.times || time(attributes(found)) == time(self.attributes));
        match stamp.is_still(Some(self.stamp)) {
            true => Ok(()),
            false if is_copy => Err(Kept::Replaced(stamp)),
            false => Err(Kept::Changed),
        }
    }

    fn remove_from_aside(&self, folder: &Folder, is_closed: impl Fn() -> bool) -> Result<(), Kept> {
        let aside = set_aside(folder, &self.place.name)?;
        let remove = || match Stamp::of(&folder.dir.symlink_metadata(&aside)?).identity {
            identity if identity != self.stamp.identity => Err(Kept::Changed),
            _ if !is_closed() => Err(NotClosed::Open.into()),
            _ => Ok(folder.dir.remove_file(&aside)?),
        };
        remove().inspect_err(|_| put_back(folder, &aside, &self.place.name))
    }
}

/// Renames the file out of the way of writers, and returns the name that the file has now.
fn set_aside(folder: &Folder, name: &OsStr) -> io::Result<OsString> {
    let aside = with_suffix(name, ASIDE_SUFFIX);
    match rename_to_free(folder, name, &aside).map_err(|error| (error.kind(), error)) {
        Ok(()) => Ok(aside),
        Err((ErrorKind::AlreadyExists | ErrorKind::InvalidFilename, _)) => {
            let short = OsString::from(hex::encode(random_bytes::<8>()) + ASIDE_SUFFIX);
            rename_to_free(folder, name, &short).map(|()| short)
        }
        Err((_, error)) => Err(error),
    }
}

/// Gives a file that was set aside its name back. If the name has been taken meanwhile, the file stays where
/// it is, and is sent as any other.
fn put_back(folder: &Folder, aside: &OsStr, name: &OsStr) {
    if let Err(error) = rename_to_free(folder, aside, name) {
        tracing::warn!("cannot give {} its own name back: {error}", folder.show(aside));
    }
}

fn rename_to_free(folder: &Folder, from: &OsStr, to: &OsStr) -> io::Result<()> {
    let dir = &folder.dir;
    match rename_if_free(dir, from, to) {
        // This file system cannot rename on the condition that the name is free.
        Err(Errno::INVAL | Errno::NOSYS) => match dir.symlink_metadata(to) {
            Ok(_) => Err(ErrorKind::AlreadyExists.into()),
            Err(error) if error.kind() == ErrorKind::NotFound => dir.rename(from, dir, to),
            Err(error) => Err(error),
        },
        renamed => Ok(renamed?),
    }
}

/// Puts back what a sender had set aside when it was killed.
pub(crate) fn restore_set_aside(roots: Roots, excludes: Arc<dyn Selection>) {
    fn own_name(aside: &OsStr) -> Option<&OsStr> {
        aside.as_bytes().strip_suffix(ASIDE_SUFFIX.as_bytes()).map(OsStr::from_bytes)
    }
    let wanted = move |path: &Path, metadata: &Metadata| match metadata.is_dir() {
        true => excludes.wants(path, metadata),
        false => own_name(path.as_os_str()).is_some(),
    };
    let (mut cursor, is_within) = (Cursor::new(), !matches!(roots, Roots::Named(_)));
    for Found { origin, .. } in Walker::new(roots, Arc::new(wanted)).into_iter().flatten() {
        // A file that the user named has to stay under that name.
        if let Origin::File(place, _) | Origin::Link(place, _) = origin
            && (is_within || place.folder.depth > 0)
            && let (Some(name), Ok(folder)) = (own_name(&place.name), cursor.open(&place.folder))
        {
            put_back(&folder, &place.name, name);
        }
    }
}
