//! One file as it arrives: written under another name, from new bytes and kept ones.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};

use super::commit::{Finished, set_attributes};
use super::scratch::{PartialNames, claim, first_usable, hidden_names};
use super::survey::Target;
use super::{Quota, erased_len};
use crate::files::Stamp;
use crate::files::chunks::next_data;
use crate::files::folder::{Folder, attributes};
use crate::files::map::MapWriter;
use crate::wire::records::Attributes;

/// Up to this size a file is sent again after a crash, which spares it a resume record.
const SMALL_FILE: u64 = 1 << 20;
/// The disk is set to work after this many bytes, so that little is left for the final sync.
const WRITEBACK: u64 = 8 << 20;
const COPY_STEP: u64 = 1 << 20;

pub(super) struct Incoming {
    pub target: Target,
    pub size: Option<u64>,
    attributes: Attributes,
    pub position: u64,
    pub erased_bytes: u64,
    /// `None` for as long as the file is the same as the existing one.
    scratch: Option<Scratch>,
    quota: Option<Arc<Quota>>,
}

struct Scratch {
    file: File,
    name: OsString,
    /// Only a partial file has a map. A hidden one does not.
    map: Option<(OsString, MapWriter<File>)>,
    /// What an earlier run wrote reaches this far.
    stale_end: u64,
    written_back: u64,
}

pub(super) enum Closed {
    Whole(Finished),
    /// It has erasures, and stays under the name shown.
    Partial(String),
}

impl Incoming {
    pub fn begin(
        target: Target,
        size: Option<u64>,
        attributes: Attributes,
        quota: Option<Arc<Quota>>,
    ) -> io::Result<Self> {
        let mut file =
            Self { target, size, attributes, position: 0, erased_bytes: 0, scratch: None, quota };
        if let Some((names, surveyed)) = file.target.partial.take()
            && let Ok((scratch, stamp)) = Scratch::partial(&file.target.folder, &names)
        {
            file.target.partial = Some((names, surveyed)).filter(|_| stamp == surveyed);
            file.scratch = Some(scratch);
        }
        if file.target.existing.is_none() {
            file.scratch()?;
        }
        Ok(file)
    }

    pub fn place(&self) -> String {
        self.target.folder.show(&self.target.name)
    }

    pub fn write(&mut self, bytes: &[u8], erased: &[Range<usize>]) -> io::Result<()> {
        self.charge(bytes.len() as u64)?;
        if !erased.is_empty() {
            self.become_partial()?;
        }
        let position = self.position;
        let scratch = self.scratch()?;
        scratch.file.write_all_at(bytes, position)?;
        scratch.map(|map| map.push_block(bytes.len(), erased))?;
        if position - scratch.written_back >= WRITEBACK {
            let len = NonZeroU64::new(position - scratch.written_back);
            // Only a hint: it starts the writing of dirty pages, and does not wait.
            let _ = fadvise(&scratch.file, scratch.written_back, len, Advice::DontNeed);
            scratch.written_back = position;
        }
        self.position += bytes.len() as u64;
        self.erased_bytes += erased_len(erased);
        Ok(())
    }

    pub fn hole(&mut self, len: u64) -> io::Result<()> {
        let range = self.position..self.position + len;
        let scratch = self.scratch()?;
        scratch.clear(range)?;
        scratch.map(|map| map.push(len, true))?;
        self.position += len;
        Ok(())
    }

    pub fn keep(&mut self, len: u64) -> io::Result<()> {
        let range = self.position..self.position + len;
        if range.start < self.target.partial_end && self.target.partial.is_none() {
            return Err(changed_meanwhile());
        }
        if self.scratch.is_some() {
            self.copy_existing(range.start.max(self.target.partial_end)..range.end)?;
            self.scratch()?.map(|map| map.push(len, true))?;
        }
        self.position += len;
        Ok(())
    }

