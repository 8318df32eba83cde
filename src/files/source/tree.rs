//! Sends files and folders: the listing runs ahead, and each entry is then settled in its turn.

use std::collections::{HashSet, VecDeque};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use cap_std::fs::{FileTypeExt, Metadata, MetadataExt};
use zeroize::Zeroizing;

use super::closed::prove_closed;
use super::contents::{Contents, FileError};
use super::details::Describer;
use super::replies::{Basis, FirstReply, Replies};
use super::stream::copy_stream;
use super::walk::is_gone;
use super::{Cursor, FileOptions, Ledger, Origin, Outlet, Packer, Pipe, Sent, SourcePlace, Walker};
use crate::files::access::plain_mode;
use crate::files::chunks::{ChunkHasher, data_len, hash_whole};
use crate::files::folder::attributes;
use crate::files::xattrs::Holder;
use crate::files::{OnChange, Stamp, Stopped};
use crate::sync::Lock;
use crate::sys::Lease;
use crate::sys::start_writeback;
use crate::text;
use crate::wire::control::bounded;
use crate::wire::records::{Attributes, Entry, MAX_UNSETTLED, MAX_UNSETTLED_FOLDERS, Record};

/// The sizes that a key file can have, in any encoding that vpec reads.
const KEY_FILE_SIZES: std::ops::Range<u64> = 75..160;
const KEYS_WITHIN: u64 = 16 << 10;

/// Sends all that `walker` finds, and notes it in `ledger`, if there is one.
pub(crate) fn send_tree(
    walker: Walker,
    packer: &mut Packer<impl Outlet>,
    options: FileOptions,
    on_change: Option<OnChange>,
    ledger: Option<&Mutex<Ledger>>,
) -> Result<(), Stopped> {
    let mut tree = Tree {
        walker,
        describer: Describer::new(options),
        packer,
        options,
        ledger,
        cursor: Cursor::new(),
        unsettled: VecDeque::new(),
        unsettled_heavy: 0,
        settled: 0,
        vanished: 0,
        replies: Replies::new(on_change),
        proved: HashSet::new(),
        hasher: ChunkHasher::default(),
    };
    while let Some(next) = tree.list_ahead()? {
        tree.settle(next)?;
        tree.settled += 1;
        if options.sync.confirms() {
            tree.remove_stored(false)?;
        }
    }
    if tree.vanished > 0 {
        tree.packer.record(&Record::Missed(tree.vanished))?;
    }
    tree.packer.end()?;
    while options.sync.confirms() && tree.remove_stored(true).is_ok() {}
    Ok(())
}

struct Unsettled {
    origin: Origin,
    attributes: Attributes,
    /// Whether the entry is a folder, or counts as one against the limit on unsettled folders.
    is_heavy: bool,
}

struct Tree<'a, O> {
    walker: Walker,
    describer: Describer,
    packer: &'a mut Packer<O>,
    options: FileOptions,
    ledger: Option<&'a Mutex<Ledger>>,
    cursor: Cursor,
    unsettled: VecDeque<Unsettled>,
    unsettled_heavy: usize,
    /// How many entries have been settled, which is the number of the one in hand.
    settled: u64,
    /// How many entries have failed because they had vanished.
    vanished: u64,
    /// Files with several names that were sent whole, and closed, as they were listed.
    proved: HashSet<Stamp>,
    replies: Replies,
    hasher: ChunkHasher,
}

