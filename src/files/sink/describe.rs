//! Tells the sender what is already here of a file that it is to send.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use cap_std::fs::{Metadata, MetadataExt};

use super::attributes::has_time;
use super::claim::Claim;
use super::described::Described;
use super::extras::Extras;
use super::hard_links::FirstName;
use super::names::{PartialNames, own_hidden_name};
use super::place::{Doomed, SinkPlace};
use super::replies::Replies;
use super::snapshots::Earlier;
use super::spelling::{self, Spelling};
use crate::files::chunks::{ChunkHasher, data_len, next_data};
use crate::files::pieces::Cutter;
use crate::files::{Stamp, Stopped};
use crate::sys::{Lack, forget_cached, is_confined};
use crate::wire::records::{Attributes, CHUNK, Reply};
use crate::wire::sync::{Doubt, Grain, Stretch};

const CONTENTION_POLL: Duration = Duration::from_millis(50);
/// A file below this size is not worth cutting into pieces.
const MIN_DELTA: u64 = 4 << 10;

/// Where a file goes, and what of it is there already.
pub(super) struct Target {
    pub place: Arc<SinkPlace>,
    pub name: OsString,
    pub crowded: bool,
    pub extras: Extras,
    /// Set if a folder has the file's name now.
    pub displaces: Option<Doomed>,
    /// The file's like in a snapshot. If set, it stands for the existing file.
    pub earlier: Option<Earlier>,
    /// Whether the existing file passes for the source's, by its size and time or as the user has asked.
    pub looks_same: bool,
    /// The existing file, if that is to be overwritten.
    pub overwrites: Option<Stamp>,
    pub first_name: Option<Arc<FirstName>>,
    /// The file that has the real name now, if it can be read.
    pub existing: Option<Stamp>,
    pub described: Option<Arc<Described>>,
    pub old_mode: Option<u32>,
    pub partial: Option<(PartialNames, Stamp)>,
    /// Whether an earlier run left the file's hidden name behind. The existing file's own name may then not
    /// be on disk.
    pub has_leftover: bool,
    /// The sender is told of the partial file's chunks up to `partial_end`, and of the existing file's chunks
    /// from there up to `known_end`.
    pub partial_end: u64,
    pub known_end: u64,
    /// Whether the sender is told of the existing file's pieces, and not of chunks.
    pub is_cut: bool,
    /// Set if the existing file has the source's size and time, and is compared all the same.
    pub doubt: Option<Doubt>,
    pub is_sent_again: bool,
}

/// The files whose bytes the sender is to be told of.
#[derive(Default)]
pub(super) enum Basis {
    #[default]
    Nothing,
    Chunks(Vec<(File, Range<u64>, Option<Arc<Described>>)>),
    Pieces(File, u64),
}

pub(super) struct Describer {
    hasher: ChunkHasher,
    on_contention: Box<dyn Fn() + Send>,
    contention_wait: Duration,
}

impl Target {
    pub fn new(place: Arc<SinkPlace>, name: OsString, crowded: bool, extras: Extras) -> Self {
        Self {
            place,
            name,
            crowded,
            extras,
            displaces: None,
            earlier: None,
            looks_same: false,
            overwrites: None,
            first_name: None,
            existing: None,
            described: None,
            old_mode: None,
            partial: None,
            has_leftover: false,
            partial_end: 0,
            known_end: 0,
            is_cut: false,
            doubt: None,
            is_sent_again: false,
        }
    }

    pub fn read_existing(&self) -> io::Result<(File, Metadata)> {
        match &self.earlier {
            Some(earlier) => earlier.folder.read(&self.name),
            None => self.place.attempt(|folder| folder.read(&self.name)),
        }
    }

    /// Whether the existing file, which has this stamp now, is as the sender was told. A snapshot's file may
    /// have gained names meanwhile.
    pub fn is_as_described(&self, now: Stamp) -> bool {
        if self.earlier.is_some() {
            now.is_unwritten_since(self.existing)
        } else {
            now.is_still(self.existing)
        }
    }
}

