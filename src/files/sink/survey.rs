//! Follows the listing on a thread of its own: it makes the folders, and tells the sender what is
//! already here of each file.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, TryRecvError};
use std::time::Duration;

use cap_std::fs::MetadataExt;

use super::attributes::{Wanted, time, working_mode};
use super::claim::Claim;
use super::described::Described;
use super::finished::{Body, Finished};
use super::names::{PartialNames, hidden_name};
use super::own_files;
use super::place::Place;
use super::replies::Replies;
use super::spelling::{self, Spelling};
use crate::files::chunks::{ChunkHasher, next_data};
use crate::files::{Stamp, Stopped};
use crate::sys::{Lack, forget_cached};
use crate::wire::records::{Attributes, CHUNK, Entry};

/// How long one transfer waits, in all, for partial files that another holds.
const CONTENTION_WAIT: Duration = Duration::from_secs(3);
const CONTENTION_POLL: Duration = Duration::from_millis(50);

/// What is left to do for a listed entry when the sender settles it.
pub(super) enum Task {
    Entered,
    /// It cannot be delivered, and nor can anything in it.
    Refused {
        shown: String,
        error: io::Error,
    },
    Leave(Arc<Place>, Wanted),
    File(Target),
    Link(Finished),
    Skipped(String),
    /// An entry within a folder that was refused.
    Lost,
}

/// Where a file goes, and what of it is there already.
pub(super) struct Target {
    pub place: Arc<Place>,
    pub name: OsString,
    pub crowded: bool,
    /// The file that has the real name now, if it can be read.
    pub existing: Option<Stamp>,
    pub described: Option<Arc<Described>>,
    pub old_mode: Option<u32>,
    pub partial: Option<(PartialNames, Stamp)>,
    /// An earlier run left its hidden name, so the existing file's own name may not be on disk.
    pub has_leftover: bool,
    /// The sender is told of the partial file's bytes up to the first, and of the existing
    /// file's from there up to the second.
    pub partial_end: u64,
    pub known_end: u64,
}

pub(super) struct Surveyor {
    root: Arc<Place>,
    stack: Vec<Option<Level>>,
    tasks: Sender<Task>,
    replies: Replies,
    hasher: ChunkHasher,
    on_contention: Box<dyn Fn() + Send>,
    contention_wait: Duration,
}

struct Level {
    place: Arc<Place>,
    wanted: Wanted,
    /// It was made just now, so there is nothing in it to look at.
    is_new: bool,
}

impl Surveyor {
    pub fn new(
        root: Arc<Place>,
        tasks: Sender<Task>,
        replies: Replies,
        on_contention: Box<dyn Fn() + Send>,
    ) -> Self {
        Self {
            root,
            stack: Vec::new(),
            tasks,
            replies,
            hasher: ChunkHasher::default(),
            on_contention,
            contention_wait: CONTENTION_WAIT,
        }
    }

    /// Takes entries whose names and nesting have been checked, until the transfer ends.
    pub fn run(mut self, listing: &Receiver<Entry>) -> Result<(), Stopped> {
        loop {
            let entry = match listing.try_recv() {
                Ok(entry) => entry,
                Err(TryRecvError::Disconnected) => return Ok(()),
                Err(TryRecvError::Empty) => {
                    self.replies.flush()?;
                    listing.recv().map_err(|_| Stopped)?
                }
            };
            self.visit(entry)?;
        }
    }

    fn visit(&mut self, entry: Entry) -> Result<(), Stopped> {
        let here = self.stack.last().map_or(Some((self.root.clone(), false)), |level| {
            level.as_ref().map(|level| (level.place.clone(), level.is_new))
        });
        let task = match (entry, here) {
            (Entry::Skipped(why), _) => Task::Skipped(why),
            (Entry::Leave, _) => match self.stack.pop().flatten() {
                Some(level) => Task::Leave(level.place, level.wanted),
                None => Task::Lost,
            },
            (Entry::Enter { name, attributes }, Some((parent, _))) => {
                let name = OsString::from_vec(name);
                let (level, task) = match enter(&parent, &name, attributes) {
                    Ok(level) => (Some(level), Task::Entered),
                    Err(error) => (None, Task::Refused { shown: parent.show(&name), error }),
                };
                self.stack.push(level);
                task
            }
            (Entry::Enter { .. }, None) => {
                self.stack.push(None);
                Task::Lost
            }
            (Entry::Link { name, target, attributes }, Some((place, _))) => {
                let (name, target) = (OsString::from_vec(name), OsString::from_vec(target));
                let body = Body::Link { target, time: time(&place.shared, attributes) };
                match check_replaceable(&place, &name) {
                    Ok(()) => Task::Link(Finished { place, name, body }),
                    Err(error) => Task::Refused { shown: place.show(&name), error },
                }
            }
            (Entry::Link { .. }, None) => Task::Lost,
            (Entry::File { name, size, crowded }, Some((place, is_new))) => {
                let target = Target {
                    place,
                    name: OsString::from_vec(name),
                    crowded,
                    existing: None,
                    described: None,
                    old_mode: None,
                    partial: None,
                    has_leftover: false,
                    partial_end: 0,
                    known_end: 0,
                };
                match is_new {
                    true => self.hand_over(Task::File(target))?,
                    false => self.survey(target, size)?,
                }
                return self.replies.done();
            }
            (Entry::File { .. }, None) => {
                self.replies.done()?;
                Task::Lost
            }
        };
        self.hand_over(task)
    }

