//! Writes a transfer's files, folders and links under the output folder.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

use rustix::io::Errno;

use super::commit::Batch;
use super::incoming::{Closed, Incoming};
use super::own_files::OwnFiles;
use super::place::{Place, Shared};
use super::replies::Replies;
use super::root::{cannot_write, open_root, why_unwritable};
use super::survey::{Surveyor, Task};
use super::{MAX_SIZE, OUT_OF_ORDER, Quota, Replier, Sink, SinkError, TOO_LONG, TOO_SHORT};
use crate::sys::NoRoom;
use crate::text::{escape, escape_path, shorten};
use crate::wire::Malformed;
use crate::wire::receipt::Receipt;
use crate::wire::records::{
    Attributes, Entry, MAX_DEPTH, MAX_LINK_TARGET, MAX_NAME, MAX_UNSETTLED, MAX_UNSETTLED_FOLDERS,
    Record,
};

/// What a quota is charged for each entry, until the folder is counted again.
const ENTRY_COST: u64 = 4096;
/// The most bytes of a file without room that are taken and dropped, to get to the files after it.
const MAX_DROPPED: u64 = 1 << 30;

/// What a transfer into a folder needs from the service around it.
pub(crate) struct Surroundings {
    /// The sender's own folder, relative to the output folder.
    pub folder: PathBuf,
    pub replier: Replier,
    pub quota: Option<Arc<Quota>>,
    /// The receiver's configuration, keys and commands.
    pub own_files: Arc<[PathBuf]>,
    pub share_with_group: bool,
    /// Whether the sender announces sparse files, and takes runs of zeros in replies.
    pub knows_holes: bool,
    /// Called while another transfer holds a partial file that this one wants.
    pub on_contention: Box<dyn Fn() + Send>,
    /// Called with each file that starts to arrive, as it is to be shown.
    pub on_begin: Box<dyn Fn(String)>,
    /// Called with each file that has its real name and is on disk.
    pub on_complete: Box<dyn FnMut(PathBuf)>,
}

impl Default for Surroundings {
    fn default() -> Self {
        Self {
            folder: PathBuf::new(),
            replier: Box::new(|_| Ok(())),
            quota: None,
            own_files: Arc::default(),
            share_with_group: false,
            knows_holes: true,
            on_contention: Box::new(|| ()),
            on_begin: Box::new(drop),
            on_complete: Box::new(drop),
        }
    }
}

pub(crate) struct TreeSink {
    root: Arc<Place>,
    /// Why nothing new can be made in the root itself.
    unwritable: Option<Errno>,
    listing: mpsc::Sender<Entry>,
    tasks: mpsc::Receiver<Task>,
    /// Its length bounds both channels.
    unsettled: VecDeque<Listed>,
    unsettled_folders: usize,
    depth: usize,
    current: Current,
    batch: Batch,
    knows_holes: bool,
    /// How much of the next file is not holes, if it has any.
    sparse_data: Option<u64>,
    on_begin: Box<dyn Fn(String)>,
    on_complete: Box<dyn FnMut(PathBuf)>,
    receipt: Receipt,
    /// Some bytes that came are in no file.
    has_lost_bytes: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Listed {
    File,
    Folder,
    Other,
}

enum Current {
    Between,
    Writing(Box<Incoming>),
    /// The open file has failed, and its bytes are dropped.
    Dropping,
}

impl TreeSink {
    pub fn new(path: &Path, surroundings: Surroundings) -> Result<Self, SinkError> {
        let Surroundings { replier, quota, share_with_group, knows_holes, .. } = surroundings;
        let failed = |source| cannot_write(path, source);
        let folder = open_root(path, &surroundings.folder)?;
        let unwritable = why_unwritable(&folder);
        let own_files = OwnFiles::find(&surroundings.own_files).map_err(failed)?;
        let shared = Shared { quota, own_files, share_with_group, ..Shared::default() };
        let root = Place::root(folder, shared).map_err(failed)?;
        let ((listing, entries), (surveyed, tasks)) = (mpsc::channel(), mpsc::channel());
        let replies = Replies::new(replier, knows_holes);
        let surveyor = Surveyor::new(root.clone(), surveyed, replies, surroundings.on_contention);
        let spawned = std::thread::Builder::new()
            .name("survey".to_owned())
            .spawn(move || surveyor.run(&entries));
        spawned.map_err(failed)?;
        Ok(Self {
            root,
            unwritable,
            listing,
            tasks,
            unsettled: VecDeque::new(),
            unsettled_folders: 0,
            depth: 0,
            current: Current::Between,
            batch: Batch::default(),
            knows_holes,
            sparse_data: None,
            on_begin: surroundings.on_begin,
            on_complete: surroundings.on_complete,
            receipt: Receipt::default(),
            has_lost_bytes: false,
        })
    }

