//! Lists a node's names: all of them, or those of one folder, without reading the rest.

use std::collections::BTreeMap;
use std::io;

use rustix::io::Errno;

use super::disk::Disk;
use crate::store::error::DiskError;
use crate::store::nodes::message::Entry;
use crate::store::nodes::record::{Folder, Record};
use crate::store::record::ObjectId;

const LISTED_AT_ONCE: usize = 256;

/// The folders of each name in a bucket, where its record says them. The index is kept only in memory.
#[derive(Default)]
pub(super) struct Index(BTreeMap<ObjectId, Option<Box<[Folder]>>>);

impl Index {
    pub fn add(&mut self, id: ObjectId, folders: Option<Vec<Folder>>) {
        self.0.insert(id, folders.map(Vec::into_boxed_slice));
    }

    pub fn remove(&mut self, id: &ObjectId) {
        self.0.remove(id);
    }

    fn perhaps_in(&self, folder: Folder) -> Vec<ObjectId> {
        let inside =
            self.0.iter().filter(|(_, it)| it.as_ref().is_none_or(|it| it.contains(&folder)));
        inside.map(|(id, _)| *id).collect()
    }
}

impl Disk {
    /// The entries of the next few buckets. Small ones come together, to save changing threads.
    pub fn buckets_from(
        &self,
        first: u8,
        folder: Option<Folder>,
    ) -> Result<Vec<Vec<Entry>>, DiskError> {
        let (mut buckets, mut work) = (Vec::new(), 0);
        for first_byte in first..=u8::MAX {
            let ids = match folder {
                Some(folder) => self.ids_in(first_byte, folder, &mut work),
                None => self.ids(first_byte),
            };
            let entries = self.entries(&ids.map_err(|error| self.failure(error))?)?;
            work += entries.len();
            buckets.push(entries);
            if work >= LISTED_AT_ONCE {
                break;
            }
        }
        Ok(buckets)
    }

    /// The ids in a bucket that may lie in `folder`. Adds the number of records that it had to read to `work`.
    fn ids_in(
        &self,
        first_byte: u8,
        folder: Folder,
        work: &mut usize,
    ) -> io::Result<Vec<ObjectId>> {
        let mut bucket = self.lock(first_byte);
        if let Some(index) = &bucket.index {
            return Ok(index.perhaps_in(folder));
        }
        let mut index = Index::default();
        for id in self.ids(first_byte)? {
            // A name whose record cannot be read now may be in any folder.
            let bytes = self.record_bytes(id).ok().flatten();
            index.add(id, bytes.and_then(|bytes| Record::claimed_folders(&bytes)));
            *work += 1;
        }
        Ok(bucket.index.insert(index).perhaps_in(folder))
    }

    /// A damaged entry is left out. An entry that the machine is too busy to read must not pass for absent.
    fn entries(&self, ids: &[ObjectId]) -> Result<Vec<Entry>, DiskError> {
        const PASSING: [Errno; 3] = [Errno::MFILE, Errno::NFILE, Errno::NOMEM];
        let counts = |entry: &Result<Entry, DiskError>| match entry {
            Err(DiskError::Io { source, .. }) => {
                Errno::from_io_error(source).is_some_and(|it| PASSING.contains(&it))
            }
            other => other.is_ok(),
        };
        ids.iter().map(|id| self.entry(*id)).filter(counts).collect()
    }
}
