//! Everything that is decided before a run.

use std::ops::Range;
use std::time::Duration;

use super::adversary::Attack;
use super::ms;
use crate::code::scheme::Segment;
use crate::code::{Code, Params, PathSet, Ratio, SYMBOL_BYTES};
use crate::link::shape::Shape;
use crate::wire::handshake::{Mode, Spares};

pub(super) struct Schedule {
    pub seed: u64,
    pub code: Code,
    pub mode: Mode,
    pub repair: bool,
    pub bond: bool,
    pub spares: Spares,
    pub has_audits: bool,
    /// Whatever the adversary sends has the fingerprint that it claims.
    pub is_hash_broken: bool,
    /// Honest paths whose frames the adversary holds back, by delaying or cutting their links.
    pub held: PathSet,
    pub window: u64,
    pub timeout: Duration,
    /// The sender's time-out, if it differs from `timeout`.
    pub sender_timeout: Option<Duration>,
    pub patience: Option<Duration>,
    pub blocks: Vec<Vec<u8>>,
    /// Blocks and rates are this many times smaller than real ones, and so the statuses beside them are too.
    pub shrink: usize,
    pub links: Vec<Link>,
    /// The paths that the adversary holds. If it roams, it holds as many others for each block.
    pub faulty: PathSet,
    pub roams: bool,
    pub attacks: Vec<Attack>,
    /// The share of the frames on its paths that the adversary attacks.
    pub zeal: f64,
    /// How often the adversary adds a frame of junk on each of its paths, whatever else passes.
    pub pester_every: Option<Duration>,
    /// The pause before each block is read, and before each is written.
    pub source_pause: Duration,
    pub sink_pause: Duration,
    pub sender_crashes: Vec<Duration>,
    pub receiver_crashes: Vec<Duration>,
    /// The datagrams that the workload `Video` sends in a second, and their latency.
    pub datagrams_per_second: u32,
    pub latency: Duration,
}

#[derive(Clone)]
pub(super) struct Link {
    pub first: Hop,
    /// The hop after a relay.
    pub onward: Option<Hop>,
    /// During each outage the connection is gone, with all that was in flight.
    pub outages: Vec<Range<Duration>>,
    /// During each silence nothing arrives, and neither end is told why.
    pub silences: Vec<Range<Duration>>,
    /// The link's bytes a second from each of these times on.
    pub rates: Vec<(Duration, u64)>,
    /// The router that live frames pass. Without one, they go on the stream.
    pub router: Option<Shape>,
}

#[derive(Clone, Copy)]
pub(super) struct Hop {
    /// The delay in one direction.
    pub latency: Duration,
    pub bytes_per_second: u64,
    /// The rate towards the sender, if it differs.
    pub bytes_per_second_back: Option<u64>,
    /// The bytes that may wait to go out on the hop, in each direction.
    pub queue: usize,
}

impl Hop {
    fn plain(latency: Duration, bytes_per_second: u64) -> Self {
        Self { latency, bytes_per_second, bytes_per_second_back: None, queue: 0 }
    }

    pub fn random(rng: &mut fastrand::Rng) -> Self {
        Self {
            bytes_per_second_back: rng.bool().then(|| rng.u64(20_000..2_000_000)),
            queue: rng.usize(..2) * rng.usize(..20_000),
            ..Self::plain(ms(rng.u64(1..40)), rng.u64(2_000_000..20_000_000))
        }
    }
}

impl Link {
    pub fn plain(first: Hop) -> Self {
        let (onward, outages, silences, rates, router) = Default::default();
        Self { first, onward, outages, silences, rates, router }
    }

    pub fn shaped(shape: Shape) -> Self {
        let rate = shape.bytes_per_second.unwrap();
        let queue = (rate as f64 * shape.queue.as_secs_f64()) as usize;
        let hop = Hop { queue, ..Hop::plain(shape.round_trip / 2, rate) };
        Self { router: Some(shape), ..Self::plain(hop) }
    }

    /// The times at which the link changes.
    pub fn changes(&self) -> impl Iterator<Item = Duration> {
        let spans = self.outages.iter().chain(&self.silences);
        spans.flat_map(|it| [it.start, it.end]).chain(self.rates.iter().map(|(at, _)| *at))
    }

    pub fn hops(&self) -> impl Iterator<Item = &Hop> {
        [&self.first].into_iter().chain(&self.onward)
    }

    /// The round trips of the hops at the sender and at the receiver.
    pub fn round_trips(&self) -> [Duration; 2] {
        [self.first, self.onward.unwrap_or(self.first)].map(|hop| hop.latency * 2)
    }
}

impl Schedule {
    /// No faults, and links of 100 Mbit/s with a round trip of 20 ms.
    pub fn calm(paths: usize, tolerate: usize, blocks: usize, block_len: usize) -> Self {
        let code = Code::polytope(Params::new(paths, tolerate).unwrap());
        let mut rng = fastrand::Rng::with_seed(0);
        Self {
            seed: 0,
            code,
            mode: Mode::Default,
            repair: true,
            bond: false,
            spares: Spares::default(),
            has_audits: true,
            is_hash_broken: false,
            held: PathSet::default(),
            window: 16,
            timeout: ms(30_000),
            sender_timeout: None,
            patience: None,
            blocks: (0..blocks).map(|_| forgeable_block(&code, block_len, &mut rng)).collect(),
            links: vec![Link::plain(Hop::plain(ms(10), 12_500_000)); paths],
            shrink: 1,
            faulty: PathSet::default(),
            roams: false,
            attacks: Vec::new(),
            zeal: 1.0,
            pester_every: None,
            source_pause: Duration::ZERO,
            sink_pause: Duration::ZERO,
            sender_crashes: Vec::new(),
            receiver_crashes: Vec::new(),
            datagrams_per_second: 0,
            latency: ms(500),
        }
    }

