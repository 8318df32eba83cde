//! Which attacks are in force: where, when and how often.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::Deserialize;

use super::activity::Activity;
use super::attacks::{Attack, Need, Reach};
use super::candidates::MAX_FORGE_QUORUM;
use super::record::Direction;
use crate::code::{Params, PathSet};
use crate::service::AttackSnapshot;
use crate::sync::Lock;

const MAX_RULES: usize = 256;

/// An attack as a user asks for it.
#[derive(Clone, Copy)]
pub(crate) struct Order {
    pub attack: &'static Attack,
    pub paths: PathSet,
    /// How many of `paths` attack each block. They are drawn afresh for every block.
    pub at_once: usize,
    pub start: Duration,
    pub length: Option<Duration>,
    /// Whether `start` counts from when the order is taken, and not from the first traffic after that.
    pub from_now: bool,
    pub ways: Ways,
    /// The chance of attacking each block, control message or datagram.
    pub probability: f64,
    /// How long `delay`, `flap` and the attacks with late paths hold a path back.
    pub delay: Duration,
    /// What `throttle` lets through, in bytes a second.
    pub rate: u64,
}

/// The directions in which an attack works.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Ways {
    #[default]
    Both,
    #[value(alias = "upstream")]
    ToReceiver,
    #[value(alias = "downstream")]
    ToSender,
}

