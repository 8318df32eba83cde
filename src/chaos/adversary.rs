//! The one attacker behind all of the proxy's paths.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use super::barrier::Barriers;
use super::record::Record;
use super::rules::{Order, OrderError, Rule, Rules};
use crate::code::{Params, PathSet};
use crate::sync::Lock;

/// How many transfers are told apart at once.
const MAX_TRANSFERS: usize = 1024;

pub(crate) struct Adversary {
    pub params: Params,
    /// The paths whose relays the proxy stands in for.
    pub paths: PathSet,
    /// The paths among `paths` on which the proxy listens for TCP.
    on_tcp: PathSet,
    pub seed: u64,
    pub rules: Rules,
    pub record: Arc<Record>,
    pub(super) barriers: Barriers,
    /// The first message and the number of each recent transfer.
    transfers: Mutex<VecDeque<(Bytes, u64)>>,
}

impl Adversary {
    pub fn new(params: Params, paths: PathSet, on_tcp: PathSet, seed: u64) -> Arc<Self> {
        let (rules, record, barriers, transfers) = Default::default();
        Arc::new(Self { params, paths, on_tcp, seed, rules, record, barriers, transfers })
    }

    pub fn take(&self, order: Order) -> Result<Arc<Rule>, OrderError> {
        order.check(self.params, self.paths)?;
        order.check_links(self.on_tcp)?;
        self.rules.add(order)
    }

    /// The number of the transfer that started last.
    pub fn latest_transfer(&self) -> u64 {
        self.transfers.locked().back().map_or(0, |(_, number)| *number)
    }

    /// The number of the transfer that began with `hello`.
    pub(super) fn transfer(&self, hello: &Bytes) -> u64 {
        let mut transfers = self.transfers.locked();
        if let Some((_, number)) = transfers.iter().find(|(known, _)| known == hello) {
            return *number;
        }
        let number = transfers.back().map_or(1, |(_, last)| last + 1);
        if transfers.len() == MAX_TRANSFERS {
            transfers.pop_front();
        }
        transfers.push_back((hello.clone(), number));
        number
    }
}