impl Describer {
    pub fn new(on_contention: Box<dyn Fn() + Send>, contention_wait: Duration) -> Self {
        Self { hasher: ChunkHasher::default(), on_contention, contention_wait }
    }

    /// Notes in `target` what is here of a source that has this size and, if known, these attributes.
    pub fn look(
        &mut self,
        target: &mut Target,
        size: u64,
        sent: Option<Attributes>,
    ) -> io::Result<Basis> {
        let mut existing = open_existing(target)?;
        // What is overwritten through one name changes under the file's other names too.
        if target.place.shared.order.storing.hides_contents
            || target.overwrites.is_some_and(Stamp::has_other_names)
        {
            return Ok(Basis::Nothing);
        }
        let mut parts = Vec::new();
        if let Some((names, claim)) = self.find_partial(target) {
            target.overwrites = None;
            let stamp = claim.stamp;
            target.partial = Some((names, stamp));
            if let Some(partial) = from_disk(claim.release(), stamp) {
                target.partial_end = usable(stamp, size);
                parts.push((partial, 0..target.partial_end, None));
            }
        }
        // On one host, a search for pieces takes longer than a copy of the whole file.
        let is_local = target.place.shared.order.storing.is_beside_source;
        existing.take_if(|(_, old)| is_local && old.len() != size && target.overwrites.is_none());
        let may_have_moved = |(file, old): &mut (File, Metadata)| {
            !is_local
                && target.partial_end == 0
                && target.overwrites.is_none()
                && sent.is_some_and(|sent| is_for_pieces(target, file, old, size, sent))
        };
        if let Some((file, old)) = existing.take_if(may_have_moved) {
            // A file of another size is written anew, so it does not matter what the disk holds.
            let stamp = Stamp::of(&old);
            let file = if stamp.size == size { from_disk(file, stamp) } else { Some(file) };
            (target.existing, target.is_cut) = (file.as_ref().map(|_| stamp), file.is_some());
            return Ok(file.map(|file| Basis::Pieces(file, stamp.size)).unwrap_or_default());
        }
        target.known_end = target.partial_end;
        if let Some((file, stamp)) = existing.map(|(file, old)| (file, Stamp::of(&old)))
            && let Some(file) = from_disk(file, stamp)
        {
            target.existing = Some(stamp);
            target.known_end = usable(stamp, size).max(target.partial_end);
            target.described = Described::if_needed(target.place.disk, target.known_end);
            parts.push((file, target.partial_end..target.known_end, target.described.clone()));
        }
        Ok(Basis::Chunks(parts))
    }

    pub fn describe(&mut self, basis: Basis, replies: &mut Replies) -> Result<(), Stopped> {
        match basis {
            Basis::Nothing => {}
            Basis::Pieces(file, size) => describe_pieces(&file, size, replies)?,
            Basis::Chunks(parts) => {
                for (file, range, described) in parts {
                    if !self.describe_chunks(&file, range, described.as_deref(), replies)? {
                        break;
                    }
                }
            }
        }
        Ok(())
    }

    /// Replies with the hashes of a range of chunks, and tells whether it could read them all.
    fn describe_chunks(
        &mut self,
        file: &File,
        mut rest: Range<u64>,
        described: Option<&Described>,
        replies: &mut Replies,
    ) -> Result<bool, Stopped> {
        let mut data_end = rest.start;
        while !rest.is_empty() {
            if rest.start >= data_end && rest.end - rest.start > CHUNK {
                let data = next_data(file, rest.clone());
                let in_hole = (data.start - rest.start) / CHUNK;
                replies.zeros(in_hole)?;
                (rest.start, data_end) = (rest.start + in_hole * CHUNK, data.end);
                continue;
            }
            let chunk = rest.start..rest.end.min(rest.start + CHUNK);
            rest.start = chunk.end;
            let Ok(hash) = self.hasher.hash(file, chunk.clone()) else { return Ok(false) };
            described.inspect(|described| described.note(chunk.start, hash));
            replies.chunk(hash)?;
        }
        Ok(true)
    }

