//! Writes a transfer's files, folders and links under the output folder.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};

use rustix::io::Errno;

use super::attributes::Wanted;
use super::commit::{Batch, Committed, Committing};
use super::finished::{Body, Finished};
use super::headroom::Headroom;
use super::incoming::{Closed, Incoming, changed_meanwhile};
use super::listing::{Listed, Listing};
use super::place::{Shared, SinkPlace, Strays};
use super::replies::Replies;
use super::root::{Root, cannot_write, why_unwritable};
use super::snapshots::Snapshots;
use super::strays::NOT_ALL_ARRIVED;
use super::survey::{Errand, Left, Surveyor, Task};
use super::{MAX_SIZE, OUT_OF_ORDER, Sink, SinkError, TOO_LONG, TOO_SHORT};
use crate::files::Stamp;
use crate::sync::Lock;
use crate::sys::{Lack, NoRoom, descriptors_are_scarce};
use crate::text::escape_path;
use crate::wire::Malformed;
use crate::wire::receipt::Receipt;
use crate::wire::records::{Attributes, Entry, EntryKind, Record};
use crate::wire::sync::{Details, Grain, Stretch};

/// What a quota is charged for each entry, until the folder is counted again.
const ENTRY_COST: u64 = 4096;
/// The most bytes of a file without room that are taken and dropped, to get to the files after it.
const MAX_DROPPED: u64 = 1 << 30;

const UNCHECKED: &str = "each file that came while too few paths agreed has an empty .vpec- file beside it, so \
    that the next run compares it with its source";

const NOT_HERE: Malformed = Malformed("file, which keeps bytes that are not here");

pub(super) struct TreeSink {
    root: Arc<SinkPlace>,
    /// Why nothing new can be made in the root itself.
    unwritable: Option<Errno>,
    /// The listing's limits bound both channels, `errands` and `tasks`.
    listing: Listing,
    errands: mpsc::Sender<Errand>,
    tasks: mpsc::Receiver<Task>,
    /// Whether some file or folder of the source has not arrived.
    has_gaps: bool,
    current: Current,
    batch: Batch,
    /// The previous batch, while a thread commits it. Names are given in order, so there is at most one.
    committing: Option<Committing>,
    headroom: Headroom,
    /// How much of the next file is not holes, if the file has holes.
    sparse_data: Option<u64>,
    on_begin: Box<dyn Fn(String)>,
    on_complete: Box<dyn FnMut(PathBuf)>,
    /// Files that may yet turn out to be false, for which `on_complete` has therefore not been called.
    unannounced: Vec<PathBuf>,
    receipt: Receipt,
    /// Whether some bytes that came are in no file.
    has_lost_bytes: bool,
    /// Whether some entry is stored without an attribute that was asked for.
    has_unmet: bool,
}

enum Current {
    Between,
    Writing(Box<Incoming>),
    /// The open file has failed, and its bytes are dropped.
    Dropping,
}

/// The callbacks of `Surroundings` that hear how a transfer goes.
pub(super) struct Listeners {
    pub on_contention: Box<dyn Fn() + Send>,
    pub on_begin: Box<dyn Fn(String)>,
    pub on_complete: Box<dyn FnMut(PathBuf)>,
}

impl TreeSink {
    pub fn new(
        root: Root,
        shared: Shared,
        replies: Replies,
        listeners: Listeners,
    ) -> Result<Self, SinkError> {
        let is_new = shared.order.landing.is_path() && root.find()?.is_none();
        let folder = root.make()?;
        let unwritable = why_unwritable(&folder);
        let place = SinkPlace::root(folder, shared).map_err(|error| root.cannot_write(error))?;
        let ((errands, listed), (surveyed, tasks)) = (mpsc::channel(), mpsc::channel());
        let (Listeners { on_contention, on_begin, on_complete }, top) = (listeners, place.clone());
        let snapshots = Snapshots::open(&place.shared, &root);
        let survey = move || {
            Surveyor::new(top, is_new, snapshots, replies, on_contention).run(&listed, &surveyed)
        };
        let spawned = std::thread::Builder::new().name("survey".to_owned()).spawn(survey);
        spawned.map_err(|error| root.cannot_write(error))?;
        Ok(Self {
            listing: Listing::new(place.shared.clone(), root),
            root: place,
            unwritable,
            errands,
            tasks,
            has_gaps: false,
            current: Current::Between,
            batch: Batch::default(),
            committing: None,
            headroom: Headroom::default(),
            sparse_data: None,
            on_begin,
            on_complete,
            unannounced: Vec::new(),
            receipt: Receipt::default(),
            has_lost_bytes: false,
            has_unmet: false,
        })
    }

