//! The transfers that a receiver is running, and how they share it.

use std::collections::HashMap;
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use super::hooks::Hooks;
use crate::code::Params;
use crate::config::{Account, ReceiverConfig};
use crate::files::sink::Quota;
use crate::runtime::Driver;
use crate::service::Monitor;
use crate::session::{Event, SessionError, max_window};
use crate::sync::Lock;
use crate::transfer::Files;

/// All transfers together get this many full windows, and each at least `MIN_WINDOW` blocks.
const SHARED_WINDOWS: u64 = 3;
const MIN_WINDOW: u64 = 2;

/// What all of a receiver's transfers share, wherever each is written.
pub(crate) struct Transfers {
    params: Params,
    running: Mutex<Vec<Arc<Transfer>>>,
    /// Quotas are kept by their terms, so that they outlast a reload.
    quotas: Mutex<HashMap<QuotaTerms, Arc<Quota>>>,
    pub(super) hooks: Hooks,
    pub(super) monitor: Monitor,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct QuotaTerms {
    folder: PathBuf,
    others: Arc<[PathBuf]>,
    limit: u64,
}

pub(super) struct Transfer {
    pub driver: Arc<Driver<Files>>,
    /// A transfer keeps the configuration that it began with.
    pub config: Arc<ReceiverConfig>,
    pub account: Arc<Account>,
    /// The transfer was stopped in favour of the same sender's next attempt, whose result is the one to
    /// report.
    pub is_superseded: AtomicBool,
}

/// A transfer on the list of running ones. Dropping it gives its share of the window to the others.
pub(super) struct Listed<'a>(&'a Transfers, Arc<Transfer>);

impl Transfers {
    pub fn new(params: Params, monitor: Monitor) -> Arc<Self> {
        let (running, quotas) = Default::default();
        Arc::new(Self { params, running, quotas, hooks: Hooks::start(), monitor })
    }

    pub(super) fn window_for_another(&self) -> u64 {
        self.fair_window(self.running.locked().len() + 1)
    }

    fn fair_window(&self, transfers: usize) -> u64 {
        let full = max_window(self.params);
        (full * SHARED_WINDOWS / transfers.max(1) as u64).clamp(MIN_WINDOW, full)
    }

    pub(super) fn list(&self, transfer: Transfer) -> Listed<'_> {
        let transfer = Arc::new(transfer);
        self.change(|running| running.push(transfer.clone()));
        Listed(self, transfer)
    }

    fn change(&self, change: impl FnOnce(&mut Vec<Arc<Transfer>>)) {
        let mut running = self.running.locked();
        change(&mut running);
        let window = self.fair_window(running.len());
        running.iter().for_each(|it| it.driver.update(|session, _| session.set_window(window)));
    }

    /// `others` are the other senders' folders.
    pub(super) fn quota(&self, folder: PathBuf, others: Arc<[PathBuf]>, limit: u64) -> Arc<Quota> {
        let new =
            |it: &QuotaTerms| Arc::new(Quota::new(it.folder.clone(), it.others.clone(), it.limit));
        self.quotas
            .locked()
            .entry(QuotaTerms { folder, others, limit })
            .or_insert_with_key(new)
            .clone()
    }

    /// The same sender's other transfers. A silent transfer among them holds what `transfer` needs, and most
    /// likely `transfer` is the same command, run again.
    pub(super) fn earlier_attempts(&self, transfer: &Transfer) -> Vec<Arc<Transfer>> {
        let is_one = |other: &&Arc<Transfer>| {
            other.account.name == transfer.account.name && !std::ptr::eq(&***other, transfer)
        };
        self.running.locked().iter().filter(is_one).cloned().collect()
    }

    pub(super) fn supersede_silent(&self, transfer: &Transfer) {
        self.earlier_attempts(transfer).iter().for_each(|other| other.supersede_if_silent());
    }
}

impl Transfer {
    pub fn why_ended(&self) -> String {
        self.driver.look(|session| session.error().map(ToString::to_string).unwrap_or_default())
    }

    pub fn supersede_if_silent(&self) {
        self.driver.update(|session, _| {
            if session.has(Event::PeerSilent) && !session.has(Event::Ended) {
                self.is_superseded.store(true, Ordering::Relaxed);
                let why = "the sender went silent, and has started again";
                session.fail(SessionError::Aborted(why.to_owned()));
            }
        });
    }
}

impl Deref for Listed<'_> {
    type Target = Arc<Transfer>;

    fn deref(&self) -> &Self::Target {
        &self.1
    }
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.0.change(|running| running.retain(|other| !Arc::ptr_eq(other, &self.1)));
    }
}