impl Ways {
    pub fn name(self) -> &'static str {
        match self {
            Self::Both => "both",
            Self::ToReceiver => "to-receiver",
            Self::ToSender => "to-sender",
        }
    }

    pub(super) fn include(self, direction: Direction) -> bool {
        !matches!(
            (self, direction),
            (Self::ToReceiver, Direction::ToSender) | (Self::ToSender, Direction::ToReceiver)
        )
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum OrderError {
    #[error("path {0} cannot be attacked: the proxy stands in for paths {1}")]
    NoSuchPath(usize, PathSet),
    #[error("`{0}` must read whole blocks, so the proxy needs the files of at least {1} relays")]
    TooFewRelays(&'static str, usize),
    #[error("`{0}` works where N - T is at most {MAX_FORGE_QUORUM}; use fewer paths")]
    TooWide(&'static str),
    #[error("`{0}` needs paths that check each other, and T is 0; tolerate at least 1")]
    NoRedundancy(&'static str),
    #[error("`{0}` needs at least {1} attacking paths")]
    TooFewPaths(&'static str, usize),
    #[error(
        "`{0}` has to choose the data, so only `vpec drill --attack {0}`, with no FILE, can run it"
    )]
    ChoosesSource(&'static str),
    #[error("`{0}` acts on datagrams, and a path that it would attack is on TCP")]
    NeedsUdp(&'static str),
    #[error("`{0}` is for files, and cannot be made on datagrams")]
    NeedsFiles(&'static str),
    #[error(
        "`{0}` needs a receiver whose hash is broken, so only `vpec drill`, with no -c, can run it"
    )]
    BreaksReceiver(&'static str),
    #[error("there are {MAX_RULES} attacks already; remove some")]
    TooMany,
}

impl Order {
    /// The attack with its usual settings. Without `paths`, it takes the first few of `available`.
    pub fn new(
        attack: &'static Attack,
        params: Params,
        paths: Option<PathSet>,
        available: PathSet,
    ) -> Self {
        let budget = params.tolerate().max(1);
        let paths = paths.unwrap_or_else(|| match attack.reach {
            Reach::Nowhere => PathSet::default(),
            Reach::Budget => available.iter().take(budget).collect(),
            Reach::BeyondBudget => available.iter().take(budget + 1).collect(),
            Reach::TwiceBudget => available.iter().take(budget * 2).collect(),
            Reach::Roaming => available,
        });
        Self {
            attack,
            paths,
            at_once: if attack.reach == Reach::Roaming { budget } else { params.paths() },
            start: Duration::ZERO,
            length: None,
            from_now: false,
            ways: Ways::Both,
            probability: attack.probability,
            delay: Duration::from_millis(400),
            rate: 2_000_000,
        }
    }

    /// How many paths this order attacks in each block.
    pub fn width(&self) -> usize {
        match self.attack.reach {
            Reach::Nowhere => 0,
            _ if self.attack.is_on_datagrams() => self.paths.len(),
            _ => self.paths.len().min(self.at_once),
        }
    }

    /// The most paths that this order can leave faulty at one time.
    pub fn faulty_paths(&self) -> usize {
        if self.attack.ends_with_its_block() { self.width() } else { self.paths.len() }
    }

    pub fn covers(&self, moment: Duration) -> bool {
        self.period().contains(&moment)
    }

    fn period(&self) -> Range<Duration> {
        self.start..self.start.saturating_add(self.length.unwrap_or(Duration::MAX))
    }

    /// Checks that this order can be carried out, given that the paths in `on_tcp` have no datagrams.
    pub fn check_links(&self, on_tcp: PathSet) -> Result<(), OrderError> {
        let is_idle = self.attack.is_on_datagrams() && !(self.paths & on_tcp).is_empty();
        if is_idle { Err(OrderError::NeedsUdp(self.attack.name)) } else { Ok(()) }
    }

    /// Checks that this order needs nothing of the two ends.
    pub fn check_for_real_ends(&self) -> Result<(), OrderError> {
        match self.attack.needs {
            needs if needs.contains(&Need::ChosenSource) => {
                Err(OrderError::ChoosesSource(self.attack.name))
            }
            needs if needs.contains(&Need::BrokenFingerprint) => {
                Err(OrderError::BreaksReceiver(self.attack.name))
            }
            _ => Ok(()),
        }
    }

    /// Checks that a proxy for the paths in `available` can carry out this order.
    pub fn check(&self, params: Params, available: PathSet) -> Result<(), OrderError> {
        let (name, needs) = (self.attack.name, |need| self.attack.needs.contains(&need));
        if let Some(path) = (self.paths - available).iter().next() {
            Err(OrderError::NoSuchPath(path + 1, available))
        } else if needs(Need::AllPaths) && params.tolerate() == 0 {
            Err(OrderError::NoRedundancy(name))
        } else if needs(Need::AllPaths) && available.len() < params.quorum() {
            Err(OrderError::TooFewRelays(name, params.quorum()))
        } else if needs(Need::Lattice) && params.quorum() > MAX_FORGE_QUORUM {
            Err(OrderError::TooWide(name))
        } else if needs(Need::ChosenSource) && self.width() < params.tolerate() {
            Err(OrderError::TooFewPaths(name, params.tolerate()))
        } else if matches!(self.attack.reach, Reach::BeyondBudget | Reach::TwiceBudget)
            && self.width() < 2
        {
            Err(OrderError::TooFewPaths(name, 2))
        } else {
            Ok(())
        }
    }
}

/// An order that the proxy has taken.
pub(crate) struct Rule {
    pub id: u64,
    pub order: Order,
    pub(super) activity: Activity,
}

impl Rule {
    pub fn is_active(&self) -> bool {
        self.activity.is_active()
    }

    /// How many times this rule has really done something to the traffic.
    pub fn fired(&self) -> u64 {
        self.activity.fired()
    }

    pub fn snapshot(&self) -> AttackSnapshot {
        let Self { id, order, activity } = self;
        let left = activity.time_left();
        AttackSnapshot {
            id: *id,
            name: order.attack.name.to_owned(),
            paths: order.paths.iter().map(|path| path + 1).collect(),
            direction: order.ways.name().to_owned(),
            at_once: order.width(),
            start: order.start.as_secs_f64(),
            length: order.length.map(|length| length.as_secs_f64()),
            probability: order.probability,
            delay: order.delay.as_secs_f64(),
            rate: order.rate,
            active: self.is_active(),
            awaits_traffic: activity.awaits_traffic(),
            starts_in: activity.time_to_start().as_secs_f64(),
            ends_in: (order.length.is_some() || left.is_zero()).then_some(left.as_secs_f64()),
            fired: self.fired(),
        }
    }
}

#[derive(Default)]
pub(crate) struct Rules {
    /// The rules, in the order in which they see a frame. A change replaces the whole list.
    list: Mutex<Arc<[Arc<Rule>]>>,
    last_id: AtomicU64,
}

impl Rules {
    pub fn list(&self) -> Arc<[Arc<Rule>]> {
        self.list.locked().clone()
    }

    /// Whether any rule, now or later, reads whole blocks.
    pub(super) fn read_blocks(&self) -> bool {
        self.list.locked().iter().any(|rule| rule.order.attack.needs.contains(&Need::AllPaths))
    }

    /// The paths on which some attack on datagrams is in force.
    pub(super) fn losing_datagrams(&self) -> PathSet {
        let list = self.list();
        let losing =
            list.iter().filter(|rule| rule.order.attack.is_on_datagrams() && rule.is_active());
        losing.fold(PathSet::default(), |all, rule| all | rule.order.paths)
    }

    pub fn snapshot(&self) -> Vec<AttackSnapshot> {
        self.list().iter().map(|rule| rule.snapshot()).collect()
    }

    /// Call it for each sign of a session's traffic.
    pub(super) fn start_clocks(&self) {
        self.list.locked().iter().for_each(|rule| rule.activity.start_clock());
    }

    pub(super) fn add(&self, order: Order) -> Result<Arc<Rule>, OrderError> {
        let mut list = self.list.locked();
        if list.len() >= MAX_RULES {
            *list =
                list.iter().filter(|rule| !rule.activity.time_left().is_zero()).cloned().collect();
        }
        if list.len() >= MAX_RULES {
            return Err(OrderError::TooMany);
        }
        let rule = Arc::new(Rule {
            id: self.last_id.fetch_add(1, Ordering::Relaxed) + 1,
            order,
            activity: Activity::new(order.period()),
        });
        if order.from_now {
            rule.activity.start_clock();
        }
        let mut rules = [&list[..], std::slice::from_ref(&rule)].concat();
        // Rules that read whole blocks go first: they must have their packets before another rule drops one.
        rules.sort_by_key(|rule| !rule.order.attack.needs.contains(&Need::AllPaths));
        *list = rules.into();
        Ok(rule)
    }

    /// Ends the rules that `chosen` picks, and returns them.
    pub fn remove(&self, chosen: impl Fn(&Rule) -> bool) -> Vec<Arc<Rule>> {
        let mut list = self.list.locked();
        let (removed, kept): (Vec<_>, Vec<_>) = list.iter().cloned().partition(|rule| chosen(rule));
        *list = kept.into();
        removed.iter().for_each(|rule| rule.activity.remove());
        removed
    }
}
