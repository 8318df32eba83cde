//! A node's folder. Every change is written aside, synced and renamed, so a node can be killed at
//! any moment. Every function here blocks on the disk.
//!
//! ```text
//! format                      the version, the store and the node
//! description                 the store's parameters
//! objects/AB/ID/record        the current record of a name
//! objects/AB/ID/PUT.share     a whole share, staged or current
//! objects/AB/ID/PUT.partial   a share that a repair has begun
//! objects/AB/ID/bar           the version up to which a sweep has closed the name
//! earlier/AB/                 versions that are kept for a time
//! fence, checkpoints/AB       what prunes have left
//! incoming/                   files that are still being written
//! ```

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use rustix::io::Errno;

use super::listing::Index;
use super::share_file::{ShareReader, ShareWriter};
use crate::store::error::DiskError;
use crate::store::keys::Store;
use crate::store::nodes::message::Entry;
use crate::store::nodes::record::{MAX_RECORD_LEN, Record};
use crate::store::record::{Object, ObjectId, Version};
use crate::sync::Lock;
use crate::sys::{Staged, Syncs, WholeDisk, sync_name};
use crate::text::{escape, escape_path};

/// A folder of version 1 differs only in having no record of format 2, and is taken over as it is.
pub(super) const VERSIONS: [&str; 2] = ["1", "2"];
pub(super) const FORMAT_FILE: &str = "format";
pub(super) const DESCRIPTION: &str = "description";
const INCOMING: &str = "incoming";
pub(super) const MAGIC: &str = "vpec-store";
pub(super) const RECORD: &str = "record";
pub(super) const SHARE: &str = "share";
pub(super) const PARTIAL: &str = "partial";

/// The most shares that an entry lists. Only interrupted puts leave more than two.
const MAX_LISTED_SHARES: usize = 256;

pub(in crate::store) struct Disk {
    pub(super) root: PathBuf,
    pub(super) store: Arc<Store>,
    node: usize,
    /// A lock for each first byte of an id. It keeps a share from arriving while a record sweeps its folder.
    buckets: [Mutex<Bucket>; 256],
    pub(super) whole: Option<WholeDisk>,
    _exclusive: File,
}

#[derive(Default)]
pub(super) struct Bucket {
    /// The index is made when a folder is first listed.
    pub index: Option<Index>,
    /// The last name whose folder's entry this process has synced, and with it the bucket's own.
    pub synced: Option<ObjectId>,
}

