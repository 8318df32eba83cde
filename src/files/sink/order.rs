//! How a transfer is to be taken: what its opening asks for, as far as the receiver allows it.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::extras::Ownership;
use super::{OUT_OF_ORDER, SinkError, Storing};
use crate::files::filter::Rule;
use crate::files::{Filter, Named, OnChange};
use crate::session::Delivery;
use crate::text::{escape_path, shorten};
use crate::wire::Malformed;
use crate::wire::frame::Kind;
use crate::wire::records::{Attributes, EntryKind, Record};
use crate::wire::sync::{
    Comparison, Count, Doubt, MAX_RULE_BYTES, Opening, SyncOptions, Time, clock,
};

/// What a rule takes in memory, beside its text.
const RULE_COST: usize = 32;
/// How long one transfer waits, in all, for partial files that another transfer of the same receiver holds.
const CONTENTION_WAIT: Duration = Duration::from_secs(3);
/// As `CONTENTION_WAIT`, where the holder is an earlier process. A process that has lost its other end holds
/// the files until its links have timed out, and cannot be told to let go.
const WAIT_FOR_EARLIER_PROCESS: Duration = Duration::from_secs(12);

/// Whose word says how a transfer is taken.
#[derive(Clone)]
pub(crate) enum Authority {
    /// The sender's opening, as far as this allows.
    Sender(Allowed),
    Receiver(Box<OwnOrder>),
}

/// What a receiver lets its senders do, beside writing files.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Allowed {
    pub delete: bool,
    pub owners: bool,
    pub xattrs: bool,
}

/// What the receiver's own user has asked for. Nothing that the sender says changes it.
#[derive(Clone)]
pub(crate) struct OwnOrder {
    pub options: SyncOptions,
    pub filter: Arc<Filter>,
    pub storing: Storing,
    /// In a pull, all that may come, and whether its names may be patterns.
    pub asked: Option<(Arc<Named>, bool)>,
    pub on_change: Option<OnChange>,
}

/// What the path that a transfer is written to stands for.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Landing {
    /// An output folder. The transfer goes to this folder within the sender's own.
    Within(PathBuf),
    /// A destination as in rsync, whose meaning depends on how many entries come.
    Path(Count),
}

impl Default for Landing {
    fn default() -> Self {
        Self::Within(PathBuf::new())
    }
}

impl Landing {
    pub fn is_path(&self) -> bool {
        matches!(self, Self::Path(_))
    }
}

#[derive(Default)]
pub(crate) struct Order {
    pub options: SyncOptions,
    pub(super) filter: Arc<Filter>,
    pub(super) storing: Storing,
    pub(super) ownership: Ownership,
    pub(super) landing: Landing,
    pub(super) contention_wait: Duration,
    /// How far this host's clock is ahead of the sender's, at most.
    pub(super) clock_lead: Time,
    pub(super) asked: Option<(Arc<Named>, bool)>,
    /// Hears of each change at this end. If it is `None`, changes are told to the sender.
    pub(super) on_change: Option<OnChange>,
}

impl Order {
    /// Whether an entry may replace one of another kind.
    pub(super) fn replaces_kinds(&self) -> bool {
        self.options.force || self.options.delete
    }

    /// Whether anything depends on what an entry's name leads to now.
    pub(super) fn needs_plan(&self) -> bool {
        let SyncOptions { comparison, dry_run, update, ignore_existing, tells, .. } = self.options;
        let SyncOptions { only_existing, min_size, max_size, .. } = self.options;
        let chooses =
            update || ignore_existing || only_existing || min_size > 0 || max_size.is_some();
        let compares = comparison != Comparison::Parts || chooses;
        compares || dry_run || tells || self.options.hard_links || self.replaces_kinds()
    }

    /// Tells the user, if the user is at this end, what a file that was in doubt has turned out to need.
    pub(super) fn resolve(&self, doubt: Doubt, is_same: bool) {
        self.on_change.iter().zip(doubt.outcome(is_same)).for_each(|(tell, change)| tell(change));
    }

    /// Logs what the sender has done, unless the sender writes to the same log.
    pub(super) fn repeat(&self, deed: &str) {
        if !self.storing.is_beside_source {
            tracing::warn!("the sender {deed}");
        }
    }

    pub(super) fn with_mode_changed(&self, sent: Attributes, kind: EntryKind) -> Attributes {
        match kind {
            EntryKind::Link => sent,
            _ => Attributes {
                mode: self.storing.mode_changes.apply(sent.mode, kind == EntryKind::Folder),
                ..sent
            },
        }
    }

