//! The file that takes the bytes until they are all there, and its map.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};

use super::claim::{Claim, make};
use super::names::{PartialNames, first_usable, hidden_names};
use super::place::Place;
use super::spelling;
use crate::files::chunks::data_steps;
use crate::files::map::MapWriter;
use crate::sys::{self, sync_file};

/// The disk is set to work after this many bytes, so that little is left for the final sync.
const WRITEBACK: u64 = 8 << 20;

pub(super) struct Scratch {
    pub claim: Claim,
    /// Only a partial file has a map. A hidden one does not.
    pub map: Option<(OsString, MapWriter<File>)>,
    len: u64,
    written_back: u64,
}

impl Scratch {
    fn new(claim: Claim, map: Option<(OsString, MapWriter<File>)>) -> Self {
        Self { len: claim.stamp.size, claim, map, written_back: 0 }
    }

    pub fn hidden(place: &Place, name: &OsStr) -> io::Result<Self> {
        let (_, claim) = first_usable(hidden_names(name), |name| Claim::to_write(place, name))?;
        Ok(Self::new(claim, None))
    }

    /// Takes a partial file, and starts its map afresh. The map claims nothing until it is
    /// finished, since the source may have changed.
    pub fn partial(place: &Place, names: &PartialNames) -> io::Result<Self> {
        let claim = Claim::to_write(place, &names.partial)?;
        let started = start_map(place, &names.map);
        if started.is_err() && claim.stamp.size == 0 {
            [&names.partial, &names.map].into_iter().for_each(|name| place.remove(name));
        }
        Ok(Self::new(claim, Some((names.map.clone(), started?))))
    }

    /// What an earlier run wrote reaches this far.
    pub fn stale_end(&self) -> u64 {
        self.claim.stamp.size
    }

    pub fn write(&mut self, bytes: &[u8], position: u64) -> io::Result<()> {
        let file = &self.claim.file;
        file.write_all_at(bytes, position)?;
        self.len = self.len.max(position + bytes.len() as u64);
        if position - self.written_back >= WRITEBACK {
            let len = NonZeroU64::new(position - self.written_back);
            // Only a hint: it starts the writing of dirty pages, and does not wait.
            let _ = fadvise(file, self.written_back, len, Advice::DontNeed);
            self.written_back = position;
        }
        Ok(())
    }

    /// Makes a hole where an earlier run may have written.
    pub fn clear(&self, range: Range<u64>) -> io::Result<()> {
        let (file, start, end) = (&self.claim.file, range.start, range.end.min(self.stale_end()));
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        if start >= end || fallocate(file, punch, start, end - start).is_ok() {
            return Ok(());
        }
        let zero = |step: Range<u64>| {
            file.write_all_at(&vec![0; (step.end - step.start) as usize], step.start)
        };
        data_steps(file, start..end).try_for_each(zero)
    }

    /// Makes sure that the file has its first `len` bytes, before the map says that they are right.
    pub fn reach(&mut self, len: u64) -> io::Result<()> {
        if self.len < len { self.set_len(len) } else { Ok(()) }
    }

    pub fn set_len(&mut self, len: u64) -> io::Result<()> {
        if self.len != len {
            sys::set_len(&self.claim.file, len)?;
            self.len = len;
        }
        Ok(())
    }

    pub fn note(
        &mut self,
        push: impl FnOnce(&mut MapWriter<File>) -> io::Result<()>,
    ) -> io::Result<()> {
        self.map.as_mut().map_or(Ok(()), |(_, map)| push(map))
    }

    /// Leaves a partial file, of which the last `missing` bytes have not come, with a true map.
    /// Returns the names that it has. A hidden file is not worth keeping.
    pub fn suspend(mut self, place: &Place, missing: u64) -> io::Result<Option<String>> {
        let Some((map_name, mut map)) = self.map.take() else {
            remove(place, &self.claim, None);
            return Ok(None);
        };
        let Claim { file, name, .. } = &self.claim;
        let path = place.path.join(name);
        let sync = |file: &File| sync_file(file, place.disk, &path, &place.shared.lacks);
        let finish = move || {
            sync(file)?;
            map.push(missing, false)?;
            sync(&map.finish()?)
        };
        finish().inspect_err(|_| self.empty_map(place, &map_name))?;
        place.attempt(|folder| place.sync(folder))?;
        Ok(Some(format!("{} (its map is {})", place.show(name), place.show(&map_name))))
    }

    /// Gives up on the file. What earlier runs left is kept, under a map that vouches for none of it.
    pub fn abandon(mut self, place: &Place) {
        match self.map.take().map(|(name, _)| name) {
            Some(map) if self.stale_end() > 0 => self.empty_map(place, &map),
            map => remove(place, &self.claim, map.as_deref()),
        }
    }

    fn empty_map(&self, place: &Place, map: &OsStr) {
        if start_map(place, map).is_err() {
            remove(place, &self.claim, Some(map));
        }
    }
}

/// Removes an unfinished file and its map, unless the name has passed to another transfer's.
pub(super) fn remove(place: &Place, claim: &Claim, map: Option<&OsStr>) {
    let confirmed = place.attempt(|folder| claim.confirm(folder));
    if !confirmed.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
        [&*claim.name].into_iter().chain(map).for_each(|name| place.remove(name));
    }
}

/// Its first line is on disk on return, so the partial file is known to be ours after any crash.
fn start_map(place: &Place, name: &OsStr) -> io::Result<MapWriter<File>> {
    place.attempt(|folder| {
        let file = make(folder, name).or_else(|_| folder.write(name).map(|(file, _)| file))?;
        spelling::record(place, folder, name, Some(file.as_fd()));
        let map = MapWriter::restart(file)?;
        sync_file(map.file(), place.disk, &place.path.join(name), &place.shared.lacks)?;
        Ok(map)
    })
}
