//! Follows the listing on a thread of its own: it makes the folders, and tells the sender what is
//! already here of each file.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, TryRecvError};
use std::time::{Duration, Instant};

use cap_std::fs::{DirBuilder, DirBuilderExt, MetadataExt};
use rustix::fs::{Mode, fchmod};

use super::Replier;
use super::scratch::{PartialNames, claim};
use crate::files::chunks::{ChunkHasher, chunks};
use crate::files::folder::Folder;
use crate::files::{Stamp, Stopped};
use crate::wire::records::{Attributes, CHUNK, Entry, MAX_REPLIES, Reply};

/// How long one transfer waits, in all, for partial files that another holds.
const CONTENTION_WAIT: Duration = Duration::from_secs(3);
const CONTENTION_POLL: Duration = Duration::from_millis(50);
/// Replies wait no longer than this for their note to fill.
const MAX_REPLY_AGE: Duration = Duration::from_millis(50);

/// What is left to do for a listed entry when the sender settles it.
pub(super) enum Task {
    Entered,
    /// A folder could not be made, so nothing in it can be delivered.
    NotEntered {
        place: String,
        error: io::Error,
    },
    Leave(Arc<Folder>, Attributes),
    File(Target),
    Link {
        folder: Arc<Folder>,
        name: OsString,
        target: OsString,
        attributes: Attributes,
    },
    Skipped(String),
    /// An entry within a folder that could not be made.
    Lost,
}

/// Where a file goes, and what of it is there already.
pub(super) struct Target {
    pub folder: Arc<Folder>,
    pub name: OsString,
    pub crowded: bool,
    /// The file that has the real name now.
    pub existing: Option<Stamp>,
    pub partial: Option<(PartialNames, Stamp)>,
    /// The sender is told of the partial file's bytes up to the first, and of the existing
    /// file's from there up to the second.
    pub partial_end: u64,
    pub known_end: u64,
}

pub(super) struct Surveyor {
    root: Level,
    stack: Vec<Option<Level>>,
    tasks: Sender<Task>,
    replier: Replier,
    replies: Vec<Reply>,
    oldest_reply: Instant,
    hasher: ChunkHasher,
    on_contention: Box<dyn Fn() + Send>,
    contention_wait: Duration,
}

struct Level {
    folder: Arc<Folder>,
    attributes: Attributes,
    /// It was made just now, so there is nothing in it to look at.
    is_new: bool,
}