impl Disk {
    pub fn open(root: &Path, store: Arc<Store>, node: usize) -> Result<Self, DiskError> {
        let failed = |source| failure(root, source);
        fs::create_dir_all(root).map_err(failed)?;
        let root = root.canonicalize().map_err(failed)?;
        let exclusive = File::open(&root).map_err(failed)?;
        exclusive.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => DiskError::InUse(escape_path(&root)),
            TryLockError::Error(source) => failed(source),
        })?;
        let buckets = std::array::from_fn(|_| Mutex::default());
        let whole = WholeDisk::of(&root).map_err(failed)?;
        let disk = Self { root, store, node, buckets, whole, _exclusive: exclusive };
        disk.check_format()?;
        disk.clear_incoming().map_err(failed)?;
        disk.prepare().map_err(failed)?;
        Ok(disk)
    }

    /// Removes only what a node leaves, since it may have been given a folder that is in use.
    fn clear_incoming(&self) -> io::Result<()> {
        let is_staged = |file: &PathBuf| {
            let name = file.file_name().unwrap_or_default().as_encoded_bytes();
            name.starts_with(Staged::PREFIX.as_bytes()) && file.is_file()
        };
        children(&self.incoming())?.into_iter().filter(is_staged).try_for_each(fs::remove_file)
    }

    pub(super) fn incoming(&self) -> PathBuf {
        self.root.join(INCOMING)
    }

    /// Writes the store's description. Only a recovery needs that file, so a disk that is full does without.
    pub(super) fn describe(&self) {
        let (path, description) = (self.root.join(DESCRIPTION), self.store.describe());
        if fs::read(&path).ok().as_ref() != Some(&description) {
            let _ = self.stage(&description).and_then(|file| file.commit(&path));
        }
    }

    fn format_line(&self, version: &str) -> String {
        format!("{MAGIC} {version} {} node {}\n", hex::encode(self.store.id), self.node + 1)
    }

    fn check_format(&self) -> Result<(), DiskError> {
        let found =
            read_small(&self.root.join(FORMAT_FILE)).map_err(|error| self.failure(error))?;
        let Some(found) = found else { return Ok(()) };
        let (found, folder) = (String::from_utf8_lossy(&found), escape_path(&self.root));
        match found.split_whitespace().collect::<Vec<_>>()[..] {
            _ if found == self.format_line(VERSIONS[1]) => Ok(()),
            _ if found == self.format_line(VERSIONS[0]) => {
                // A node whose disk is full must start, so that it can be freed.
                let _ = self.write_format();
                Ok(())
            }
            [MAGIC, version, ..] if !VERSIONS.contains(&version) => Err(DiskError::Version {
                folder,
                found: escape(version),
                latest: VERSIONS.len() as u8,
            }),
            _ => Err(DiskError::Foreign(folder)),
        }
    }

    fn write_format(&self) -> io::Result<()> {
        fs::create_dir_all(self.incoming())?;
        self.stage(self.format_line(VERSIONS[1]).as_bytes())?.commit(&self.root.join(FORMAT_FILE))
    }

    /// Makes the folder ready for writing, even if it was emptied while the node ran.
    pub(super) fn prepare(&self) -> io::Result<()> {
        let format = self.root.join(FORMAT_FILE);
        // Making a folder that is there already would lock its parent.
        if !self.incoming().is_dir() {
            fs::create_dir_all(self.incoming())?;
        }
        if !format.try_exists()? {
            fs::create_dir_all(self.root.join("objects"))?;
            self.write_format()?;
            // The node may be allowed to enter its parent folder but not to open it.
            let _ = sync_name(&self.root);
        }
        Ok(())
    }

    pub(super) fn stage(&self, bytes: &[u8]) -> io::Result<Staged> {
        Syncs::alone(async |syncs| self.stage_among(syncs, bytes).await)
    }

    pub(super) async fn stage_among(&self, syncs: &Syncs<'_>, bytes: &[u8]) -> io::Result<Staged> {
        let mut file = Staged::strict(&self.incoming())?;
        file.write_all(bytes)?;
        syncs.file(file.file()).await?;
        Ok(file)
    }

    pub(super) fn lock(&self, first_byte: u8) -> MutexGuard<'_, Bucket> {
        self.buckets[usize::from(first_byte)].locked()
    }

    pub(super) fn try_lock(&self, first_byte: u8) -> Option<MutexGuard<'_, Bucket>> {
        self.buckets[usize::from(first_byte)].try_lock().ok()
    }

    /// The names that have a folder in one bucket.
    pub(super) fn ids(&self, first_byte: u8) -> io::Result<Vec<ObjectId>> {
        let id = |folder: &PathBuf| hex::FromHex::from_hex(folder.file_name()?.to_str()?).ok();
        let folders = children(&self.bucket(first_byte))?;
        Ok(folders.iter().filter_map(id).filter(|id: &ObjectId| id[0] == first_byte).collect())
    }

    fn bucket(&self, first_byte: u8) -> PathBuf {
        self.root.join("objects").join(hex::encode([first_byte]))
    }

    pub(super) fn folder(&self, id: ObjectId) -> PathBuf {
        self.bucket(id[0]).join(hex::encode(id))
    }

    fn file(&self, object: &Object, kind: &str) -> PathBuf {
        let Object { id, put, size, symbols, pure } = *object;
        let (put, pure) = (hex::encode(put.to_bytes()), u8::from(pure));
        self.folder(id).join(format!("{put}-{size}-{symbols}-{pure}.{kind}"))
    }

    pub fn share_path(&self, object: &Object) -> PathBuf {
        self.file(object, SHARE)
    }

    pub fn failure(&self, source: io::Error) -> DiskError {
        failure(&self.root, source)
    }

    pub fn entry(&self, id: ObjectId) -> Result<Entry, DiskError> {
        self.entry_in(&self.lock(id[0]), id)
    }

    pub(super) fn entry_in(&self, _steady: &Bucket, id: ObjectId) -> Result<Entry, DiskError> {
        let read = || -> io::Result<Entry> {
            let files = self.files(id)?.into_iter();
            let whole =
                files.filter(|(_, path)| path.extension().is_some_and(|kind| kind == SHARE));
            let mut shares: Vec<Object> = whole.map(|(object, _)| object).collect();
            shares.sort();
            // The oldest share is the current one, and the newest are those that a record may yet name.
            if shares.len() > MAX_LISTED_SHARES {
                shares.drain(1..=shares.len() - MAX_LISTED_SHARES);
            }
            Ok(Entry { id, record: self.record_bytes(id)?, shares })
        };
        read().map_err(|error| self.failure(error))
    }

    /// The shares and partial shares of a name.
    pub(super) fn files(&self, id: ObjectId) -> io::Result<Vec<(Object, PathBuf)>> {
        let described = |path: PathBuf| {
            let fields: Vec<&str> = path.file_stem()?.to_str()?.split('-').collect();
            let [put, size, symbols, pure] = fields[..] else { return None };
            let put = Version::from_bytes(&hex::decode(put).ok()?)?;
            let (size, symbols) = (size.parse().ok()?, symbols.parse().ok()?);
            Some((Object { id, put, size, symbols, pure: pure == "1" }, path))
        };
        Ok(children(&self.folder(id))?.into_iter().filter_map(described).collect())
    }

    /// The current record. A damaged one counts as none, so that it can be replaced.
    pub(super) fn record(&self, id: ObjectId) -> Result<Option<Record>, DiskError> {
        let bytes = self.record_bytes(id).map_err(|error| self.failure(error))?;
        let record = bytes.and_then(|bytes| Record::verify(&self.store, &bytes));
        Ok(record.filter(|record| record.id == id))
    }

    /// A record that the disk has lost counts as none. A passing error must not, or an older
    /// record could replace it.
    pub(super) fn record_bytes(&self, id: ObjectId) -> io::Result<Option<Vec<u8>>> {
        const LOST: [Errno; 4] = [Errno::IO, Errno::BADMSG, Errno::UCLEAN, Errno::LOOP];
        match read_small(&self.folder(id).join(RECORD)) {
            Err(error) if Errno::from_io_error(&error).is_some_and(|e| LOST.contains(&e)) => {
                Ok(None)
            }
            read => read,
        }
    }

    pub fn read_share(&self, object: &Object) -> Result<ShareReader, DiskError> {
        let file = File::open(self.share_path(object))
            .or_else(|error| File::open(self.earlier_share(object)).map_err(|_| error));
        let file = absent_is_none(file);
        Ok(ShareReader::new(file.map_err(|error| self.failure(error))?.ok_or(DiskError::NoShare)?))
    }

    /// A file for a share that is about to arrive. It vanishes unless it is published.
    pub fn begin_share(&self) -> io::Result<ShareWriter> {
        self.prepare()?;
        ShareWriter::new(Staged::strict(&self.incoming())?)
    }

    /// The file in which a repair builds a share, and how many stripes an earlier repair left in it.
    pub fn resume_share(&self, object: &Object) -> io::Result<(ShareWriter, u64)> {
        self.prepare()?;
        self.make_folder(&mut self.lock(object.id[0]), object.id)?;
        ShareWriter::resume(&self.file(object, PARTIAL))
    }

    /// Drops a staged share, unless the current record names it.
    pub fn discard(&self, object: &Object) -> Result<(), DiskError> {
        let Object { id, put, .. } = *object;
        let _alone = self.lock(id[0]);
        if self.record(id)?.and_then(|record| record.object()).is_none_or(|held| held.put != put) {
            absent_is_none(fs::remove_file(self.share_path(object)))
                .map_err(|e| self.failure(e))?;
            // This fails, as it should, where the name has other files.
            let _ = fs::remove_dir(self.folder(id));
        }
        Ok(())
    }

    pub(super) fn make_folder(&self, bucket: &mut Bucket, id: ObjectId) -> io::Result<()> {
        if !self.folder(id).try_exists()? {
            let is_bucket_there = self.bucket(id[0]).try_exists()?;
            bucket.synced.take_if(|synced| *synced == id || !is_bucket_there);
            fs::create_dir_all(self.folder(id))?;
        }
        Ok(())
    }
}

fn failure(root: &Path, source: io::Error) -> DiskError {
    match source.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => DiskError::Full(escape_path(root)),
        _ => DiskError::Io { folder: escape_path(root), source },
    }
}

pub(super) fn absent_is_none<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub(super) fn children(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let listing = absent_is_none(fs::read_dir(folder))?.into_iter().flatten();
    listing.map(|child| Ok(child?.path())).collect()
}

/// Reads a small file, such as a record or a fence. A file that is too long is cut, and then fails its check.
pub(super) fn read_small(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let Some(file) = absent_is_none(File::open(path))? else { return Ok(None) };
    let mut bytes = Vec::with_capacity(512);
    file.take(MAX_RECORD_LEN as u64).read_to_end(&mut bytes)?;
    Ok(Some(bytes))
}

/// Whether `path` was last written at least `time` ago.
pub(super) fn has_aged(path: &Path, time: Duration) -> bool {
    age(path).is_some_and(|age| age >= time)
}

pub(super) fn age(path: &Path) -> Option<Duration> {
    Some(path.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default())
}