    fn hand_over(&self, task: Task) -> Result<(), Stopped> {
        self.tasks.send(task).map_err(|_| Stopped)
    }

    fn survey(&mut self, mut target: Target, size: u64) -> Result<(), Stopped> {
        let existing = match find_existing(&mut target) {
            Ok(found) => found,
            Err(error) => {
                let shown = target.place.show(&target.name);
                return self.hand_over(Task::Refused { shown, error });
            }
        };
        let mut partial = None;
        if let Some((names, claim)) = self.find_partial(&target) {
            let stamp = claim.stamp;
            partial = from_disk(claim.release(), stamp);
            target.partial = Some((names, stamp));
            target.partial_end = partial.as_ref().map_or(0, |_| usable(stamp, size));
        }
        let existing_end = target.existing.map_or(0, |stamp| usable(stamp, size));
        target.known_end = existing_end.max(target.partial_end);
        let (partial_end, known_end) = (target.partial_end, target.known_end);
        let described = Described::if_needed(target.place.disk, known_end);
        target.described = described.clone();
        self.hand_over(Task::File(target))?;
        let parts =
            [(partial, 0..partial_end, None), (existing, partial_end..known_end, described)];
        for (file, range, described) in parts {
            if let Some(file) = file
                && !self.describe(&file, range, described.as_deref())?
            {
                break;
            }
        }
        Ok(())
    }

    /// Replies with the hashes of a range of chunks, and tells whether it could read them all.
    fn describe(
        &mut self,
        file: &File,
        mut rest: Range<u64>,
        described: Option<&Described>,
    ) -> Result<bool, Stopped> {
        let mut data_end = rest.start;
        while !rest.is_empty() {
            if rest.start >= data_end && rest.end - rest.start > CHUNK {
                let data = next_data(file, rest.clone());
                let in_hole = (data.start - rest.start) / CHUNK;
                self.replies.zeros(in_hole)?;
                (rest.start, data_end) = (rest.start + in_hole * CHUNK, data.end);
                continue;
            }
            let chunk = rest.start..rest.end.min(rest.start + CHUNK);
            rest.start = chunk.end;
            let Ok(hash) = self.hasher.hash(file, chunk.clone()) else { return Ok(false) };
            described.inspect(|described| described.note(chunk.start, hash));
            self.replies.chunk(hash)?;
        }
        Ok(true)
    }

    /// A partial file that no other transfer is writing. Its holder may be a transfer whose sender
    /// has died and has now come back, so that one is given a moment to let go.
    fn find_partial(&mut self, target: &Target) -> Option<(PartialNames, Claim)> {
        let place = &target.place;
        let names = PartialNames::known(&target.name, target.crowded)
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

/// Notes what has the target's name now, and opens it if its bytes are of any use.
fn find_existing(target: &mut Target) -> io::Result<Option<File>> {
    let Target { place, name, .. } = &*target;
    check_replaceable(place, name)?;
    let (old, has_leftover) = place.attempt(|folder| {
        let is_there = spelling::check(place, folder, name)? != Spelling::Absent;
        let old = is_there.then(|| folder.dir.symlink_metadata(name).ok()).flatten();
        Ok((old.filter(|old| old.is_file()), folder.has(&hidden_name(name))))
    })?;
    let opened = old.as_ref().and_then(|_| place.attempt(|folder| folder.read(name)).ok());
    let (file, stamp) = opened
        .map(|(file, metadata)| (file, Stamp::of(&metadata)))
        .and_then(|(file, stamp)| Some((from_disk(file, stamp)?, stamp)))
        .unzip();
    (target.existing, target.old_mode) = (stamp, old.map(|old| old.mode()));
    target.has_leftover = has_leftover;
    Ok(file)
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

fn check_replaceable(place: &Place, name: &OsStr) -> io::Result<()> {
    if place.shared.own_files.includes(place, name) { Err(own_files::refusal()) } else { Ok(()) }
}

/// A folder on the way to the receiver's own files takes new entries, but no new mode.
fn enter(parent: &Arc<Place>, name: &OsStr, sent: Attributes) -> io::Result<Level> {
    let is_own = parent.shared.own_files.includes(parent, name);
    if is_own && !parent.attempt(|folder| Ok(folder.has(name)))? {
        return Err(own_files::refusal());
    }
    let (place, old_mode) = parent.enter(name, working_mode(&parent.shared, sent))?;
    let wanted = Wanted::of_folder(parent, sent, old_mode);
    let wanted = old_mode.filter(|_| is_own).map_or(wanted, |mode| wanted.keeping_mode(mode));
    Ok(Level { place, wanted, is_new: old_mode.is_none() })
}