impl Surveyor {
    pub fn new(
        root: Arc<Folder>,
        tasks: Sender<Task>,
        replier: Replier,
        on_contention: Box<dyn Fn() + Send>,
    ) -> Self {
        Self {
            root: Level { folder: root, attributes: Attributes::default(), is_new: false },
            stack: Vec::new(),
            tasks,
            replier,
            replies: Vec::new(),
            oldest_reply: Instant::now(),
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
                    self.flush()?;
                    listing.recv().map_err(|_| Stopped)?
                }
            };
            self.visit(entry)?;
        }
    }

    fn visit(&mut self, entry: Entry) -> Result<(), Stopped> {
        let here = self.stack.last().map_or(Some(&self.root), Option::as_ref);
        let task = match (entry, here.map(|level| (level.folder.clone(), level.is_new))) {
            (Entry::Skipped(why), _) => Task::Skipped(why),
            (Entry::Leave, _) => self
                .stack
                .pop()
                .flatten()
                .map_or(Task::Lost, |level| Task::Leave(level.folder, level.attributes)),
            (Entry::Enter { name, attributes }, Some((parent, _))) => {
                let name = OsString::from_vec(name);
                let (level, task) = match enter(&parent, &name) {
                    Ok((folder, is_new)) => {
                        (Some(Level { folder, attributes, is_new }), Task::Entered)
                    }
                    Err(error) => (None, Task::NotEntered { place: parent.show(&name), error }),
                };
                self.stack.push(level);
                task
            }
            (Entry::Enter { .. }, None) => {
                self.stack.push(None);
                Task::Lost
            }
            (Entry::Link { name, target, attributes }, Some((folder, _))) => Task::Link {
                folder,
                name: OsString::from_vec(name),
                target: OsString::from_vec(target),
                attributes,
            },
            (Entry::Link { .. }, None) => Task::Lost,
            (Entry::File { name, size, crowded }, Some((folder, is_new))) => {
                let name = OsString::from_vec(name);
                let target = Target {
                    folder,
                    name,
                    crowded,
                    existing: None,
                    partial: None,
                    partial_end: 0,
                    known_end: 0,
                };
                return self.survey(target, size, is_new);
            }
            (Entry::File { .. }, None) => {
                self.reply(Reply::Done)?;
                Task::Lost
            }
        };
        self.tasks.send(task).map_err(|_| Stopped)
    }

    fn survey(
        &mut self,
        mut target: Target,
        size: u64,
        in_new_folder: bool,
    ) -> Result<(), Stopped> {
        let (mut partial, mut existing) = (None, None);
        if !in_new_folder {
            if let Some((names, file, stamp)) = self.find_partial(&target) {
                (target.partial, target.partial_end, partial) =
                    (Some((names, stamp)), usable(stamp, size), Some(file));
            }
            if let Ok((file, metadata)) = target.folder.read(&target.name) {
                let stamp = Stamp::of(&metadata);
                (target.existing, target.known_end, existing) =
                    (Some(stamp), usable(stamp, size), Some(file));
            }
        }
        target.known_end = target.known_end.max(target.partial_end);
        let (partial_end, known_end) = (target.partial_end, target.known_end);
        self.tasks.send(Task::File(target)).map_err(|_| Stopped)?;
        for chunk in chunks(known_end) {
            let file = if chunk.end <= partial_end { &partial } else { &existing };
            let Some(Ok(hash)) = file.as_ref().map(|file| self.hasher.hash(file, chunk)) else {
                break;
            };
            self.reply(Reply::Chunk(hash))?;
        }
        self.reply(Reply::Done)
    }

    /// A partial file that no other transfer is writing. Its holder may be a transfer whose sender
    /// has died and has now come back, so that one is given a moment to let go.
    fn find_partial(&mut self, target: &Target) -> Option<(PartialNames, File, Stamp)> {
        let folder = &target.folder;
        let names = PartialNames::known(&target.name, target.crowded)
            .find(|names| names.are_ours(folder))?;
        while names.are_ours(folder) {
            match claim(folder, &names.partial) {
                Ok((file, stamp)) => return file.unlock().ok().map(|()| (names, file, stamp)),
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

    fn reply(&mut self, reply: Reply) -> Result<(), Stopped> {
        if self.replies.is_empty() {
            self.oldest_reply = Instant::now();
        }
        self.replies.push(reply);
        if self.replies.len() >= MAX_REPLIES || self.oldest_reply.elapsed() >= MAX_REPLY_AGE {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Stopped> {
        if self.replies.is_empty() {
            Ok(())
        } else {
            (self.replier)(std::mem::take(&mut self.replies))
        }
    }
}

/// How much of a file here can be compared with a source of `size` bytes: whole chunks only.
fn usable(here: Stamp, size: u64) -> u64 {
    if here.size >= size { size } else { here.size - here.size % CHUNK }
}

/// Opens a folder, making it if need be. It stays ours to write until it is left.
fn enter(parent: &Folder, name: &OsStr) -> io::Result<(Arc<Folder>, bool)> {
    match parent.dir.create_dir_with(name, DirBuilder::new().mode(0o700)) {
        Ok(()) => return Ok((parent.enter(name)?, true)),
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
        Err(error) => return Err(error),
    }
    let metadata = parent.dir.symlink_metadata(name)?;
    if metadata.is_symlink() {
        return Err(io::Error::other(
            "a link has that name, and nothing is written through a link",
        ));
    }
    let folder = parent.enter(name)?;
    if metadata.mode() & 0o700 != 0o700 {
        // If the folder is not ours this fails, and so may what is written in it.
        let _ = fchmod(&folder.dir, Mode::from_raw_mode(metadata.mode() | 0o700));
    }
    Ok((folder, false))
}
