//! The file that takes the bytes until they are all there, and its map.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use rustix::fs::fstatvfs;

use super::claim::{Claim, make};
use super::names::{PartialNames, first_usable, hidden_name, hidden_names};
use super::place::SinkPlace;
use super::spelling;
use crate::files::chunks::data_steps;
use crate::files::map::MapWriter;
use crate::sys::{self, Lack, Writeback, punch_hole, sync_file};

pub(super) struct Scratch {
    pub claim: Claim,
    /// Only a partial file has a map. A hidden one does not.
    pub map: Option<(OsString, MapWriter<File>)>,
    /// Set if this is the file that has the real name. The mark stays unless the file becomes whole, so that
    /// the next run does not trust it.
    pub mark: Option<OsString>,
    len: u64,
    writeback: Writeback,
}

impl Scratch {
    fn new(claim: Claim, map: Option<(OsString, MapWriter<File>)>) -> Self {
        Self { len: claim.stamp.size, claim, map, mark: None, writeback: Writeback::default() }
    }

    pub fn hidden(place: &SinkPlace, name: &OsStr) -> io::Result<Self> {
        let (_, claim) =
            first_usable(hidden_names(place, name), |name| Claim::to_write(place, name))?;
        Ok(Self::new(claim, None))
    }

    pub fn unnamed(place: &SinkPlace) -> io::Result<Self> {
        Ok(Self::new(Claim::unnamed(place)?, None))
    }

    /// Starts to overwrite the file `name`, which has been claimed.
    pub fn in_place(place: &SinkPlace, name: &OsStr, claim: Claim) -> io::Result<Self> {
        let mark = hidden_name(name);
        place.attempt(|folder| {
            make(folder, &mark)
                .map(drop)
                .or_else(|error| folder.has(&mark).then_some(()).ok_or(error))?;
            place.sync(folder)
        })?;
        Ok(Self { mark: Some(mark), ..Self::new(claim, None) })
    }

    /// Takes a partial file, and starts its map afresh. The map claims nothing until it is
    /// finished, since the source may have changed.
    pub fn partial(place: &SinkPlace, names: &PartialNames) -> io::Result<Self> {
        let claim = Claim::to_write(place, &names.partial)?;
        let started = start_map(place, &names.map);
        if started.is_err() && claim.stamp.size == 0 {
            [&names.partial, &names.map].into_iter().for_each(|name| place.remove(name));
        }
        Ok(Self::new(claim, Some((names.map.clone(), started?))))
    }

    /// Moves a hidden file to the name of `partial`, and takes its map. If the move fails, `partial` is
    /// abandoned.
    pub fn take_place_of(&mut self, mut partial: Self, place: &Arc<SinkPlace>) -> io::Result<()> {
        let taken = self.claim.take_name_of(&mut partial.claim, place);
        match taken {
            Ok(()) => self.map = partial.map,
            Err(_) => partial.abandon(place),
        }
        taken
    }

    /// What an earlier run wrote reaches this far.
    pub fn stale_end(&self) -> u64 {
        self.claim.stamp.size
    }

    pub fn write(&mut self, bytes: &[u8], position: u64) -> io::Result<()> {
        self.reach(position)?;
        let file = &self.claim.file;
        file.write_all_at(bytes, position)?;
        self.len = self.len.max(position + bytes.len() as u64);
        self.writeback.advance(file, position);
        Ok(())
    }

    /// Has the kernel copy or clone `range` of `source` to the same place here. Returns how many bytes it has done,
    /// whatever stopped it.
    pub fn copy_from(&mut self, mut source: &File, range: Range<u64>) -> io::Result<u64> {
        self.reach(range.start)?;
        let (mut file, start) = (&self.claim.file, SeekFrom::Start(range.start));
        if source.seek(start).and(file.seek(start)).is_err() {
            return Ok(0);
        }
        let _ = io::copy(&mut source.take(range.end - range.start), &mut file);
        let end = file.stream_position()?;
        self.len = self.len.max(end);
        self.writeback.advance(file, end);
        Ok(end - range.start)
    }