    fn list(&mut self, entry: Entry) -> Result<(), SinkError> {
        if let (Some(errno), 0, Entry::File { .. } | Entry::Link { .. }) =
            (self.unwritable, self.depth, &entry)
        {
            return Err(cannot_write(&self.root.path, errno.into()));
        }
        let listed = match &entry {
            Entry::File { name, .. } => check_name(name).map(|()| Listed::File)?,
            Entry::Enter { name, .. } if self.depth >= MAX_DEPTH => {
                return Err(refuse(name, format!("it is more than {MAX_DEPTH} folders deep")));
            }
            Entry::Enter { name, .. } => check_name(name).map(|()| Listed::Folder)?,
            Entry::Link { name, target, .. } if target.len() > MAX_LINK_TARGET => {
                return Err(refuse(
                    name,
                    format!("its target is longer than {MAX_LINK_TARGET} bytes"),
                ));
            }
            Entry::Link { name, .. } => check_name(name).map(|()| Listed::Other)?,
            Entry::Leave => {
                self.depth = self.depth.checked_sub(1).ok_or(OUT_OF_ORDER)?;
                Listed::Other
            }
            Entry::Skipped(_) => Listed::Other,
        };
        if listed == Listed::Folder {
            self.depth += 1;
            self.unsettled_folders += 1;
        }
        self.unsettled.push_back(listed);
        if self.unsettled.len() > MAX_UNSETTLED || self.unsettled_folders > MAX_UNSETTLED_FOLDERS {
            return Err(Malformed("listing, which runs too far ahead").into());
        }
        if let Some(Err(error)) = self.root.shared.quota.as_ref().map(|it| it.charge(ENTRY_COST)) {
            self.fail(format!("to {}", escape_path(&self.root.path)), error)?;
        }
        self.listing.send(entry).map_err(|_| SinkError::Stopped)
    }

    /// The task for the oldest unsettled entry, which must or must not be a file.
    fn settle(&mut self, is_file: bool) -> Result<Task, SinkError> {
        let listed =
            self.unsettled.pop_front().filter(|listed| (*listed == Listed::File) == is_file);
        self.unsettled_folders -= usize::from(listed.ok_or(OUT_OF_ORDER)? == Listed::Folder);
        self.tasks.recv().map_err(|_| SinkError::Stopped)
    }

    fn next(&mut self) -> Result<(), SinkError> {
        match self.settle(false)? {
            Task::Refused { shown, error } => self.fail(shown, error)?,
            Task::Leave(place, wanted) => self.batch.leave(place, wanted),
            Task::Link(link) => self.batch.add(link),
            Task::Skipped(why) => self.skipped(&why),
            Task::Entered | Task::Lost | Task::File(_) => {}
        }
        self.tick()
    }

