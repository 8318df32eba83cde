//! One file as it arrives: written under another name, from new bytes and kept ones.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use cap_std::fs::MetadataExt;

use super::attributes::{Wanted, mark_as_compared};
use super::backups::Fate;
use super::claim::Claim;
use super::compare::Likeness;
use super::describe::Target;
use super::erased_len;
use super::finished::{Body, Finished};
use super::names::{PartialNames, first_usable, hidden_name};
use super::rivals::{Rival, stamp_of};
use super::scratch::Scratch;
use crate::files::Stamp;
use crate::files::chunks::read_data;
use crate::files::source::EMPTY_STREAM;
use crate::sys::{Room, check_size_is_possible};
use crate::wire::records::{Attributes, CHUNK, EntryKind};
use crate::wire::sync::Stretch;

/// Up to this size a file is sent again after a crash, which spares it a resume record.
const SMALL_FILE: u64 = 1 << 20;
/// Up to this size a file gets a resume record only if it is interrupted or slow to come. The record needs a
/// sync of its own, which takes longer than a fast link needs for the file. Adding the record late takes a
/// rename while the file is open, which only Linux's own disks are sure to do.
const MIDDLING_FILE: u64 = 8 << 20;
const SLOW_TO_COME: Duration = Duration::from_millis(200);
/// From this size on, a hole shows whether the disk has holes, whatever the size of its clusters.
const TELLING_HOLE: u64 = 1 << 20;

pub(super) struct Incoming {
    pub target: Target,
    pub size: Option<u64>,
    /// How much of the file is not holes, if the sender has said.
    data_len: Option<u64>,
    attributes: Attributes,
    pub position: u64,
    pub erased_bytes: u64,
    /// Whether the file is a stream whose producer may have failed unseen.
    pub is_unvouched: bool,
    /// Whether every byte so far has been kept from what is here.
    pub is_same: bool,
    /// `None` for as long as the file is the same as the existing one.
    scratch: Option<Scratch>,
    /// The existing file, once a piece has been taken from it, and room for a piece.
    basis: Option<(File, Vec<u8>)>,
    /// Watches the free space. `None` for a stream, which has no size, and a tiny file, which is not worth it.
    room: Option<Room>,
    /// When the file starts to count as slow to come, and so gets a map. That is tried only once.
    slow_at: Option<Instant>,
}

pub(super) enum Closed {
    Whole(Box<Finished>),
    /// The file has erasures, and stays under the name shown.
    Partial(String),
}

impl Incoming {
    /// Call `start` next.
    pub fn new(
        target: Target,
        size: Option<u64>,
        data_len: Option<u64>,
        attributes: Attributes,
    ) -> Self {
        let room = size.filter(|size| *size > CHUNK).map(|size| Room::new(size, data_len));
        let (position, erased_bytes, scratch, basis) = (0, 0, None, None);
        let slow_at = Some(Instant::now() + SLOW_TO_COME);
        Self {
            target,
            size,
            data_len,
            attributes,
            position,
            erased_bytes,
            is_unvouched: false,
            is_same: true,
            scratch,
            basis,
            room,
            slow_at,
        }
    }

    pub fn start(&mut self) -> io::Result<()> {
        let place = self.target.place.clone();
        if let Some((names, surveyed)) = self.target.partial.take()
            && let Ok(scratch) = Scratch::partial(&place, &names)
        {
            let is_unchanged = scratch.claim.stamp == surveyed;
            self.target.partial = is_unchanged.then_some((names, surveyed));
            self.scratch = Some(scratch);
            self.check_room()?;
        }
        // A stream may yet turn out to be cut short.
        self.target.overwrites.take_if(|_| self.size.is_none());
        if self.target.existing.is_none() && self.target.overwrites.is_none()
            || self.target.has_leftover
        {
            self.scratch()?;
        }
        if self.target.has_leftover
            && !self.is_in_place()
            && let Ok(leftover) = Claim::to_read(&place, &hidden_name(&self.target.name))
        {
            leftover.remove(&place);
        }
        Ok(())
    }

