//! Reads one share, however damaged, and keeps a record of what is wrong with it.

use std::fmt;
use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::format::{self, Coding, LABEL_LEN, Label, SUMMARY_LEN, Summary, VERSION};
use super::hints::mend;
use super::salvage::Packet;
use super::{share_file, share_name};
use crate::text::count;

pub(super) struct ShareReader {
    path: usize,
    file: Option<(File, Metadata)>,
    /// How far the last packet was from its place, after bytes were inserted or cut out.
    shift: i128,
    pub health: Health,
}

/// What is wrong with a share. The default is nothing.
#[derive(Default)]
pub(crate) struct Health {
    /// Why the share could not be opened, or else the first error in reading it.
    error: Option<io::Error>,
    /// If the share belongs to another set, a short id that tells that set from others.
    pub(super) other_set: Option<String>,
    other_path: Option<usize>,
    cut_short: bool,
    /// Whether a summary or the length is wrong, or a packet is out of place.
    bad_framing: bool,
    false_blocks: u64,
    last_false_block: Option<u64>,
    pub(super) suspect_blocks: u64,
}

impl ShareReader {
    /// A share that cannot be opened has no packets, and says why in its health.
    pub fn open(dir: &Path, path: usize) -> Self {
        let name = share_file(dir, path);
        // Opening a named pipe would wait for ever.
        let opened = fs::metadata(&name).and_then(|metadata| match metadata.is_file() {
            true => Ok((File::open(&name)?, metadata)),
            false => Err(io::Error::other("not a regular file")),
        });
        let (file, error) = opened.map_or_else(|e| (None, Some(e)), |file| (Some(file), None));
        Self { path, file, shift: 0, health: Health { error, ..Health::default() } }
    }

    pub fn metadata(&self) -> Option<&Metadata> {
        self.file.as_ref().map(|(_, metadata)| metadata)
    }

    fn len(&self) -> i128 {
        self.metadata().map_or(0, Metadata::len).into()
    }

    /// The bytes where the two copies of the summary belong.
    pub fn summaries(&mut self) -> [Option<[u8; SUMMARY_LEN]>; 2] {
        let last = self.len() - SUMMARY_LEN as i128;
        [self.array_at(0), self.array_at(last).filter(|_| last >= SUMMARY_LEN as i128)]
    }

    /// Compares the share's length and summaries with the truth.
    pub fn check_framing(&mut self, truth: &Summary) {
        let ([first, last], expected) = (self.summaries(), truth.to_bytes());
        let excess = self.len() - truth.share_len(self.path);
        let differs = |copy: Option<[u8; SUMMARY_LEN]>| copy.is_some_and(|c| c[..] != expected);
        let mut ids =
            [first, last].into_iter().filter_map(|c| Some(Summary::parse(&c?)?.coding.id));
        let newer = first.and_then(|copy| format::version(&copy)).filter(|&v| v > VERSION);
        self.health.other_set = match ids.next() {
            Some(id) => (id != truth.coding.id).then(|| hex::encode(&id[..8])),
            None => {
                newer.and(first).map(|start| hex::encode(&blake3::hash(&start).as_bytes()[..8]))
            }
        };
        self.health.cut_short = excess < 0;
        self.health.bad_framing = differs(first) || excess > 0 || excess == 0 && differs(last);
    }

    /// A bound on the blocks to look for, so that a false length cannot keep the decoder busy.
    pub fn blocks_in_reach(&self, coding: &Coding) -> u64 {
        (2 * self.len() / coding.stride(self.path) as i128 + 2) as u64
    }

    /// This share's packet for `block`, if it has one under the right label, or with the right hints.
    pub fn packet(&mut self, summary: &Summary, block: u64) -> Option<Packet> {
        let wanted = Label { id: summary.coding.id, block, path: self.path };
        let (place, shift) = (summary.coding.offset(self.path, block), self.shift);
        let found = self.label_at(place);
        if found == Some(wanted) {
            self.shift = 0;
        } else if !self.has_moved(&summary.coding, wanted, place) {
            if let Some((packet, true)) = self.record_at(summary, wanted, place + shift) {
                return Some(packet);
            }
            if found.is_some() {
                self.health.note_false(block);
            }
            // Only the first label is at the same place in every share.
            if let Some(label) = found.filter(|l| block == 0 && (l.id, l.block) == (wanted.id, 0)) {
                self.health.other_path = Some(label.path);
            }
            return None;
        }
        self.health.bad_framing |= self.shift != 0;
        Some(self.record_at(summary, wanted, place + self.shift)?.0)
    }