impl<O: Outlet> Tree<'_, O> {
    /// Lists as far ahead as is allowed, and returns the oldest unsettled entry.
    fn list_ahead(&mut self) -> Result<Option<Unsettled>, Stopped> {
        while self.unsettled.len() < MAX_UNSETTLED
            && self.unsettled_heavy < MAX_UNSETTLED_FOLDERS
            && let Some(found) = self.walker.next()
        {
            if let (Origin::Vanished(place), true) = (&found.origin, self.options.allow_changes) {
                tracing::warn!("{} has vanished", place.show());
                continue;
            }
            self.vanished += u64::from(matches!(found.origin, Origin::Vanished(_)));
            let attributes = found.metadata.as_ref().map(attributes).unwrap_or_default();
            let (record, origin) = self.describer.list(found, &mut self.walker);
            match &record {
                Record::List(
                    Entry::Skipped(why) | Entry::Withheld { why, is_failure: true, .. },
                ) => {
                    self.note_skipped(why);
                }
                Record::List(Entry::Withheld { why, .. }) if !why.is_empty() => {
                    tracing::warn!("{why}")
                }
                _ => {}
            }
            let is_heavy = matches!(origin, Origin::Folder(_))
                || matches!(&record, Record::Listed(_, details) if details.is_heavy());
            self.unsettled_heavy += usize::from(is_heavy);
            self.unsettled.push_back(Unsettled { origin, attributes, is_heavy });
            self.packer.record(&record)?;
        }
        let next = self.unsettled.pop_front();
        self.unsettled_heavy -= usize::from(next.as_ref().is_some_and(|it| it.is_heavy));
        Ok(next)
    }

    fn settle(&mut self, Unsettled { origin, attributes, .. }: Unsettled) -> Result<(), Stopped> {
        match (origin, self.replies.start(self.packer)?) {
            (Origin::File(place, stamp), FirstReply::Wants(basis)) => {
                return self.settle_file(place, |tree, at| tree.send_file(at, stamp, basis));
            }
            (Origin::Pipe(place, pipe), FirstReply::Wants(_)) => {
                return self.settle_file(place, |tree, at| tree.send_pipe(at, &pipe));
            }
            (Origin::File(place, stamp), FirstReply::HasIf(hash)) => {
                self.packer.progress.add(stamp.size);
                let ours = self.open(&place).ok().and_then(|(file, _)| hash_whole(&file).ok());
                self.replies.resolve_doubt(ours == Some(hash));
                self.replies.finish(self.packer)?;
                return self.packer.record(&if ours == Some(hash) {
                    Record::Next
                } else {
                    Record::Differs
                });
            }
            (Origin::File(place, stamp), answer) => {
                self.packer.progress.add(stamp.size);
                // Only a copy that was made just now is known to be another file than this one.
                let is_known = !self.options.remove || self.proved.contains(&stamp);
                if matches!(answer, FirstReply::Has) && is_known {
                    self.note_sent(Sent::new(place, stamp, attributes));
                }
            }
            (Origin::Link(place, stamp), FirstReply::Wants(_) | FirstReply::Has) => {
                tracing::debug!("sent the link {}", place.show());
                self.note_sent(Sent::new(place, stamp, attributes));
            }
            _ => {}
        }
        self.replies.finish(self.packer)?;
        self.packer.record(&Record::Next)
    }

    /// Settles a file, whose contents `send` sends. `send` returns the record which closes the file.
    fn settle_file(
        &mut self,
        place: SourcePlace,
        send: impl FnOnce(&mut Self, &SourcePlace) -> Result<Record, FileError>,
    ) -> Result<(), Stopped> {
        *self.packer.progress.file.locked() = Some(place.clone());
        let record = match (send(self, &place), self.options.allow_changes) {
            (Ok(close), _) => close,
            (Err(FileError::Stopped), _) => return Err(Stopped),
            (Err(FileError::Vanished), true) => {
                tracing::warn!("{} has vanished", place.show());
                Record::Vanished
            }
            (Err(FileError::Changed), true) => {
                let fate = if self.options.remove { ", so it is not removed" } else { "" };
                tracing::warn!(
                    "{} changed while it was being sent, and is sent as read{fate}",
                    place.show()
                );
                Record::CloseChanged
            }
            (Err(error), _) => {
                self.vanished += u64::from(matches!(error, FileError::Vanished));
                let why = bounded(&format!("skipped {}: {error}", place.show()));
                self.note_skipped(&why);
                Record::Abandon(why)
            }
        };
        self.replies.finish(self.packer)?;
        self.packer.record(&record)
    }

    fn send_pipe(&mut self, place: &SourcePlace, pipe: &Pipe) -> Result<Record, FileError> {
        let close = copy_stream(pipe, self.packer)??;
        tracing::debug!("sent {}", place.show());
        Ok(close)
    }

    fn send_file(
        &mut self,
        place: &SourcePlace,
        listed: Stamp,
        basis: Basis,
    ) -> Result<Record, FileError> {
        let (file, metadata) = self.open(place)?;
        let stamp = if metadata.is_file() { Stamp::of(&metadata) } else { Stamp::of_file(&file)? };
        let mut attributes = attributes(&metadata);
        if !self.options.sync.access_lists {
            attributes.mode = plain_mode(Holder::Open(file.as_fd()), attributes.mode)?;
        }
        if is_key(&file, stamp.size) || holds_keys(&file, place, stamp.size) {
            if self.options.is_unciphered {
                return Err(FileError::ExposedKey);
            }
            tracing::warn!(
                "sending {}, which is a secret key of vpec; if that is not meant, use --exclude",
                place.show()
            );
        }
        if self.ledger.is_some() {
            // The stamp will stand for what is read, so every later write has to change it.
            std::thread::sleep(stamp.blind_time());
        }
        let mut sent = Sent::new(place.clone(), stamp, attributes);
        let is_sparse = metadata.is_file() && metadata.blocks().saturating_mul(512) < stamp.size;
        if is_sparse {
            self.packer.record(&Record::Sparse(data_len(&file, stamp.size)))?;
        }
        self.packer.record(&Record::Begin { size: Some(stamp.size), attributes })?;
        // Only a file that may be open for writing has no lease to give. A write through a mapping would
        // leave its stamp as it is.
        if Lease::take(&file).is_err() {
            start_writeback(&file);
        }
        if self.options.remove {
            sent.doubt = prove_closed(&file).err().map(Into::into);
            // This has the receiver make a new file. If it writes to this very folder, the new file takes the
            // place of ours, and so ours is not mistaken for a second copy.
            if sent.doubt.is_none() {
                self.packer.record(&Record::Hole(0))?;
            }
        }
        let mut contents = Contents {
            file: &file,
            stamp,
            is_sparse,
            allow_changes: self.options.allow_changes,
            packer: self.packer,
            hasher: &mut self.hasher,
            kept: 0,
        };
        contents.send(basis, &mut self.replies)?;
        self.replies.resolve_doubt(contents.kept == stamp.size);
        match contents.kept {
            0 => tracing::debug!("sent {}", place.show()),
            kept if kept == stamp.size => tracing::debug!("reused {}", place.show()),
            kept => tracing::debug!("sent {}, reusing {kept} bytes", place.show()),
        }
        if self.options.remove && sent.doubt.is_none() && stamp == listed && stamp.has_other_names()
        {
            self.proved.insert(stamp);
        }
        self.note_sent(sent);
        Ok(Record::Close)
    }

    fn open(&mut self, place: &SourcePlace) -> Result<(File, Metadata), FileError> {
        let folder = self.cursor.open(&place.folder).map_err(|error| match is_gone(&error) {
            true => FileError::Vanished,
            false => error.into(),
        })?;
        let found = || folder.dir.symlink_metadata(&place.name);
        let is_disk = self.options.walk.copies_devices
            && found().is_ok_and(|it| it.file_type().is_block_device());
        let opened = if is_disk { folder.read_disk(&place.name) } else { folder.read(&place.name) };
        let (file, metadata) = opened.map_err(|error| match found() {
            Ok(other) if !other.is_file() && !is_disk => FileError::Vanished,
            _ if is_gone(&error) => FileError::Vanished,
            _ => error.into(),
        })?;
        match self.walker.wants(place, &metadata) {
            true => Ok((file, metadata)),
            // The file that was chosen is no more, and there is nothing to send as read.
            false if self.options.allow_changes => Err(FileError::Vanished),
            false => Err(FileError::Changed),
        }
    }

    /// Removes the sources that the receiver has said to be on its disk.
    fn remove_stored(&mut self, wait: bool) -> Result<(), Stopped> {
        let stored = self.replies.stored(&mut self.packer.outlet, wait)?;
        if let Some(ledger) = self.ledger.filter(|_| self.packer.outlet.is_trusted()) {
            for number in stored {
                ledger.locked().remove_now(number, &mut self.cursor, self.options.sync.omitted);
            }
        }
        Ok(())
    }

    fn note_sent(&self, sent: Sent) {
        if let Some(ledger) = self.ledger {
            ledger.locked().sent.insert(self.settled, sent);
        }
    }

    fn note_skipped(&self, why: &str) {
        tracing::warn!("{why}");
        if let Some(ledger) = self.ledger {
            ledger.locked().skipped += 1;
        }
    }
}

/// Whether `file` is a secret key of vpec. Keys are known by what they hold, which finds their copies too.
fn is_key(file: &File, size: u64) -> bool {
    KEY_FILE_SIZES.contains(&size) && {
        let mut start = Zeroizing::new([0; 24]);
        file.read_exact_at(&mut *start, 0).is_ok()
            && text::decode(&*start).is_some_and(|text| text.starts_with("vpec-key "))
    }
}

/// Whether `file` is a configuration with its keys inside. The first of them is near its start.
fn holds_keys(file: &File, place: &SourcePlace, size: u64) -> bool {
    place.name.as_encoded_bytes().ends_with(b".toml") && {
        let mut start = Zeroizing::new(vec![0; size.min(KEYS_WITHIN) as usize]);
        file.read_exact_at(&mut start, 0).is_ok()
            && start.windows(12).any(|it| it == b"\"vpec-key 1 ")
    }
}