    pub fn tick(&mut self) {
        if self.is_worth_a_map() && self.slow_at.take_if(|at| *at <= Instant::now()).is_some() {
            // Without a map the file still arrives, and only cannot be resumed.
            let _ = self.become_partial();
        }
    }

    fn is_in_place(&self) -> bool {
        self.scratch.as_ref().is_some_and(|it| it.mark.is_some())
    }

    fn is_worth_a_map(&self) -> bool {
        self.size.is_some_and(|size| size > SMALL_FILE)
            && self.scratch.as_ref().is_some_and(|it| it.map.is_none() && !it.claim.name.is_empty())
    }

    pub fn show(&self) -> String {
        self.target.place.show(&self.target.name)
    }

    pub fn write(&mut self, bytes: &[u8], erased: &[Range<usize>]) -> io::Result<()> {
        self.scratch()?;
        if !erased.is_empty() && self.is_in_place() {
            return Err(io::Error::other("some of its bytes were erased on the way"));
        }
        if !erased.is_empty() {
            self.become_partial()?;
        }
        self.put(bytes, self.position)?;
        self.scratch()?.note(|map| map.push_block(bytes.len(), erased))?;
        (self.position, self.is_same) = (self.position + bytes.len() as u64, false);
        self.erased_bytes += erased_len(erased);
        Ok(())
    }

    /// Adds up to `len` bytes from the same place in `source`, and tells how many.
    pub fn copy_from(&mut self, source: &File, len: u64) -> io::Result<u64> {
        // The kernel's copy may drop an error, and NFS reports the failure of an earlier write only once.
        if !self.target.place.disk.is_native() {
            return Ok(0);
        }
        self.scratch()?;
        let range = self.position..self.position + len;
        let scratch = self.make_room(range.clone())?;
        let copied = scratch.copy_from(source, range)?;
        scratch.note(|map| map.push(copied, true))?;
        (self.position, self.is_same) = (self.position + copied, false);
        Ok(copied)
    }

    pub fn hole(&mut self, len: u64) -> io::Result<()> {
        let range = self.position..self.position + len;
        // An empty hole asks for a new file, since the existing one may be the sender's own.
        self.target.overwrites.take_if(|_| len == 0);
        let is_telling = len >= TELLING_HOLE && !self.target.place.disk.is_native();
        let scratch = self.scratch()?;
        scratch.clear(range.clone())?;
        let takes_room = match is_telling {
            true => scratch.reach_and_measure(range.end)?,
            false => scratch.reach(range.end).map(|()| false)?,
        };
        scratch.note(|map| map.push(len, true))?;
        (self.position, self.is_same) = (self.position + len, self.is_same && len == 0);
        if takes_room && let Some(size) = self.size {
            self.room = Some(Room::new(size, Some(size)));
            self.check_room()?;
        }
        Ok(())
    }

    pub fn keep(&mut self, len: u64) -> io::Result<()> {
        let range = self.position..self.position + len;
        if range.start < self.target.partial_end && self.target.partial.is_none() {
            return Err(changed_meanwhile());
        }
        if self.scratch.is_some() {
            self.copy_existing(range.start.max(self.target.partial_end)..range.end)?;
            self.scratch()?.note(|map| map.push(len, true))?;
        }
        self.position += len;
        Ok(())
    }

    /// Adds a piece of the existing file, if that is still as the sender was told.
    pub fn copy(&mut self, piece: Stretch) -> io::Result<()> {
        let may_stay = self.target.existing.is_some_and(|it| Some(it.size) == self.size)
            && self.scratch.is_none();
        if may_stay && piece.start == self.position {
            self.position += u64::from(piece.len);
            return Ok(());
        }
        let (file, mut bytes) = match self.basis.take() {
            Some(basis) => basis,
            None => (self.target.read_existing()?.0, Vec::new()),
        };
        let is_same = self.is_same && piece.start == self.position;
        bytes.resize(piece.len as usize, 0);
        match file.read_exact_at(&mut bytes, piece.start) {
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
            Ok(()) if blake3::hash(&bytes) == piece.hash => self.write(&bytes, &[])?,
            _ => return Err(changed_meanwhile()),
        }
        (self.basis, self.is_same) = (Some((file, bytes)), is_same);
        Ok(())
    }