    fn list(&mut self, entry: Entry, details: Option<Box<Details>>) -> Result<(), SinkError> {
        if let (Some(errno), 0, Entry::File { .. } | Entry::Link { .. } | Entry::Special { .. }) =
            (self.unwritable, self.listing.depth, &entry)
        {
            return Err(cannot_write(&self.root.path, errno.into()));
        }
        let item = self.listing.admit(entry, details)?;
        if let Some(Err(error)) = self.root.shared.quota.as_ref().map(|it| it.charge(ENTRY_COST)) {
            self.fail(format!("to {}", escape_path(&self.root.path)), error)?;
        }
        self.errands.send(Errand::Survey(item)).map_err(|_| SinkError::Stopped)
    }

    /// The task for the oldest unsettled entry, which must be a file.
    fn settle_file(&mut self) -> Result<Task, SinkError> {
        match self.listing.settle()? {
            Listed::File => self.tasks.recv().map_err(|_| SinkError::Stopped),
            _ => Err(OUT_OF_ORDER.into()),
        }
    }

    fn next(&mut self) -> Result<(), SinkError> {
        self.listing.settle()?;
        match self.tasks.recv().map_err(|_| SinkError::Stopped)? {
            Task::File(_) => return Err(OUT_OF_ORDER.into()),
            Task::Nothing => {}
            Task::Refused { shown, error } => self.fail(shown, error)?,
            Task::Leave(left) => self.leave(*left),
            Task::Keep(size) => self.receipt.count_file(size, true),
            Task::Touch { place, name, stamp, wanted } => {
                self.touch(place, name, stamp, &wanted)?
            }
            Task::Make(entry, size) => {
                size.into_iter().for_each(|size| self.receipt.count_file(size, true));
                self.batch.add(Finished { number: Some(self.listing.settled - 1), ..*entry });
            }
            Task::Skipped { why, is_failure: false, .. } if why.is_empty() => {}
            Task::Skipped { why, is_failure: false, .. } => self.root.shared.order.repeat(&why),
            Task::Skipped { why, is_named, .. } => self.skipped(&why, !is_named),
        }
        self.tick()
    }

    fn touch(
        &mut self,
        place: Arc<SinkPlace>,
        name: OsString,
        stamp: Stamp,
        wanted: &Wanted,
    ) -> Result<(), SinkError> {
        let touched = place.attempt(|folder| folder.read(&name)).and_then(|(file, now)| {
            if (Stamp::of(&now).identity, now.len()) != (stamp.identity, stamp.size) {
                return Err(changed_meanwhile());
            }
            wanted.apply(&file, &place.path.join(&name), &place.shared).map(|()| file)
        });
        match touched {
            Ok(file) => self.batch.add(Finished::new(place, name, Body::kept(file))),
            Err(error) => return self.fail(place.show(&name), error),
        }
        self.receipt.bytes = self.receipt.bytes.saturating_add(stamp.size);
        self.receipt.reused_bytes = self.receipt.reused_bytes.saturating_add(stamp.size);
        Ok(())
    }

    fn leave(&mut self, Left { place, wanted, strays }: Left) {
        match strays {
            Ok(names) => names.into_iter().for_each(|(name, doomed)| place.condemn(name, doomed)),
            Err(error) => {
                self.fail_entry(&format!("cannot delete in {}: {error}", escape_path(&place.path)))
            }
        }
        self.batch.leave(place, wanted);
    }