    pub fn close(&mut self) -> io::Result<Closed> {
        let (folder, name) = (self.target.folder.clone(), self.target.name.clone());
        if self.scratch.is_none()
            && let Some(file) = self.adopt_existing()
        {
            return Ok(Closed::Whole(Finished {
                folder,
                name,
                file: Some(file),
                from: None,
                map: None,
            }));
        }
        let (len, attributes) = (self.position, self.attributes);
        let scratch = self.scratch()?;
        if Stamp::of_file(&scratch.file)?.size != len {
            scratch.file.set_len(len)?;
        }
        if self.erased_bytes > 0 {
            return Ok(Closed::Partial(self.suspend()?.unwrap_or_default()));
        }
        set_attributes(&self.scratch()?.file, attributes)?;
        let Scratch { file, name: from, map, .. } =
            self.scratch.take().ok_or_else(changed_meanwhile)?;
        Ok(Closed::Whole(Finished {
            folder,
            name,
            file: Some(file),
            from: Some(from),
            map: map.map(|(name, _)| name),
        }))
    }

    /// Leaves what has arrived, with a true map, for a later run. Returns the names that it has.
    pub fn suspend(&mut self) -> io::Result<Option<String>> {
        let Some(Scratch { file, name, map: Some((map_name, mut map)), .. }) =
            self.scratch.take_if(|s| s.map.is_some())
        else {
            self.discard();
            return Ok(None);
        };
        let folder = &self.target.folder;
        file.sync_all()?;
        map.push(self.size.map_or(0, |size| size - self.position), false)?;
        map.finish()?.sync_all()?;
        rustix::fs::fsync(&folder.dir)?;
        Ok(Some(format!("{} (its map is {})", folder.show(&name), folder.show(&map_name))))
    }

    /// Gives up on the file. What earlier runs left is kept, under a map that vouches for none of it.
    pub fn abandon(&mut self) {
        let earlier =
            self.scratch.take_if(|scratch| scratch.stale_end > 0 && scratch.map.is_some());
        if let Some(Scratch { file, name, map: Some((map_name, map)), .. }) = earlier {
            drop(map);
            if self
                .target
                .folder
                .write(&map_name)
                .and_then(|(map, _)| MapWriter::restart(map))
                .is_err()
            {
                remove(&self.target.folder, [name, map_name]);
            }
            // The lock is held until the map is true.
            drop(file);
        }
        self.discard();
    }

    /// Removes what was written. If that fails, the next run takes it over.
    fn discard(&mut self) {
        if let Some(scratch) = self.scratch.take() {
            let map = scratch.map.map(|(name, _)| name);
            remove(&self.target.folder, [scratch.name].into_iter().chain(map));
        }
    }

    /// The existing file, with the new mode and time, if it is the whole of the new one.
    fn adopt_existing(&self) -> Option<File> {
        let (file, metadata) = self.target.folder.read(&self.target.name).ok()?;
        if !Stamp::of(&metadata).is_still(self.target.existing) || metadata.len() != self.position {
            return None;
        }
        if attributes(&metadata) != self.attributes {
            // Through a second link, that would change some other file too.
            cap_std::fs::MetadataExt::nlink(&metadata)
                .eq(&1)
                .then(|| set_attributes(&file, self.attributes).ok())??;
        }
        Some(file)
    }

    /// The file being written. It is made at the first difference from the existing one.
    fn scratch(&mut self) -> io::Result<&mut Scratch> {
        let scratch = match self.scratch.take() {
            Some(scratch) => scratch,
            None => {
                let Target { folder, name, .. } = &self.target;
                self.scratch = Some(match self.size.is_some_and(|size| size <= SMALL_FILE) {
                    true => Scratch::hidden(folder, name)?,
                    false => self.new_partial()?,
                });
                let kept = self.position;
                self.copy_existing(0..kept)?;
                let mut scratch = self.scratch.take().ok_or_else(changed_meanwhile)?;
                scratch.map(|map| map.push(kept, true))?;
                scratch
            }
        };
        Ok(self.scratch.insert(scratch))
    }

    fn new_partial(&self) -> io::Result<Scratch> {
        let Target { folder, name, crowded, .. } = &self.target;
        let usable = PartialNames::choices(name, *crowded)
            .filter(|names| names.are_free(folder) || names.are_ours(folder));
        first_usable(usable, |names| Scratch::partial(folder, names))
            .map(|(_, (scratch, _))| scratch)
    }