    pub fn close(&mut self) -> io::Result<Closed> {
        let (place, name) = (self.target.place.clone(), self.target.name.clone());
        let has_contents =
            || Ok::<_, io::Error>(stamp_of(&place, &name)?.is_some_and(|old| old.size > 0));
        if self.is_unvouched
            && self.position == 0
            && !place.shared.order.options.keep_both
            && has_contents()?
        {
            self.abandon();
            return Err(io::Error::other(EMPTY_STREAM));
        }
        let wanted = Wanted::new(&place, EntryKind::File, self.attributes, self.target.old_mode);
        let wanted = wanted.with(std::mem::take(&mut self.target.extras));
        if self.scratch.is_none()
            && let Some(body) =
                self.borrow_earlier().or_else(|| self.adopt_existing(&wanted).map(Body::kept))
        {
            return Ok(self.whole(body));
        }
        let len = self.position;
        self.scratch()?.set_len(len)?;
        if self.erased_bytes > 0 {
            return Ok(Closed::Partial(self.suspend()?.unwrap_or_default()));
        }
        let is_stream = self.size.is_none();
        let wanted =
            match is_stream || place.shared.omitted().perms && self.target.old_mode.is_some() {
                true => wanted.replacing(&place, &name, is_stream)?,
                false => wanted,
            };
        wanted.apply(&self.scratch()?.claim.file, &place.path.join(&name), &place.shared)?;
        self.scratch()?.write_back_rest();
        let body = match self.scratch.take().ok_or_else(changed_meanwhile)? {
            Scratch { claim, mark: Some(mark), .. } => Body::Overwritten { claim, mark },
            Scratch { claim, map, .. } => Body::Written { claim, map: map.map(|(name, _)| name) },
        };
        Ok(self.whole(body))
    }

    fn whole(&mut self, body: Body) -> Closed {
        let Target { place, name, displaces, first_name, is_sent_again, looks_same, .. } =
            &mut self.target;
        let mut finished = Finished::new(place.clone(), name.clone(), body);
        finished.replaces_its_like = *looks_same && self.is_same;
        // A command can hide a failure from its shell, and then mostly gives little.
        let has_shrunk = |old: Stamp| self.position < old.size / 2;
        finished.has_shrunk = self.size.is_none()
            && finished.rival == Rival::IsReplaced
            && stamp_of(place, name).is_ok_and(|old| old.is_some_and(has_shrunk));
        finished.rival = match finished.rival {
            Rival::IsReplaced if self.is_unvouched || finished.has_shrunk => Rival::BecomesPrevious,
            Rival::Stays if *is_sent_again => Rival::StaysUnlessOutgrown,
            usual => usual,
        };
        Closed::Whole(
            Finished { displaces: displaces.take(), first_name: first_name.take(), ..finished }
                .into(),
        )
    }

    /// Leaves what has arrived, with a true map, for a later run. Returns the file's and the map's names, to
    /// be shown.
    pub fn suspend(&mut self) -> io::Result<Option<String>> {
        if self.is_worth_a_map() && self.position > 0 {
            // A full disk may have no room for a map.
            let _ = self.become_partial();
        }
        let missing = self.size.map_or(0, |size| size - self.position);
        self.scratch.take().map_or(Ok(None), |it| it.suspend(&self.target.place, missing))
    }

    /// Removes what only this run wrote.
    pub fn abandon(&mut self) {
        if let Some(scratch) = self.scratch.take() {
            scratch.abandon(&self.target.place);
        }
    }

    /// A link to the snapshot's file, if that was in doubt and has turned out to be the whole of the new one.
    fn borrow_earlier(&self) -> Option<Body> {
        let earlier = self.target.earlier.as_ref().filter(|_| self.target.doubt.is_some())?;
        let now = Stamp::of(&self.target.read_existing().ok()?.1);
        let is_same = earlier.likeness == Likeness::Same
            && now.size == self.position
            && self.target.is_as_described(now);
        (is_same && earlier.may_be_linked_on(self.target.place.identity.0))
            .then(|| Body::Borrowed(earlier.folder.clone()))
    }

