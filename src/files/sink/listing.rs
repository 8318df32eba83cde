//! Checks a listing as it comes: its names, its nesting, its limits, and that it was asked for.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::place::Shared;
use super::root::Root;
use super::{OUT_OF_ORDER, SinkError};
use crate::files::named::Reach;
use crate::sync::Lock;
use crate::text::{escape, escape_path, shorten};
use crate::wire::Malformed;
use crate::wire::receipt::Receipt;
use crate::wire::records::{
    Attributes, Census, Coverage, Entry, MAX_DEPTH, MAX_LINK_TARGET, MAX_NAME, MAX_UNSETTLED,
    MAX_UNSETTLED_FOLDERS,
};
use crate::wire::sync::{Details, MAX_XATTR_BYTES};

/// An entry that has passed the checks, under the name that it is to have here.
pub(super) struct Item {
    pub entry: Entry,
    pub details: Option<Box<Details>>,
}

impl Item {
    /// The entry's name. That of the destination itself is `.`.
    pub fn name(&self) -> &OsStr {
        self.entry.name().map_or(".".as_ref(), OsStr::from_bytes)
    }

    pub fn attributes(&self) -> Attributes {
        self.entry
            .attributes()
            .or(self.details.as_ref().map(|it| it.attributes))
            .unwrap_or_default()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Listed {
    File,
    Folder,
    End,
    Other,
}

pub(super) struct Listing {
    shared: Arc<Shared>,
    root: Root,
    /// The entries not yet settled, each with whether it counts against the limit on unsettled folders.
    unsettled: VecDeque<(Listed, bool)>,
    unsettled_heavy: usize,
    pub depth: usize,
    /// The folder that the listing is in, from the top. It is kept only in a pull.
    path: PathBuf,
    has_begun: bool,
    /// How many entries have been settled.
    pub settled: u64,
    census: Census,
    bytes: u64,
}

impl Listing {
    pub fn new(shared: Arc<Shared>, root: Root) -> Self {
        let (unsettled, path, census) = Default::default();
        Self {
            shared,
            root,
            unsettled,
            unsettled_heavy: 0,
            depth: 0,
            path,
            has_begun: false,
            settled: 0,
            census,
            bytes: 0,
        }
    }

    pub fn admit(
        &mut self,
        mut entry: Entry,
        mut details: Option<Box<Details>>,
    ) -> Result<Item, SinkError> {
        let order = &self.shared.order;
        let listed = match &entry {
            Entry::File { name, .. } => check_name(name).map(|()| Listed::File)?,
            Entry::Enter { name, .. } if self.depth >= MAX_DEPTH => {
                return Err(refuse(name, format!("it is more than {MAX_DEPTH} folders deep")));
            }
            Entry::Enter { name, .. } => check_name(name).map(|()| Listed::Folder)?,
            Entry::Top(_) if order.landing.is_path() && !self.has_begun => Listed::Folder,
            Entry::Link { name, target, .. } if target.len() > MAX_LINK_TARGET => {
                return Err(refuse(
                    name,
                    format!("its target is longer than {MAX_LINK_TARGET} bytes"),
                ));
            }
            Entry::Link { name, .. } => check_name(name).map(|()| Listed::Other)?,
            Entry::Special { name, special, .. } if !order.options.takes(*special) => {
                return Err(refuse(
                    name,
                    "it is a pipe, a socket or a device, which was not asked for".to_owned(),
                ));
            }
            Entry::Special { name, .. } => check_name(name).map(|()| Listed::Other)?,
            Entry::Leave(_) if self.depth > 0 => Listed::End,
            Entry::Withheld { name, .. } if name.len() <= MAX_NAME => Listed::Other,
            Entry::Skipped(_) => Listed::Other,
            _ => return Err(OUT_OF_ORDER.into()),
        };
        if details.as_ref().is_some_and(|it| it.weight() > MAX_XATTR_BYTES) {
            return Err(Malformed("entry, whose details are too long").into());
        }
        self.check_asked(&entry)?;
        self.rename(&mut entry)?;
        if let Some(kind) = entry.kind() {
            let change = |it| self.shared.order.with_mode_changed(it, kind);
            details.iter_mut().for_each(|it| it.attributes = change(it.attributes));
            entry.set_attributes(change(entry.attributes().unwrap_or_default()));
            self.census[kind as usize] += 1;
            (self.has_begun, self.bytes) = (true, self.bytes.saturating_add(entry.size()));
        }
        self.depth =
            self.depth + usize::from(listed == Listed::Folder) - usize::from(listed == Listed::End);
        let is_heavy = listed == Listed::Folder || details.as_ref().is_some_and(|it| it.is_heavy());
        self.unsettled_heavy += usize::from(is_heavy);
        self.unsettled.push_back((listed, is_heavy));
        if self.unsettled.len() > MAX_UNSETTLED || self.unsettled_heavy > MAX_UNSETTLED_FOLDERS {
            return Err(Malformed("listing, which runs too far ahead").into());
        }
        Ok(Item { entry, details })
    }

    /// Settles the oldest unsettled entry, and returns its kind.
    pub fn settle(&mut self) -> Result<Listed, Malformed> {
        let (listed, is_heavy) = self.unsettled.pop_front().ok_or(OUT_OF_ORDER)?;
        self.unsettled_heavy -= usize::from(is_heavy);
        self.settled += 1;
        Ok(listed)
    }

    /// Adds to `receipt` what was listed, and what the plans for it had to remark.
    pub fn account(&self, receipt: &mut Receipt) {
        (receipt.listed, receipt.listed_bytes) = (self.census, self.bytes);
        receipt.spared_entries = self.shared.spared.load(Ordering::Relaxed);
        for remark in self.shared.remarks.locked().drain(..) {
            tracing::warn!("{remark}");
            receipt.notice(&remark);
        }
    }

    pub fn has_unsettled_file(&self) -> bool {
        self.unsettled.iter().any(|(listed, _)| *listed == Listed::File)
    }

    pub fn may_end(&self) -> bool {
        self.unsettled.is_empty() && self.depth == 0
    }

    fn rename(&self, entry: &mut Entry) -> Result<(), SinkError> {
        let Some(new_name) = &self.root.new_name else { return Ok(()) };
        match entry {
            Entry::Enter { .. } if self.root.is_taken => Err(refuse(
                new_name.as_bytes(),
                "a file has it, and a folder is to go there".into(),
            )),
            Entry::Enter { name, .. }
            | Entry::File { name, .. }
            | Entry::Link { name, .. }
            | Entry::Special { name, .. }
                if !self.has_begun =>
            {
                *name = new_name.as_bytes().to_vec();
                Ok(())
            }
            Entry::Skipped(_) | Entry::Withheld { .. } | Entry::Leave(_) => Ok(()),
            _ => Err(SinkError::Abandoned("the source has grown meanwhile; copy it again".into())),
        }
    }

    /// Refuses an entry that was not asked for. In a pull the sender is not trusted to keep to the sources
    /// and the rules.
    fn check_asked(&mut self, entry: &Entry) -> Result<(), SinkError> {
        let order = &self.shared.order;
        let Some((asked, has_patterns)) = &order.asked else { return Ok(()) };
        let path = match entry {
            Entry::Skipped(_) | Entry::Withheld { .. } => return Ok(()),
            Entry::Leave(_) | Entry::Top(_) => self.path.clone(),
            _ => self.path.join(OsStr::from_bytes(entry.name().unwrap_or_default())),
        };
        let reach = asked.reach_of(&path, *has_patterns);
        let is_asked = match entry {
            Entry::Leave(Coverage::Part) => true,
            Entry::Leave(_) => reach >= Some(Reach::Entries),
            Entry::Top(_) => reach >= Some(Reach::Way),
            Entry::Enter { .. } => {
                reach >= Some(Reach::Way)
                    && (asked.is_on_the_way(&path, *has_patterns)
                        || !order.filter.excludes(&path, true))
            }
            Entry::Link { .. } if order.options.no_links => false,
            _ => {
                let is_within_all = reach == Some(Reach::Everything) && self.depth > 0;
                reach.is_some()
                    && (is_within_all || !asked.is_only_a_folder(&path, *has_patterns))
                    && !order.filter.excludes(&path, false)
            }
        };
        if !is_asked {
            let name = shorten(&escape_path(path), 300);
            return Err(SinkError::Name { name, why: "it was not asked for".to_owned() });
        }
        match entry {
            Entry::Enter { .. } => self.path = path,
            Entry::Leave(_) => drop(self.path.pop()),
            _ => {}
        }
        Ok(())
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