    /// Commits the last batch, and then deletes the strays. Nothing is deleted unless all is on disk, since a
    /// file that has not arrived may be a stray under a new name.
    fn end(&mut self) -> Result<(), SinkError> {
        self.commit()?;
        let shared = self.root.shared.clone();
        if shared.condemned.locked().is_empty() {
            return Ok(());
        }
        if self.has_gaps && !shared.order.storing.deletes_despite_gaps || self.has_lost_bytes {
            self.notice(NOT_ALL_ARRIVED);
        } else if shared.is_distrusted.get().is_some() {
            self.fail_entry("too few paths agreed for a while, so nothing is deleted; send again when they are back");
        } else {
            let condemned = std::mem::take(&mut *shared.condemned.locked());
            shared.protection.forget();
            for strays in condemned.into_values() {
                self.receipt.deleted_entries += strays.delete(&mut |outcome| match outcome {
                    Ok(remark) => self.notice(&remark),
                    Err(failure) => self.fail_entry(&failure),
                });
            }
        }
        if shared.is_stopped() { Err(SinkError::Stopped) } else { self.root.sync_backups() }
    }

    fn begin(&mut self, size: Option<u64>, attributes: Attributes) -> Result<(), SinkError> {
        self.current = Current::Dropping;
        let data_len = self.sparse_data.take().or(size);
        match self.settle_file()? {
            Task::File(target) => {
                if self.headroom.is_short(&target.place, size, data_len) {
                    self.commit()?;
                }
                let attributes =
                    self.root.shared.order.with_mode_changed(attributes, EntryKind::File);
                let file = Incoming::new(*target, size, data_len, attributes);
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
            return Err(NOT_HERE.into());
        }
        self.receipt.reused_bytes = self.receipt.reused_bytes.saturating_add(len);
        self.extend(len, |file| file.keep(len))
    }

    fn copy(&mut self, piece: Stretch) -> Result<(), SinkError> {
        let len = u64::from(piece.len);
        if let Current::Writing(file) = &self.current {
            let end = file.target.existing.filter(|_| file.target.is_cut).map_or(0, |it| it.size);
            if piece.len > Grain::MAX_PIECE || piece.start.saturating_add(len) > end {
                return Err(NOT_HERE.into());
            }
        }
        self.receipt.reused_bytes = self.receipt.reused_bytes.saturating_add(len);
        self.extend(len, |file| file.copy(piece))
    }

    fn close(&mut self) -> Result<(), SinkError> {
        if let Current::Writing(file) = &mut self.current {
            if file.size.is_some_and(|size| size != file.position) {
                return Err(TOO_SHORT.into());
            }
            match file.close() {
                Ok(Closed::Whole(finished)) => {
                    let (order, doubt) = (&self.root.shared.order, file.target.doubt.take());
                    doubt.into_iter().for_each(|doubt| order.resolve(doubt, file.is_same));
                    if file.target.old_mode.is_some()
                        && matches!(finished.body, Body::Written { .. })
                    {
                        self.batch.replaced += 1;
                        self.headroom.note_replacement();
                    }
                    self.receipt.files += u64::from(finished.file().is_none());
                    self.batch
                        .add(Finished { number: Some(self.listing.settled - 1), ..*finished });
                }
                Ok(Closed::Partial(names)) => {
                    let notice = format!(
                        "{} has {} erased bytes, so it is kept as {names}",
                        file.show(),
                        file.erased_bytes
                    );
                    self.receipt.erased_bytes += file.erased_bytes;
                    self.notice(&notice);
                    self.has_gaps = true;
                }
                Err(error) => self.fail_current(error)?,
            }
        }
        self.current = Current::Between;
        self.tick()
    }

    fn close_changed(&mut self) -> Result<(), SinkError> {
        if let Current::Writing(file) = &mut self.current {
            if !self.root.shared.order.storing.is_beside_source {
                tracing::warn!("{} changed while it was sent, and is stored as read", file.show());
            }
            file.size = Some(file.position);
        }
        self.close()
    }

    fn close_unvouched(&mut self) -> Result<(), SinkError> {
        if let Current::Writing(file) = &mut self.current {
            file.is_unvouched = true;
        }
        self.close()
    }

    fn abandon(&mut self, why: &str) -> Result<(), SinkError> {
        match std::mem::replace(&mut self.current, Current::Between) {
            Current::Between => drop(self.settle_file()?),
            Current::Writing(mut file) => file.abandon(),
            Current::Dropping => {}
        }
        self.skipped(why, true);
        Ok(())
    }

    fn commit(&mut self) -> Result<(), SinkError> {
        let earlier = self.await_commit();
        let committed = std::mem::take(&mut self.batch).commit(&self.root);
        earlier.and(self.count(committed))
    }

    fn await_commit(&mut self) -> Result<(), SinkError> {
        self.committing.take().map_or(Ok(()), |earlier| self.count(earlier.wait()))
    }

    fn count(&mut self, committed: Result<Committed, SinkError>) -> Result<(), SinkError> {
        let committed = committed.inspect_err(|_| self.has_lost_bytes = true)?;
        for Finished { place, name, sent_as, .. } in &committed.stored {
            let Some(sent_as) = sent_as else { continue };
            let (taken, beside) = (place.show(sent_as), place.show(name));
            self.notice(&format!(
                "a different file is at {taken}, so the new one is stored as {beside}"
            ));
        }
        self.name_unmet();
        self.confirm(&committed.stored);
        for entry in committed.stored.into_iter().filter(|entry| entry.file().is_some()) {
            self.receipt.files += 1;
            tracing::debug!("stored {}", entry.place.show(&entry.name));
            if entry.has_shrunk {
                let shown = entry.place.show(&entry.name);
                self.notice(&format!("{shown} has less than half its former size, so check the stream's producer; the old file is kept beside it, under a name that ends in .vpec-previous"));
            }
            match self.root.shared.is_distrusted.get() {
                Some(()) => self.unannounced.push(entry.place.path.join(entry.name)),
                None => (self.on_complete)(entry.place.path.join(entry.name)),
            }
        }
        self.has_lost_bytes |= !committed.failures.is_empty();
        committed.failures.into_iter().try_for_each(|(place, error)| self.fail(place, error))
    }

    /// Tells the sender that it may remove these entries, unless there is any doubt about them.
    fn confirm(&self, stored: &[Finished]) {
        let shared = &self.root.shared;
        let is_sure =
            !self.has_unmet && !self.is_unsynced() && shared.is_distrusted.get().is_none();
        if shared.order.options.confirms() && is_sure {
            stored
                .iter()
                .filter_map(|it| it.number)
                .for_each(|it| drop(self.errands.send(Errand::Confirm(it))));
        }
    }

    fn is_unsynced(&self) -> bool {
        [Lack::Sync, Lack::FolderSync].into_iter().any(|lack| self.root.shared.lacks.has_met(lack))
    }

    fn name_unmet(&mut self) {
        let unmet = std::mem::take(&mut *self.root.shared.unmet.locked());
        self.has_unmet |= !unmet.is_empty();
        unmet.iter().for_each(|why| self.fail_entry(why));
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
        if to_come.is_some_and(|len| len <= MAX_DROPPED) && self.listing.has_unsettled_file() {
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
        self.fail_entry(&error.to_string());
        self.has_gaps = true;
        Ok(())
    }

    fn fail_entry(&mut self, why: &str) {
        self.receipt.fail_entry(why);
        self.notice(why);
    }

    fn skipped(&mut self, why: &str, leaves_gap: bool) {
        self.root.shared.order.repeat(why);
        self.receipt.fail_entry(why);
        self.has_gaps |= leaves_gap;
    }

    fn notice(&mut self, text: &str) {
        tracing::warn!("{text}");
        self.receipt.notice(text);
    }
}

impl Sink for TreeSink {
    fn record(&mut self, record: Record) -> Result<(), SinkError> {
        match (record, matches!(self.current, Current::Between)) {
            (Record::List(entry), _) => self.list(entry, None),
            (Record::Listed(entry, details), _) => self.list(entry, Some(details)),
            (Record::Next, true) => self.next(),
            (Record::Begin { size, attributes }, true) => self.begin(size, attributes),
            (Record::Keep(len), false) => self.keep(len),
            (Record::Copy(piece), false) => self.copy(piece),
            (Record::Hole(len), false) => self.extend(len, |file| file.hole(len)),
            (Record::Close, false) => self.close(),
            (Record::CloseChanged, false) => self.close_changed(),
            (Record::CloseUnvouched, false) => self.close_unvouched(),
            (Record::Vanished, true) => self.settle_file().map(drop),
            (Record::Sparse(len), true) => {
                self.sparse_data = Some(len);
                Ok(())
            }
            (Record::Missed(count), true) => {
                self.receipt.vanished_entries = count;
                Ok(())
            }
            (Record::Abandon(why), _) => self.abandon(&why),
            (Record::End, true) if self.listing.may_end() => self.end(),
            _ => Err(OUT_OF_ORDER.into()),
        }
    }

    fn data(&mut self, bytes: &[u8], erased: &[Range<usize>]) -> Result<(), SinkError> {
        self.extend(bytes.len() as u64, |file| file.write(bytes, erased))
    }

    fn copy_from(&mut self, source: &File, len: u64) -> Result<u64, SinkError> {
        let mut missing = 0;
        self.extend(len, |file| file.copy_from(source, len).map(|copied| missing = len - copied))?;
        self.receipt.bytes -= missing;
        Ok(len - missing)
    }

    fn distrust(&mut self) {
        self.root.shared.is_distrusted.get_or_init(|| ());
    }

    fn conclude(&mut self, is_checked: bool) -> Result<(), SinkError> {
        if is_checked {
            let unchecked = std::mem::take(&mut *self.root.shared.unchecked.locked());
            unchecked.into_values().for_each(Strays::clear_away);
        }
        self.unannounced.drain(..).for_each(&mut self.on_complete);
        Ok(())
    }

    fn tick(&mut self) -> Result<(), SinkError> {
        self.root.shared.trim();
        self.name_unmet();
        if let Current::Writing(file) = &mut self.current {
            file.tick();
        }
        let must_wait = self.batch.is_overdue() || descriptors_are_scarce();
        if self.committing.as_ref().is_some_and(|it| must_wait || it.has_ended()) {
            self.await_commit()?;
        }
        if self.committing.is_some() || !self.batch.is_due() {
            return Ok(());
        }
        self.committing = self.batch.begin_commit(&self.root);
        if self.committing.is_some() { Ok(()) } else { self.commit() }
    }

    fn finish(mut self: Box<Self>) -> Receipt {
        self.suspend();
        self.receipt.failure = self.commit().err().map(|error| error.to_string());
        if self.has_lost_bytes && self.receipt.failed_entries == 0 {
            self.receipt.fail_entry("the transfer ended before all that came was stored");
        }
        // Each `Strays` holds its folder, which holds `Shared`. Left in `Shared`, they would never be dropped.
        let condemned = std::mem::take(&mut *self.root.shared.condemned.locked());
        condemned
            .values()
            .flat_map(|strays| strays.set_aside())
            .for_each(|text| self.notice(&text));
        let unchecked = std::mem::take(&mut *self.root.shared.unchecked.locked());
        if !unchecked.is_empty() {
            self.notice(UNCHECKED);
        }
        self.listing.account(&mut self.receipt);
        self.receipt.is_unsynced = self.is_unsynced();
        let (others, lacks) = (std::mem::take(&mut self.receipt.notices), &self.root.shared.lacks);
        let warnings = lacks.warnings();
        warnings.iter().chain(&others).for_each(|text| self.receipt.notice(text));
        self.receipt
    }
}