    /// No faults, and no blocks yet.
    pub fn over(shapes: &[Shape], tolerate: usize) -> Self {
        let links = shapes.iter().copied().map(Link::shaped).collect();
        Self { links, ..Self::calm(shapes.len(), tolerate, 0, 0) }
    }

    pub fn random(seed: u64) -> Self {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let shapes = [
            (1, 0),
            (2, 0),
            (3, 1),
            (3, 1),
            (3, 1),
            (3, 1),
            (4, 1),
            (5, 1),
            (5, 2),
            (5, 2),
            (7, 3),
            (9, 4),
        ];
        let (paths, tolerate) = rng.choice(shapes).unwrap();
        let mut schedule = Self::calm(paths, tolerate, 0, 0);
        let code = Code::cheapest(schedule.code.params(), Ratio::of(rng.usize(..8).min(4), 4));
        let over_budget = rng.u8(..6) == 0;
        let faults = if over_budget {
            rng.usize(tolerate + 1..=paths)
        } else {
            rng.usize(..=tolerate + 2).min(tolerate)
        };
        schedule.faulty = rng.choose_multiple(0..paths, faults).into_iter().collect();
        schedule.roams = rng.u8(..4) == 0;
        for (path, link) in schedule.links.iter_mut().enumerate() {
            (link.first, link.onward) = (Hop::random(rng), rng.bool().then(|| Hop::random(rng)));
            if schedule.faulty.contains(path) && !schedule.roams && rng.bool() {
                link.first.latency += ms(rng.u64(..2) * rng.u64(..3000));
                link.first.bytes_per_second >>= rng.u8(..12);
                let mut at = Duration::ZERO;
                for _ in 0..rng.u8(..4) {
                    let start = at + ms(rng.u64(..800));
                    at = start + ms(1 << rng.u8(4..17));
                    link.outages.push(start..at);
                }
            }
        }
        let attacks: Vec<Attack> = Attack::ALL
            .into_iter()
            .filter(|attack| !schedule.roams || attack.is_on_one_packet())
            .collect();
        let rarely =
            |rng: &mut fastrand::Rng, limit: u64| (rng.u8(..6) == 0).then(|| ms(rng.u64(..limit)));
        Self {
            seed,
            code,
            mode: rng.choice([Mode::Default, Mode::Unciphered, Mode::Pure]).unwrap(),
            repair: rng.bool(),
            window: rng.u64(2..12),
            timeout: ms(rng.u64(8_000..15_000)),
            blocks: (0..rng.usize(..16))
                .map(|_| forgeable_block(&code, rng.usize(1..400 * paths), rng))
                .collect(),
            attacks: (0..rng.usize(1..4))
                .map(|_| rng.choice(attacks.clone()).unwrap())
                .chain(seed.is_multiple_of(2).then_some(Attack::Forge))
                .collect(),
            zeal: rng.choice([0.1, 0.5, 1.0]).unwrap(),
            source_pause: rarely(rng, 600).unwrap_or_default(),
            sink_pause: rarely(rng, 600).unwrap_or_default(),
            sender_crashes: rarely(rng, 600).into_iter().collect(),
            receiver_crashes: rarely(rng, 600).into_iter().collect(),
            ..schedule
        }
    }

    pub fn is_in_budget(&self) -> bool {
        self.faulty.len() <= self.code.params().tolerate()
    }
}

/// Random bytes, except that every row of a layer but its first starts with the same symbol twice.
/// Swapping the first row's first two symbols then changes no inner product of source rows.
fn forgeable_block(code: &Code, len: usize, rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut block = vec![0; len];
    rng.fill(&mut block);
    if let Some(Segment::Linear(linear)) =
        code.layout(len).segments.first().filter(|s| s.layers() > 1 && s.row_len() > SYMBOL_BYTES)
    {
        for layer in block.chunks_exact_mut(linear.layer_len()).take(linear.layers) {
            for row in layer.chunks_exact_mut(linear.source_row_len()).skip(1) {
                row.copy_within(..SYMBOL_BYTES, SYMBOL_BYTES);
            }
        }
    }
    block
}

pub(super) const FIBRE: Shape = shape(20.0, 10, 40);
pub(super) const LTE: Shape = shape(8.0, 60, 200);
pub(super) const SATELLITE: Shape = Shape { loss: 0.003, ..shape(12.0, 40, 100) };

pub(super) const fn shape(mbit: f64, round_trip_ms: u64, queue_ms: u64) -> Shape {
    Shape {
        bytes_per_second: Some((mbit * 125_000.0) as u64),
        round_trip: ms(round_trip_ms),
        loss: 0.0,
        queue: ms(queue_ms),
        burst: Duration::ZERO,
        is_policed: false,
    }
}