    /// The order for a first listing, which serves only to delete.
    pub fn only_deleting(self) -> Self {
        let Storing { backup, max_deletions, deletes_despite_gaps, makes_parents, .. } =
            self.storing;
        let storing = Storing {
            backup,
            max_deletions,
            deletes_despite_gaps,
            makes_parents,
            ..Storing::default()
        };
        Self { options: self.options.only_deleting(), storing, ..self }
    }

    /// The order for the second listing, once the first has `deleted` so many entries.
    pub fn after_deleting(mut self, deleted: u64) -> Self {
        (self.options.deletes_first, self.storing.has_deleted) = (false, true);
        self.storing.max_deletions.iter_mut().for_each(|most| *most = most.saturating_sub(deleted));
        self
    }

    /// Whether the order asks for what only a folder can give.
    pub fn needs_folder(&self) -> bool {
        let has_place = matches!(&self.landing, Landing::Within(to) if *to != PathBuf::new());
        self.options.dry_run || self.options.delete || has_place
    }
}

/// Reads the first blocks of a transfer.
#[derive(Default)]
pub(crate) struct Opener {
    rules: Vec<Rule>,
    rule_bytes: usize,
    opening: Option<Opening>,
}

impl Opener {
    /// Takes the next block of the opening.
    pub fn take(&mut self, block: Delivery) -> Result<(), SinkError> {
        if block.kind != Kind::Metadata {
            return Err(OUT_OF_ORDER.into());
        }
        let mut rest = &block.bytes[..];
        while !rest.is_empty() {
            match (Record::take(&mut rest)?, &self.opening) {
                (Record::Rule(rule), None) => {
                    self.rule_bytes += rule.len() + RULE_COST;
                    self.rules.push(Rule::Ignore(rule));
                }
                (Record::Open(opening), None) => self.opening = Some(opening),
                _ => return Err(OUT_OF_ORDER.into()),
            }
        }
        match self.rule_bytes > 2 * MAX_RULE_BYTES {
            true => Err(Malformed("opening, which has too many rules").into()),
            false => Ok(()),
        }
    }

    pub fn is_done(&self) -> bool {
        self.opening.is_some()
    }

    pub fn into_order(self, authority: Authority) -> Result<Order, SinkError> {
        match authority {
            Authority::Sender(allowed) => self.into_senders_order(allowed),
            Authority::Receiver(ours) => self.into_own_order(*ours),
        }
    }

    fn into_senders_order(self, allowed: Allowed) -> Result<Order, SinkError> {
        let Opening { options, to, now, .. } = self.opening.ok_or(OUT_OF_ORDER)?;
        for (is_asked, is_allowed, asked, flag) in [
            (options.delete, allowed.delete, "--delete", "--allow-delete"),
            (options.owners || options.groups, allowed.owners, "--owners", "--allow-owners"),
            (options.xattrs, allowed.xattrs, "--xattrs", "--allow-xattrs"),
        ] {
            if is_asked && !is_allowed {
                return Err(SinkError::NotAllowed { asked, flag });
            }
        }
        let to = PathBuf::from(OsString::from_vec(to));
        if !to.components().all(|it| matches!(it, Component::Normal(_) | Component::CurDir)) {
            let why = "--to must stay within the sender's folder".to_owned();
            return Err(SinkError::Name { name: shorten(&escape_path(to), 300), why });
        }
        let filter = Filter::new(if options.delete { self.rules } else { Vec::new() })
            .map_err(|_| Malformed("rule"))?
            .into();
        let options = SyncOptions {
            force: false,
            privileges: false,
            ids_where_possible: false,
            hard_links: false,
            access_lists: false,
            devices: false,
            specials: false,
            moves: false,
            deletes_first: false,
            ..options
        };
        Ok(Order {
            options,
            filter,
            landing: Landing::Within(to),
            contention_wait: CONTENTION_WAIT,
            clock_lead: clock().saturating_sub(now),
            ..Order::default()
        })
    }

    fn into_own_order(self, ours: OwnOrder) -> Result<Order, SinkError> {
        let Opening { count, now, .. } = self.opening.ok_or(OUT_OF_ORDER)?;
        let OwnOrder { options, filter, storing, asked, on_change } = ours;
        // A single entry takes the destination's own name, so a far end could make the destination a link by
        // claiming to send only one.
        let is_many =
            count == Count::One && asked.as_ref().is_some_and(|(named, _)| named.is_many());
        let count = if is_many { Count::Many } else { count };
        let clock_lead = clock().saturating_sub(now);
        Ok(Order {
            options,
            filter,
            ownership: Ownership::look_up(&storing)?,
            storing,
            landing: Landing::Path(count),
            contention_wait: WAIT_FOR_EARLIER_PROCESS,
            clock_lead,
            asked,
            on_change,
        })
    }
}
