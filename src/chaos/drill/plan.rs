//! What a drill is asked to do.

use std::path::PathBuf;
use std::time::Duration;

use crate::chaos::attacks::Need;
use crate::chaos::rules::Order;
use crate::code::{Code, PathSet};
use crate::link::Transport;
use crate::link::shape::Shape;

const ROUND_TRIP: Duration = Duration::from_millis(10);
const LOSS: f64 = 0.02;

/// What a drill sends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Cargo {
    #[default]
    Files,
    /// A connection through a tunnel.
    Tunnel,
    /// A stream of datagrams through a tunnel.
    Udp,
}

impl Cargo {
    pub fn name(self) -> &'static str {
        match self {
            Self::Files => "files",
            Self::Tunnel => "tunnel",
            Self::Udp => "udp",
        }
    }
}

/// What the user asks of every run, beside the promises.
#[derive(Clone, Copy, Default)]
pub(crate) struct Gate {
    pub must_deliver: bool,
    /// No coded run will show that an attack fires, so the bonded one must.
    pub is_only_bonded: bool,
    /// In bytes a second, for files.
    pub min_rate: Option<u64>,
    /// For a tunnel's connection and for datagrams, there and back.
    pub max_delay: Option<Duration>,
}

/// One transfer, one connection or one stream of datagrams, under attack.
#[derive(Clone)]
pub(crate) struct Plan {
    /// The attack's name, or "scenario".
    pub name: &'static str,
    pub orders: Vec<Order>,
    pub cargo: Cargo,
    /// The file to send. Without one, the drill makes its own data.
    pub file: Option<PathBuf>,
    pub code: Code,
    pub pure: bool,
    pub bond: bool,
    pub repair: bool,
    /// The transfer is compressed, and the receiver has an older copy to take pieces from.
    pub sync: bool,
    pub timeout: Duration,
    pub seed: u64,
    /// The link from the proxy to the receiver on each path, or none for plain loopback.
    pub links: Vec<Shape>,
    pub transport: Transport,
    pub receiver_dials: bool,
    /// The ends and the proxies are the user's own, so the drill sees only what the sender does.
    pub is_deployed: bool,
    pub gate: Gate,
}

impl Plan {
    /// The flag that selects this plan's kind of transfer, unless that is the default kind.
    pub fn flag(&self) -> Option<&'static str> {
        self.pure.then_some("--pure").or(self.bond.then_some("--bond"))
    }

    /// The user's links or, for datagrams, links that lose some. The attacks then meet repeats too, and the
    /// attacked paths are the nearest, so that bonded datagrams try them first.
    pub fn shapes(&self) -> Vec<Shape> {
        if self.cargo != Cargo::Udp
            || self.is_deployed
            || self.transport == Transport::Tcp
            || !self.links.is_empty()
        {
            return self.links.clone();
        }
        let shape = |path| Shape {
            round_trip: ROUND_TRIP * if self.paths().contains(path) { 1 } else { 4 },
            loss: LOSS,
            ..Shape::default()
        };
        self.code.params().all_paths().iter().map(shape).collect()
    }

    /// Every path that is attacked at some time.
    pub fn paths(&self) -> PathSet {
        self.orders.iter().fold(PathSet::default(), |all, order| all | order.paths)
    }

    pub fn paths_on_tcp(&self) -> PathSet {
        let is_tcp = self.transport == Transport::Tcp;
        if is_tcp { self.code.params().all_paths() } else { PathSet::default() }
    }

    /// Whether at most T paths are attacked at any one time.
    pub fn is_within_budget(&self) -> bool {
        self.orders.iter().all(|starting| {
            let active = self.orders.iter().filter(|order| order.covers(starting.start));
            let (paths, width) = active.fold((PathSet::default(), 0), |(paths, width), order| {
                (paths | order.paths, width + order.faulty_paths())
            });
            paths.len().min(width) <= self.code.params().tolerate()
        })
    }

    pub(super) fn needing(&self, need: Need) -> Option<&Order> {
        self.orders.iter().find(|order| order.attack.needs.contains(&need))
    }
}
