//! Everything that is decided before a run.

use std::ops::Range;
use std::time::Duration;

use super::adversary::Attack;
use super::ms;
use crate::code::scheme::Segment;
use crate::code::{Code, Params, PathSet, Ratio, SYMBOL_BYTES};
use crate::wire::handshake::Mode;

pub(super) struct Schedule {
    pub seed: u64,
    pub code: Code,
    pub mode: Mode,
    pub repair: bool,
    pub bond: bool,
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
}

#[derive(Clone)]
pub(super) struct Link {
    pub first: Hop,
    /// The hop after a relay.
    pub onward: Option<Hop>,
    /// During each outage the connection is gone, with all that was in flight.
    pub outages: Vec<Range<Duration>>,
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
            has_audits: true,
            is_hash_broken: false,
            held: PathSet::default(),
            window: 16,
            timeout: ms(30_000),
            sender_timeout: None,
            patience: None,
            blocks: (0..blocks).map(|_| forgeable_block(&code, block_len, &mut rng)).collect(),
            links: vec![
                Link {
                    first: Hop::plain(ms(10), 12_500_000),
                    onward: None,
                    outages: Vec::new()
                };
                paths
            ],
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
        }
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