    /// Starts the last bytes for the disk, for a file that is whole and waits for the sync of its batch.
    pub fn write_back_rest(&mut self) {
        self.writeback.finish(&self.claim.file, self.len);
    }

    /// Makes a hole where an earlier run may have written.
    pub fn clear(&self, range: Range<u64>) -> io::Result<()> {
        let (file, start, end) = (&self.claim.file, range.start, range.end.min(self.stale_end()));
        if start >= end || punch_hole(file, start..end).is_ok() {
            return Ok(());
        }
        data_steps(file, start..end).try_for_each(|step| write_zeros(file, step))
    }

    /// Makes sure that the file has its first `len` bytes, before the map says that they are right.
    pub fn reach(&mut self, len: u64) -> io::Result<()> {
        if self.len < len { self.set_len(len) } else { Ok(()) }
    }

    /// As `reach`. Also tells whether the gap was seen to take room, as on a disk without holes.
    pub fn reach_and_measure(&mut self, len: u64) -> io::Result<bool> {
        let free =
            |file: &File| fstatvfs(file).ok().map(|it| it.f_bfree.saturating_mul(it.f_frsize));
        let (gap, before) = (len.saturating_sub(self.len), free(&self.claim.file));
        self.reach(len)?;
        let taken =
            before.zip(free(&self.claim.file)).map_or(0, |(old, new)| old.saturating_sub(new));
        // Other programs may have taken the room, and some mounts work out the blocks from the size.
        Ok(taken > gap / 2 && self.claim.file.metadata()?.blocks().saturating_mul(512) >= len)
    }

    pub fn set_len(&mut self, len: u64) -> io::Result<()> {
        if self.len != len {
            match sys::set_len(&self.claim.file, len) {
                // Mounts of object stores take a file only from its start to its end.
                Err(error) if len > self.len && refuses_gaps(&error) => {
                    write_zeros(&self.claim.file, self.len..len)?;
                }
                set => set?,
            }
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

    /// Leaves a partial file, of which the last `missing` bytes have not come, with a true map. Returns the
    /// names of both, to be shown. A hidden file is not worth keeping.
    pub fn suspend(mut self, place: &Arc<SinkPlace>, missing: u64) -> io::Result<Option<String>> {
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
    pub fn abandon(mut self, place: &Arc<SinkPlace>) {
        match self.map.take().map(|(name, _)| name) {
            Some(map) if self.stale_end() > 0 => self.empty_map(place, &map),
            map => remove(place, &self.claim, map.as_deref()),
        }
    }

    fn empty_map(&self, place: &Arc<SinkPlace>, map: &OsStr) {
        if start_map(place, map).is_err() {
            remove(place, &self.claim, Some(map));
        }
    }
}

fn refuses_gaps(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotSeekable || Lack::Modes.explains(error)
}

fn write_zeros(file: &File, range: Range<u64>) -> io::Result<()> {
    static ZEROS: [u8; 128 << 10] = [0; 128 << 10];
    range.clone().step_by(ZEROS.len()).try_for_each(|at| {
        file.write_all_at(&ZEROS[..(range.end - at).min(ZEROS.len() as u64) as usize], at)
    })
}

/// Removes an unfinished file and its map, unless the name has passed to another transfer's.
pub(super) fn remove(place: &Arc<SinkPlace>, claim: &Claim, map: Option<&OsStr>) {
    if claim.name.is_empty() {
        return;
    }
    let confirmed = place.attempt(|folder| claim.confirm(folder));
    if !confirmed.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
        claim.remove(place);
        map.into_iter().for_each(|map| place.remove_closed(map));
    }
}

/// Starts a map afresh. The map's first line is on disk on return, so the partial file is known to be ours
/// after any crash.
fn start_map(place: &SinkPlace, name: &OsStr) -> io::Result<MapWriter<File>> {
    place.attempt(|folder| {
        let file = make(folder, name).or_else(|_| folder.write(name).map(|(file, _)| file))?;
        spelling::record(place, folder, name, Some(file.as_fd()));
        let map = MapWriter::restart(file)?;
        sync_file(map.file(), place.disk, &place.path.join(name), &place.shared.lacks)?;
        Ok(map)
    })
}