    fn begin(&mut self, size: Option<u64>, attributes: Attributes) -> Result<(), SinkError> {
        self.current = Current::Dropping;
        let data_len = self.sparse_data.take().or(size).filter(|_| self.knows_holes);
        match self.settle(true)? {
            Task::File(target) => {
                let file = Incoming::new(target, size, data_len, attributes);
                (self.on_begin)(file.show());
                self.current = Current::Writing(file.into());
                self.extend(0, Incoming::start)
            }
            Task::Refused { shown, error } => self.fail(shown, error),
            _ => Ok(()),
        }
    }

    /// Adds `len` bytes to the open file by means of `add`.
    fn extend(
        &mut self,
        len: u64,
        add: impl FnOnce(&mut Incoming) -> io::Result<()>,
    ) -> Result<(), SinkError> {
        let file = match &mut self.current {
            Current::Between => return Err(OUT_OF_ORDER.into()),
            Current::Dropping => return Ok(()),
            Current::Writing(file) => file,
        };
        if len > file.size.unwrap_or(MAX_SIZE) - file.position {
            return Err(TOO_LONG.into());
        }
        match add(file) {
            Ok(()) => self.receipt.bytes = self.receipt.bytes.saturating_add(len),
            Err(error) => self.fail_current(error)?,
        }
        Ok(())
    }

    fn keep(&mut self, len: u64) -> Result<(), SinkError> {
        if let Current::Writing(file) = &self.current
            && file.position.saturating_add(len) > file.target.known_end
        {
            return Err(Malformed("file, which keeps bytes that are not here").into());
        }
        self.receipt.reused_bytes = self.receipt.reused_bytes.saturating_add(len);
        self.extend(len, |file| file.keep(len))
    }

    fn close(&mut self) -> Result<(), SinkError> {
        if let Current::Writing(file) = &mut self.current {
            if file.size.is_some_and(|size| size != file.position) {
                return Err(TOO_SHORT.into());
            }
            match file.close() {
                Ok(Closed::Whole(finished)) => self.batch.add(finished),
                Ok(Closed::Partial(names)) => {
                    let notice = format!(
                        "{} has {} erased bytes, so it is kept as {names}",
                        file.show(),
                        file.erased_bytes
                    );
                    self.receipt.erased_bytes += file.erased_bytes;
                    self.notice(&notice);
                }
                Err(error) => self.fail_current(error)?,
            }
        }
        self.current = Current::Between;
        self.tick()
    }

    fn close_changed(&mut self) -> Result<(), SinkError> {
        if let Current::Writing(file) = &mut self.current {
            tracing::warn!("{} changed while it was sent, and is stored as read", file.show());
            file.size = Some(file.position);
        }
        self.close()
    }

    fn abandon(&mut self, why: &str) -> Result<(), SinkError> {
        match std::mem::replace(&mut self.current, Current::Between) {
            Current::Between => drop(self.settle(true)?),
            Current::Writing(mut file) => file.abandon(),
            Current::Dropping => {}
        }
        self.skipped(why);
        Ok(())
    }

    fn commit(&mut self) -> Result<(), SinkError> {
        let committed = std::mem::take(&mut self.batch).commit(&self.root);
        let committed = committed.inspect_err(|_| self.has_lost_bytes = true)?;
        for entry in committed.stored.into_iter().filter(|entry| entry.file().is_some()) {
            self.receipt.files += 1;
            tracing::debug!("stored {}", entry.place.show(&entry.name));
            (self.on_complete)(entry.place.path.join(entry.name));
        }
        self.has_lost_bytes |= !committed.failures.is_empty();
        committed.failures.into_iter().try_for_each(|(place, error)| self.fail(place, error))
    }

    /// Sets the open file aside for a later run.
    fn suspend(&mut self) {
        let Current::Writing(mut file) = std::mem::replace(&mut self.current, Current::Dropping)
        else {
            return;
        };
        match file.suspend() {
            Ok(Some(names)) => {
                self.notice(&format!("what arrived of {} is kept as {names}", file.show()));
            }
            _ => self.has_lost_bytes |= file.position > 0,
        }
    }