    /// The packet after the label at `offset`, and whether its hints are those of that label.
    fn record_at(
        &mut self,
        summary: &Summary,
        label: Label,
        offset: i128,
    ) -> Option<(Packet, bool)> {
        let layout = summary.layout(label.block);
        let mut bytes = vec![0; summary.coding.record_len(layout, self.path)];
        self.read_at(offset, &mut bytes)?;
        let lead_len = summary.coding.lead_len();
        let hints = bytes.split_off(lead_len + layout.packet_len(self.path));
        let findings = mend(&label.to_bytes(), &mut bytes, &hints);
        let is_recognised = findings.is_recognised || bytes.starts_with(&label.to_bytes());
        if findings.was_damaged && is_recognised {
            self.health.note_false(label.block);
        }
        let part = bytes[LABEL_LEN..lead_len].try_into().ok();
        bytes.drain(..lead_len);
        let in_packet =
            |it: Range<usize>| it.start.saturating_sub(lead_len)..it.end.saturating_sub(lead_len);
        let doubtful = findings.doubtful.into_iter().map(in_packet).collect();
        Some((Packet { bytes, part, doubtful }, is_recognised))
    }

    /// Looks for a label that is not in its place, and sets `shift` by the best one near it.
    fn has_moved(&mut self, coding: &Coding, wanted: Label, place: i128) -> bool {
        let expected = place + self.shift;
        if self.label_at(expected) == Some(wanted) {
            return true;
        }
        let reach = (coding.stride(self.path) + LABEL_LEN) as i128;
        let [start, end] = [-reach, reach].map(|by| (expected + by).clamp(0, self.len()));
        let mut nearby = vec![0; (end - start) as usize];
        self.read_at(start, &mut nearby);
        let labels = (nearby.array_windows().enumerate())
            .filter(|(_, bytes)| bytes.starts_with(&wanted.id))
            .map(|(at, bytes)| (start + at as i128, Label::parse(bytes)))
            .filter(|(_, label)| label.path == self.path);
        let Some((at, label)) = labels.min_by_key(|(_, label)| label.block.abs_diff(wanted.block))
        else {
            return false;
        };
        self.shift = at - coding.offset(self.path, label.block);
        label == wanted
    }

    fn label_at(&mut self, offset: i128) -> Option<Label> {
        self.array_at(offset).as_ref().map(Label::parse)
    }

    fn array_at<const LEN: usize>(&mut self, offset: i128) -> Option<[u8; LEN]> {
        let mut bytes = [0; LEN];
        self.read_at(offset, &mut bytes).map(|()| bytes)
    }

    /// A bad sector costs only the packet that it is in.
    fn read_at(&mut self, offset: i128, bytes: &mut [u8]) -> Option<()> {
        let inside = offset >= 0 && offset + bytes.len() as i128 <= self.len();
        let (file, _) = self.file.as_ref().filter(|_| inside)?;
        let read = file.read_exact_at(bytes, offset as u64);
        read.map_err(|error| self.health.error.get_or_insert(error)).ok()
    }
}

impl Health {
    pub(super) fn note_false(&mut self, block: u64) {
        self.false_blocks += u64::from(self.last_false_block.replace(block) != Some(block));
    }

    /// Whether the share's label says that it is another share of this set.
    pub fn is_misnamed(&self) -> bool {
        self.other_path.is_some() && self.other_set.is_none()
    }

    /// Whether the share holds bytes that are surely false.
    pub fn lied(&self) -> bool {
        self.false_blocks > 0 || self.bad_framing
    }

    pub fn is_suspect(&self) -> bool {
        self.suspect_blocks > 0 && !self.lied()
    }

    /// Whether some or all of the share is missing or unreadable.
    pub fn is_lacking(&self) -> bool {
        self.error.is_some() || self.cut_short
    }

    pub fn is_bad(&self) -> bool {
        self.lied() || self.is_lacking() || self.is_suspect()
    }
}

/// The end of a sentence that starts with the share's name.
impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let blocks = |number| count(number, "block");
        match self {
            Self { error: Some(error), .. } if error.kind() == io::ErrorKind::NotFound => {
                write!(f, "is missing")
            }
            Self { error: Some(error), .. } => write!(f, "cannot be read: {error}"),
            Self { other_set: Some(_), .. } => write!(f, "belongs to another set of shares"),
            Self { other_path: Some(path), .. } => write!(f, "is labelled {}", share_name(*path)),
            Self { false_blocks: 1.., .. } => {
                write!(f, "is damaged in {}", blocks(self.false_blocks))
            }
            Self { bad_framing: true, .. } => write!(f, "is damaged outside its blocks"),
            Self { cut_short: true, .. } => write!(f, "is cut short"),
            Self { suspect_blocks: 1.., .. } => {
                write!(f, "may be false in {}", blocks(self.suspect_blocks))
            }
            _ => write!(f, "is sound"),
        }
    }
}
