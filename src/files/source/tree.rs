//! Sends files and folders: the listing runs ahead, and each entry is then settled in its turn.

use std::collections::{HashSet, VecDeque};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use cap_std::fs::{Metadata, MetadataExt};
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
    mut walker: Walker,
    packer: Packer<impl Outlet>,
    options: FileOptions,
    on_change: Option<OnChange>,
    ledger: Option<&Mutex<Ledger>>,
) -> Result<(), Stopped> {
    walker.crosses_mounts = !options.one_file_system;
    let mut tree = Tree {
        walker,
        describer: Describer::new(options),
        packer,
        options,
        ledger,
        cursor: Cursor::new(),
        unsettled: VecDeque::new(),
        unsettled_heavy: 0,
        replies: Replies::new(on_change),
        proved: HashSet::new(),
        hasher: ChunkHasher::default(),
    };
    while let Some(next) = tree.list_ahead()? {
        tree.settle(next)?;
    }
    tree.packer.end()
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
    packer: Packer<O>,
    options: FileOptions,
    ledger: Option<&'a Mutex<Ledger>>,
    cursor: Cursor,
    unsettled: VecDeque<Unsettled>,
    unsettled_heavy: usize,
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
            let attributes = found.metadata.as_ref().map(attributes).unwrap_or_default();
            let (record, origin) = self.describer.list(found, &mut self.walker);
            match &record {
                Record::List(
                    Entry::Skipped(why) | Entry::Withheld { why, is_failure: true, .. },
                ) => {
                    self.note_skipped(why);
                }
                Record::List(Entry::Withheld { why, .. }) => tracing::warn!("{why}"),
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
        match (origin, self.replies.start(&mut self.packer)?) {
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
                self.replies.finish(&mut self.packer)?;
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
        self.replies.finish(&mut self.packer)?;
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
                let why = bounded(&format!("skipped {}: {error}", place.show()));
                self.note_skipped(&why);
                Record::Abandon(why)
            }
        };
        self.replies.finish(&mut self.packer)?;
        self.packer.record(&record)
    }

    fn send_pipe(&mut self, place: &SourcePlace, pipe: &Pipe) -> Result<Record, FileError> {
        let close = copy_stream(pipe, &mut self.packer)??;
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
        let (stamp, mut attributes) = (Stamp::of(&metadata), attributes(&metadata));
        attributes.mode = plain_mode(Holder::Open(file.as_fd()), attributes.mode)?;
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
        let is_sparse = metadata.blocks().saturating_mul(512) < stamp.size;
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
            packer: &mut self.packer,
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
        let (file, metadata) = folder.read(&place.name).map_err(|error| {
            match folder.dir.symlink_metadata(&place.name) {
                Ok(other) if !other.is_file() => FileError::Vanished,
                _ if is_gone(&error) => FileError::Vanished,
                _ => error.into(),
            }
        })?;
        match self.walker.selection.wants(&place.relative, &metadata) {
            true => Ok((file, metadata)),
            // The file that was chosen is no more, and there is nothing to send as read.
            false if self.options.allow_changes => Err(FileError::Vanished),
            false => Err(FileError::Changed),
        }
    }

    fn note_sent(&self, sent: Sent) {
        if let Some(ledger) = self.ledger {
            ledger.locked().sent.push(sent);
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