    /// The existing file, with the new mode and time, if it is the whole of the new one.
    fn adopt_existing(&self, wanted: &Wanted) -> Option<File> {
        let Target { place, name, existing, .. } = &self.target;
        // As in rsync, a file that has another time than its source is kept as a backup.
        if self.target.earlier.is_some()
            || place.shared.backups.is_some() && !self.target.looks_same
        {
            return None;
        }
        let (file, metadata) = place.attempt(|folder| folder.read(name)).ok()?;
        // Other names of the file here need not be other names of the source.
        let is_shared = metadata.nlink() > 1 && self.target.first_name.is_some();
        if !Stamp::of(&metadata).is_still(*existing) || metadata.len() != self.position || is_shared
        {
            return None;
        }
        let is_rechecked = self.target.doubt.is_some();
        if place.shared.order.options.force
            && !is_rechecked
            && !place.shared.order.storing.in_place
            && !wanted.gives_ids_of_a_new_file(&metadata)
        {
            return None;
        }
        if !wanted.is_met(&file).ok()? {
            // Through a second link, new attributes would change some other file too. And another user's file
            // cannot be changed, where a copy of it can.
            let user = rustix::process::geteuid();
            let is_ours = user.is_root() || metadata.uid() == user.as_raw();
            if metadata.nlink() > 1 || !is_ours && place.disk.is_native() {
                return None;
            }
            wanted.apply(&file, &place.path.join(name), &place.shared).ok()?;
        }
        // If this fails, the next run only compares the file again.
        let _ = is_rechecked.then(|| mark_as_compared(&file));
        Some(file)
    }

    /// The file being written. It is made at the first difference from the existing one.
    fn scratch(&mut self) -> io::Result<&mut Scratch> {
        if self.scratch.is_none() {
            self.scratch = self.start_in_place()?;
        }
        if self.scratch.is_none() {
            self.scratch = Some(match self.may_be_hidden() {
                _ if self.target.place.is_append_only => Scratch::unnamed(&self.target.place)?,
                true => Scratch::hidden(&self.target.place, &self.target.name)?,
                false => self.new_partial()?,
            });
            let kept = self.position;
            let filled = self.check_room().and_then(|()| self.copy_existing(0..kept));
            // A map must never count from a position that its file has not reached.
            filled.inspect_err(|_| self.abandon())?;
            self.scratch()?.note(|map| map.push(kept, true))?;
        }
        self.scratch.as_mut().ok_or_else(changed_meanwhile)
    }

    /// The existing file itself, if it is to be overwritten and can be. A running program cannot.
    fn start_in_place(&mut self) -> io::Result<Option<Scratch>> {
        let (overwrites, Target { place, name, .. }) =
            (self.target.overwrites.take(), &self.target);
        let Some(claim) = overwrites.and_then(|stamp| Claim::in_place(place, name, stamp).ok())
        else {
            return Ok(None);
        };
        if let Some(room) = &mut self.room {
            room.check(&claim.file, 0, 0)?;
        }
        // A file that an earlier run began to overwrite has its backup already.
        let was_begun = || {
            let mark =
                place.attempt(|folder| folder.dir.symlink_metadata(hidden_name(name))).ok()?;
            Some(
                mark.len() == 0
                    && mark.modified().ok()?.into_std()
                        <= claim.file.metadata().ok()?.modified().ok()?,
            )
        };
        if let Some(backups) = place.shared.backups.as_ref().filter(|_| was_begun() != Some(true)) {
            let path = place.path_from_top(name);
            place.attempt(|folder| {
                backups.keep(&place.shared, (folder, name), &path, Fate::Overwritten)
            })?;
        }
        // The new contents must not be open, meanwhile, to users whom their mode is to keep out.
        let old_mode = self.target.old_mode.unwrap_or(0);
        let mode = Wanted::new(place, EntryKind::File, self.attributes, Some(old_mode)).mode();
        if old_mode & 0o77 & !mode != 0 {
            let _ = rustix::fs::fchmod(&claim.file, (old_mode & 0o777 & (mode | 0o700)).into());
        }
        Scratch::in_place(place, name, claim).map(Some)
    }