    fn fail_current(&mut self, error: io::Error) -> Result<(), SinkError> {
        let Current::Writing(file) = &mut self.current else { return Ok(()) };
        let (place, to_come) = (file.show(), NoRoom::within(&error).map(|no_room| no_room.needed));
        if to_come.is_some() {
            file.abandon();
        }
        self.suspend();
        // The disk is not full, so other files may still fit.
        if to_come.is_some_and(|len| len <= MAX_DROPPED) && self.unsettled.contains(&Listed::File) {
            return self.fail(place, io::Error::other(error.to_string()));
        }
        self.fail(place, error)
    }

    /// Notes that one entry is not delivered. A fault of the whole disk ends the transfer.
    fn fail(&mut self, place: String, source: io::Error) -> Result<(), SinkError> {
        let is_fatal = matches!(
            source.kind(),
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::ReadOnlyFilesystem
        );
        let error = SinkError::Io { place, source };
        if is_fatal {
            return Err(error);
        }
        self.receipt.fail_entry(&error.to_string());
        self.notice(&error.to_string());
        Ok(())
    }

    fn skipped(&mut self, why: &str) {
        tracing::warn!("the sender {why}");
        self.receipt.fail_entry(why);
    }

    fn notice(&mut self, text: &str) {
        tracing::warn!("{text}");
        self.receipt.notice(text);
    }
}

impl Sink for TreeSink {
    fn record(&mut self, record: Record) -> Result<(), SinkError> {
        match (record, matches!(self.current, Current::Between)) {
            (Record::List(entry), _) => self.list(entry),
            (Record::Next, true) => self.next(),
            (Record::Begin { size, attributes }, true) => self.begin(size, attributes),
            (Record::Keep(len), false) => self.keep(len),
            (Record::Hole(len), false) => self.extend(len, |file| file.hole(len)),
            (Record::Close, false) => self.close(),
            (Record::CloseChanged, false) => self.close_changed(),
            (Record::Vanished, true) => self.settle(true).map(drop),
            (Record::Sparse(len), true) => {
                self.sparse_data = Some(len);
                Ok(())
            }
            (Record::Omit(omitted), true) => {
                self.root.shared.omitted.set(omitted).map_err(|_| OUT_OF_ORDER.into())
            }
            (Record::Abandon(why), _) => self.abandon(&why),
            (Record::End, true) if self.unsettled.is_empty() && self.depth == 0 => self.commit(),
            _ => Err(OUT_OF_ORDER.into()),
        }
    }

    fn data(&mut self, bytes: &[u8], erased: &[Range<usize>]) -> Result<(), SinkError> {
        self.extend(bytes.len() as u64, |file| file.write(bytes, erased))
    }

    fn tick(&mut self) -> Result<(), SinkError> {
        self.root.shared.trim();
        if self.batch.is_due() { self.commit() } else { Ok(()) }
    }

    fn finish(mut self: Box<Self>) -> Receipt {
        self.suspend();
        self.receipt.failure = self.commit().err().map(|error| error.to_string());
        if self.has_lost_bytes && self.receipt.failed_entries == 0 {
            self.receipt.fail_entry("the transfer ended before all that came was stored");
        }
        let others = std::mem::take(&mut self.receipt.notices);
        let warnings = self.root.shared.lacks.warnings();
        warnings.iter().chain(&others).for_each(|text| self.receipt.notice(text));
        self.receipt
    }
}

fn check_name(name: &[u8]) -> Result<(), SinkError> {
    if name.len() > MAX_NAME {
        return Err(refuse(name, format!("it is longer than {MAX_NAME} bytes")));
    }
    if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        return Err(refuse(name, "it is not a plain name within its folder".to_owned()));
    }
    Ok(())
}

fn refuse(name: &[u8], why: String) -> SinkError {
    SinkError::Name { name: shorten(&escape(name), 300), why }
}