    /// Gives a small file a partial file's name and a map, at its first erasure.
    fn become_partial(&mut self) -> io::Result<()> {
        if self.scratch()?.map.is_some() {
            return Ok(());
        }
        let (mut partial, written, dir) =
            (self.new_partial()?, self.position, self.target.folder.clone());
        partial.map(|map| map.push(written, true))?;
        let scratch = self.scratch()?;
        dir.dir.rename(&scratch.name, &dir.dir, &partial.name)?;
        (scratch.name, scratch.map) = (partial.name, partial.map);
        Ok(())
    }

    /// Copies bytes that the sender found to be right in the existing file, holes included.
    fn copy_existing(&mut self, mut rest: Range<u64>) -> io::Result<()> {
        let Some(scratch) = self.scratch.as_ref().filter(|_| !rest.is_empty()) else {
            return Ok(());
        };
        let (existing, _) = self.target.folder.read(&self.target.name)?;
        scratch.clear(rest.clone())?;
        let mut buffer = Vec::new();
        while !rest.is_empty() {
            let data = next_data(&existing, rest.clone());
            for start in data.clone().step_by(COPY_STEP as usize) {
                buffer.resize(COPY_STEP.min(data.end - start) as usize, 0);
                self.charge(buffer.len() as u64)?;
                existing.read_exact_at(&mut buffer, start)?;
                scratch.file.write_all_at(&buffer, start)?;
            }
            rest.start = data.end;
        }
        match Stamp::of_file(&existing)?.is_still(self.target.existing) {
            true => Ok(()),
            false => Err(changed_meanwhile()),
        }
    }

    fn charge(&self, bytes: u64) -> io::Result<()> {
        self.quota.as_ref().map_or(Ok(()), |quota| quota.charge(bytes))
    }
}

fn remove(folder: &Folder, names: impl IntoIterator<Item = OsString>) {
    names.into_iter().for_each(|name| drop(folder.dir.remove_file(name)));
}

fn changed_meanwhile() -> io::Error {
    io::Error::other("the copy here changed while it was being compared; send it again")
}

impl Scratch {
    fn new(file: File, name: OsString, stamp: Stamp) -> Self {
        Self { file, name, map: None, stale_end: stamp.size, written_back: 0 }
    }

    fn hidden(folder: &Folder, name: &std::ffi::OsStr) -> io::Result<Self> {
        let (name, (file, stamp)) =
            first_usable(hidden_names(name), |hidden| claim(folder, hidden))?;
        Ok(Self::new(file, name, stamp))
    }

    /// Takes a partial file, and starts its map afresh. The map claims nothing until it is
    /// finished, since the source may have changed.
    fn partial(folder: &Folder, names: &PartialNames) -> io::Result<(Self, Stamp)> {
        let (file, stamp) = claim(folder, &names.partial)?;
        let started = folder.write(&names.map).and_then(|(map, _)| MapWriter::restart(map));
        if started.is_err() && stamp.size == 0 {
            let _ = (folder.dir.remove_file(&names.partial), folder.dir.remove_file(&names.map));
        }
        let map = Some((names.map.clone(), started?));
        Ok((Self { map, ..Self::new(file, names.partial.clone(), stamp) }, stamp))
    }

    fn map(&mut self, push: impl FnOnce(&mut MapWriter<File>) -> io::Result<()>) -> io::Result<()> {
        self.map.as_mut().map_or(Ok(()), |(_, map)| push(map))
    }

    /// Makes a hole where an earlier run may have written.
    fn clear(&self, range: Range<u64>) -> io::Result<()> {
        let (start, end) = (range.start, range.end.min(self.stale_end));
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        if start >= end || fallocate(&self.file, punch, start, end - start).is_ok() {
            return Ok(());
        }
        let zeros = vec![0; COPY_STEP as usize];
        let write =
            |at: u64| self.file.write_all_at(&zeros[..COPY_STEP.min(end - at) as usize], at);
        (start..end).step_by(COPY_STEP as usize).try_for_each(write)
    }
}