    fn may_be_hidden(&self) -> bool {
        let Target { place, name, crowded, .. } = &self.target;
        // What a crash has left under the partial file's names is used, and so cleared away.
        let is_left = |names: PartialNames| {
            place.attempt(|folder| Ok(folder.has(&names.partial) || folder.has(&names.map)))
        };
        match self.size {
            Some(..=SMALL_FILE) => true,
            Some(..=MIDDLING_FILE) if place.disk.is_native() => {
                !PartialNames::known(place, name, *crowded).any(|it| is_left(it).unwrap_or(true))
            }
            _ => false,
        }
    }

    fn new_partial(&self) -> io::Result<Scratch> {
        let Target { place, name, crowded, .. } = &self.target;
        let usable = PartialNames::choices(place, name, *crowded)
            .filter(|names| names.are_free(place) || names.are_ours(place));
        first_usable(usable, |names| Scratch::partial(place, names)).map(|(_, scratch)| scratch)
    }

    /// Gives a hidden file a partial file's name and a map.
    fn become_partial(&mut self) -> io::Result<()> {
        if self.scratch()?.map.is_some() {
            return Ok(());
        }
        let (partial, written) = (self.new_partial()?, self.position);
        let place = self.target.place.clone();
        let scratch = self.scratch()?;
        scratch.take_place_of(partial, &place)?;
        scratch.note(|map| map.push(written, true))
    }

    /// Copies bytes that the sender found to be right in the existing file, holes included.
    fn copy_existing(&mut self, range: Range<u64>) -> io::Result<()> {
        if range.is_empty() || self.is_in_place() {
            return Ok(());
        }
        let (existing, _) = self.target.read_existing()?;
        self.scratch()?.clear(range.clone())?;
        // Some mounts keep holes, but do not tell where they are.
        let hides_holes = !self.target.place.disk.is_native()
            && self.data_len.zip(self.size).is_some_and(|(data, size)| data < size);
        read_data(&existing, range.clone(), |bytes, at| {
            let is_hole = hides_holes && bytes.iter().all(|&byte| byte == 0);
            if is_hole { Ok(()) } else { self.put(bytes, at) }
        })?;
        self.scratch()?.reach(range.end)?;
        let is_same = match (&self.target.described, Stamp::of_file(&existing)?) {
            (_, stamp) if self.target.is_as_described(stamp) => true,
            (Some(described), _) => described.matches(&existing, range)?,
            (None, _) => false,
        };
        if is_same { Ok(()) } else { Err(changed_meanwhile()) }
    }

    fn put(&mut self, bytes: &[u8], at: u64) -> io::Result<()> {
        self.make_room(at..at + bytes.len() as u64)?.write(bytes, at)
    }

    /// The file being written, if the quota and the disk have room for `range` of it.
    fn make_room(&mut self, range: Range<u64>) -> io::Result<&mut Scratch> {
        let scratch = self.scratch.as_mut().ok_or_else(changed_meanwhile)?;
        if let Some(quota) = &self.target.place.shared.quota {
            quota.charge(range.end - range.start)?;
        }
        if let Some(room) = &mut self.room {
            room.check(&scratch.claim.file, range.start, range.end - range.start)?;
        }
        Ok(scratch)
    }

    /// Refuses, before its first byte, a file that is known not to fit the disk or the quota.
    fn check_room(&mut self) -> io::Result<()> {
        let (Some(scratch), Some(room)) = (&self.scratch, &mut self.room) else { return Ok(()) };
        check_size_is_possible(&scratch.claim.file, self.size.unwrap_or(0))?;
        if let (Some(quota), Some(len)) = (&self.target.place.shared.quota, self.data_len) {
            quota.check(len.saturating_sub(scratch.stale_end()))?;
        }
        room.check(&scratch.claim.file, 0, 0)
    }
}

pub(super) fn changed_meanwhile() -> io::Error {
    io::Error::other("the copy here changed while it was being compared; send it again")
}