    /// A partial file that no other transfer is writing. A file's holder may be a transfer whose sender has
    /// died and has now come back, so the holder is given a moment to let go.
    fn find_partial(&mut self, target: &Target) -> Option<(PartialNames, Claim)> {
        let place = &target.place;
        let names = PartialNames::known(place, &target.name, target.crowded)
            .find(|names| names.are_ours(place))?;
        while names.are_ours(place) {
            match Claim::to_read(place, &names.partial) {
                Ok(claim) => return Some((names, claim)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.contention_wait = self.contention_wait.checked_sub(CONTENTION_POLL)?;
                    (self.on_contention)();
                    std::thread::sleep(CONTENTION_POLL);
                }
                Err(_) => break,
            }
        }
        None
    }
}

/// Notes what has the target's name now, and opens it if it is a file.
fn open_existing(target: &mut Target) -> io::Result<Option<(File, Metadata)>> {
    let Target { place, name, .. } = &*target;
    let (old, has_leftover) = place.attempt(|folder| {
        let is_there = spelling::check(place, folder, name)? != Spelling::Absent;
        let old = is_there.then(|| folder.dir.symlink_metadata(name).ok()).flatten();
        Ok((
            old.filter(|old| old.is_file()),
            own_hidden_name(place, name).is_some_and(|it| folder.has(&it)),
        ))
    })?;
    let opened =
        (old.is_some() || target.earlier.is_some()).then(|| target.read_existing().ok()).flatten();
    // A confined sender must not put its contents under a set-id bit, or under names outside its folder.
    // And a file's other names may be in the snapshots.
    let is_safe = |old: &&Metadata| match is_confined() {
        true => old.nlink() == 1 && old.mode() & 0o6000 == 0,
        false => old.nlink() == 1 || place.shared.order.storing.snapshots.is_empty(),
    };
    let may_overwrite =
        place.shared.order.storing.in_place && own_hidden_name(place, name).is_some();
    target.overwrites = old.as_ref().filter(|_| may_overwrite).filter(is_safe).map(Stamp::of);
    (target.old_mode, target.has_leftover) = (old.map(|old| old.mode()), has_leftover);
    Ok(opened)
}

/// Whether to describe the existing file by pieces, and not by chunks. Chunks suit a file that is most likely
/// the same, or that changes in place, as a disk's image does. Only Linux's own disks are sure to have kept
/// the time.
fn is_for_pieces(
    target: &Target,
    file: &File,
    old: &Metadata,
    size: u64,
    sent: Attributes,
) -> bool {
    let is_newer =
        || target.place.disk.is_native() && !has_time(old, sent.seconds, sent.nanoseconds.into());
    size.min(old.len()) >= MIN_DELTA
        && (old.len() != size || is_newer() && data_len(file, size) == size)
}

/// Replies with the hash of each piece of `file`. What cannot be read is left out.
fn describe_pieces(file: &File, size: u64, replies: &mut Replies) -> Result<(), Stopped> {
    let (grain, mut at) = (Grain::for_size(data_len(file, size)), 0);
    replies.push(Reply::Pieces(grain))?;
    while at < size {
        let data = next_data(file, at..size);
        at = data.end;
        let mut cutter = Cutter::new(file, data, grain);
        while let Ok(Some((start, bytes))) = cutter.next() {
            let hash = blake3::hash(bytes).into();
            replies.push(Reply::Piece(Stretch { start, len: bytes.len() as u32, hash }))?;
        }
    }
    Ok(())
}

/// Readies a file so that what is read from it is what the disk holds, if that can be done.
fn from_disk(file: File, stamp: Stamp) -> Option<File> {
    // A single chunk is kept whole or not at all, and a kept file is synced with its batch.
    let synced = if stamp.size > CHUNK { file.sync_data() } else { Ok(()) };
    let is_sound = synced.map_or_else(|error| Lack::Sync.explains(&error), |()| true);
    (is_sound && forget_cached(&file).is_ok()).then_some(file)
}

/// How much of a file here can be compared with a source of `size` bytes: whole chunks only.
fn usable(here: Stamp, size: u64) -> u64 {
    if here.size >= size { size } else { here.size - here.size % CHUNK }
}
