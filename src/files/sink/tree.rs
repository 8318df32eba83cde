//! Writes a transfer's files, folders and links under the output folder.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

use super::commit::{Batch, Finished};
use super::incoming::{Closed, Incoming};
use super::root::open_root;
use super::survey::{Surveyor, Task};
use super::{OUT_OF_ORDER, Quota, Replier, Sink, SinkError};
use crate::files::folder::Folder;
use crate::text::{escape, escape_path, shorten};
use crate::wire::Malformed;
use crate::wire::control::Receipt;
use crate::wire::records::{
    Attributes, Entry, MAX_DEPTH, MAX_LINK_TARGET, MAX_NAME, MAX_UNSETTLED, MAX_UNSETTLED_FOLDERS,
    Record,
};

/// What a quota is charged for each entry, until the folder is counted again.
const ENTRY_COST: u64 = 4096;

/// What a transfer into a folder needs from the service around it.
pub(crate) struct Surroundings {
    /// The sender's own folder, relative to the output folder.
    pub folder: PathBuf,
    pub replier: Replier,
    pub quota: Option<Arc<Quota>>,
    /// Called while another transfer holds a partial file that this one wants.
    pub on_contention: Box<dyn Fn() + Send>,
    /// Called with each file that has its real name and is on disk.
    pub on_complete: Box<dyn FnMut(PathBuf)>,
}

pub(crate) struct TreeSink {
    root: Arc<Folder>,
    listing: mpsc::Sender<Entry>,
    tasks: mpsc::Receiver<Task>,
    /// Its length bounds both channels.
    unsettled: VecDeque<Listed>,
    unsettled_folders: usize,
    depth: usize,
    current: Current,
    batch: Batch,
    quota: Option<Arc<Quota>>,
    on_complete: Box<dyn FnMut(PathBuf)>,
    receipt: Receipt,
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
    /// Makes sure that there is a folder at `path` to write in.
    pub fn prepare(path: &Path) -> Result<(), SinkError> {
        open_root(path, Path::new("")).map(drop)
    }

    pub fn new(path: &Path, surroundings: Surroundings) -> Result<Self, SinkError> {
        let Surroundings { folder, replier, quota, on_contention, on_complete } = surroundings;
        let root = open_root(path, &folder)?;
        let ((listing, entries), (surveyed, tasks)) = (mpsc::channel(), mpsc::channel());
        let surveyor = Surveyor::new(root.clone(), surveyed, replier, on_contention);
        let spawned = std::thread::Builder::new()
            .name("survey".to_owned())
            .spawn(move || surveyor.run(&entries));
        spawned.map_err(|source| SinkError::Io {
            place: format!("to {}", escape_path(path)),
            source,
        })?;
        Ok(Self {
            root,
            listing,
            tasks,
            unsettled: VecDeque::new(),
            unsettled_folders: 0,
            depth: 0,
            current: Current::Between,
            batch: Batch::default(),
            quota,
            on_complete,
            receipt: Receipt::default(),
        })
    }

    fn list(&mut self, mut entry: Entry) -> Result<(), SinkError> {
        let listed = match &mut entry {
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
            Entry::Skipped(why) => {
                *why = crate::wire::control::bounded(why);
                Listed::Other
            }
        };
        if listed == Listed::Folder {
            self.depth += 1;
            self.unsettled_folders += 1;
        }
        self.unsettled.push_back(listed);
        if self.unsettled.len() > MAX_UNSETTLED || self.unsettled_folders > MAX_UNSETTLED_FOLDERS {
            return Err(Malformed("listing, which runs too far ahead").into());
        }
        if let Some(Err(error)) = self.quota.as_ref().map(|quota| quota.charge(ENTRY_COST)) {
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
            Task::NotEntered { place, error } => self.fail(place, error)?,
            Task::Leave(folder, attributes) => self.batch.leave(folder, attributes),
            Task::Link { folder, name, target, attributes } => {
                match Finished::link(folder.clone(), name.clone(), &target, attributes) {
                    Ok(link) => self.batch.add(link),
                    Err(error) => self.fail(folder.show(&name), error)?,
                }
            }
            Task::Skipped(why) => self.skipped(&why),
            Task::Entered | Task::Lost | Task::File(_) => {}
        }
        self.tick()
    }

    fn begin(&mut self, size: Option<u64>, attributes: Attributes) -> Result<(), SinkError> {
        self.current = Current::Dropping;
        let Task::File(target) = self.settle(true)? else { return Ok(()) };
        let (folder, name) = (target.folder.clone(), target.name.clone());
        match Incoming::begin(target, size, attributes, self.quota.clone()) {
            Ok(file) => self.current = Current::Writing(file.into()),
            Err(error) => self.fail(folder.show(&name), error)?,
        }
        Ok(())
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
        if len > file.size.unwrap_or(u64::MAX).min(i64::MAX as u64) - file.position {
            return Err(Malformed("file, which is longer than its size").into());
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
                return Err(Malformed("file, which is shorter than its size").into());
            }
            match file.close() {
                Ok(Closed::Whole(finished)) => self.batch.add(finished),
                Ok(Closed::Partial(names)) => {
                    let notice = format!(
                        "{} has {} erased bytes, so it is kept as {names}",
                        file.place(),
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
        let committed = std::mem::take(&mut self.batch).commit(&self.root)?;
        for entry in committed.stored.into_iter().filter(|entry| entry.file.is_some()) {
            self.receipt.files += 1;
            (self.on_complete)(entry.folder.path.join(entry.name));
        }
        committed.failures.into_iter().try_for_each(|(place, error)| self.fail(place, error))
    }

    /// Sets the open file aside for a later run.
    fn suspend(&mut self) {
        if let Current::Writing(mut file) = std::mem::replace(&mut self.current, Current::Dropping)
            && let Ok(Some(names)) = file.suspend()
        {
            self.notice(&format!("what arrived of {} is kept as {names}", file.place()));
        }
    }

    fn fail_current(&mut self, error: io::Error) -> Result<(), SinkError> {
        let Current::Writing(file) = &self.current else { return Ok(()) };
        let place = file.place();
        self.suspend();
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
            (Record::Sparse(_), true) => Ok(()),
            (Record::Next, true) => self.next(),
            (Record::Begin { size, attributes }, true) => self.begin(size, attributes),
            (Record::Keep(len), false) => self.keep(len),
            (Record::Hole(len), false) => self.extend(len, |file| file.hole(len)),
            (Record::Close, false) => self.close(),
            (Record::Abandon(why), _) => self.abandon(&why),
            (Record::End, true) if self.unsettled.is_empty() && self.depth == 0 => self.commit(),
            _ => Err(OUT_OF_ORDER.into()),
        }
    }

    fn data(&mut self, bytes: &[u8], erased: &[Range<usize>]) -> Result<(), SinkError> {
        self.extend(bytes.len() as u64, |file| file.write(bytes, erased))
    }

    fn tick(&mut self) -> Result<(), SinkError> {
        if self.batch.is_due() { self.commit() } else { Ok(()) }
    }

    fn finish(mut self: Box<Self>) -> Receipt {
        self.suspend();
        self.receipt.failure = self.commit().err().map(|error| error.to_string());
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
