//! The cyclic window's bound, at every parameter that the library offers.
//!
//! `docs/code.md` gives the argument. In short, an attack is the set of parts that each faulty
//! packet alters. Every attack is scored by a model in bit masks, and the real decoder is held to
//! that model.

use vpec::code::{Code, MAX_PATHS, Params, Ratio, decode};

const PART_LEN: usize = 7;
/// Decoding is far slower than the model, so it takes one attack in this many from a large search.
const SAMPLING: usize = 101;

/// A set of parts or of paths.
type Mask = u16;

struct Window {
    code: Code,
    paths: usize,
    gap: usize,
    /// The parts that each path carries.
    carried: Vec<Mask>,
    source: Vec<u8>,
    packets: Vec<Vec<u8>>,
}

/// A faulty path and the parts that it alters.
type Lie = (usize, Mask);

fn members(mask: Mask) -> impl Iterator<Item = usize> + Clone {
    (0..Mask::BITS as usize).filter(move |bit| mask >> bit & 1 == 1)
}

fn offered() -> Vec<Window> {
    let sizes = (1..=MAX_PATHS).flat_map(|n| (0..n).filter_map(move |t| Params::new(n, t).ok()));
    let gaps = sizes.flat_map(|params| (0..=MAX_PATHS).map(move |gap| (params, gap)));
    gaps.filter_map(|(params, gap)| Some(Window::new(Code::cyclic_window(params, gap).ok()?, gap)))
        .collect()
}

impl Window {
    fn new(code: Code, gap: usize) -> Self {
        let paths = code.params().paths();
        let carried = (0..paths)
            .map(|path| (path..path + paths - gap).map(|part| 1 << (part % paths)).sum())
            .collect();
        let source: Vec<u8> = (1..=(paths * PART_LEN) as u8).collect();
        let packets = code.encode(source.clone(), None).unwrap();
        let packets = packets.iter().map(|packet| packet.to_vec()).collect();
        Self { code, paths, gap, carried, source, packets }
    }

    /// The honest paths that cannot see a lie about these parts.
    fn blind(&self, honest: Mask, altered: Mask) -> Mask {
        members(honest).filter(|&path| self.carried[path] & altered == 0).map(|p| 1 << p).sum()
    }

    /// The parts that are wrong in some quorum of packets that agree with each other.
    fn erased_in_model(&self, honest: Mask, lies: &[Lie]) -> Mask {
        self.erased_around(honest, lies, 0, 0, 0)
    }

    /// Adds any of `others` to `size` liars who together carry `seen` and alter `altered` of it.
    fn erased_around(
        &self,
        blind: Mask,
        others: &[Lie],
        size: usize,
        seen: Mask,
        altered: Mask,
    ) -> Mask {
        let (quorum, present) = (self.code.params().quorum(), size + blind.count_ones() as usize);
        if present + others.len() < quorum {
            return 0;
        }
        let mut erased = if present >= quorum { altered } else { 0 };
        for (index, &(path, parts)) in others.iter().enumerate() {
            let carried = self.carried[path];
            if parts & seen == altered & carried {
                let (blind, rest) = (self.blind(blind, parts), &others[index + 1..]);
                erased |=
                    self.erased_around(blind, rest, size + 1, seen | carried, altered | parts);
            }
        }
        erased
    }

    /// What the decoder erases when each liar adds its `twist` to the parts that it alters.
    fn erased_by_decoder(&self, lies: &[Lie], mut twist: impl FnMut() -> u8) -> Mask {
        let mut packets: Vec<_> = self.packets.iter().cloned().map(Some).collect();
        for &(path, parts) in lies {
            let packet = packets[path].as_mut().unwrap();
            let body = packet.len() - (self.paths - self.gap) * PART_LEN;
            for part in members(parts) {
                packet[body + (part + self.paths - path) % self.paths * PART_LEN] ^= twist();
            }
        }
        let decoded = decode(self.code.params(), &packets, None).unwrap();
        let mut expected = self.source.clone();
        decoded.erased.iter().for_each(|range| expected[range.clone()].fill(0));
        assert_eq!(decoded.block, expected, "a wrong byte under {lies:?}");
        decoded.erased.into_iter().flatten().fold(0, |parts, byte| parts | 1 << (byte / PART_LEN))
    }

    /// Each set of N − T honest paths, but only one of those that are rotations of each other.
    fn honest_sets(&self) -> impl Iterator<Item = Mask> {
        let rotated =
            |set, by: usize| members(set).map(|p| 1u16 << ((p + by) % self.paths)).sum::<Mask>();
        (0..1 << self.paths)
            .filter(|set: &Mask| set.count_ones() as usize == self.code.params().quorum())
            .filter(move |&set| (1..self.paths).all(|by| set <= rotated(set, by)))
    }

    /// Visits every attack in which each lie escapes some honest path. Other lies join no quorum.
    fn each_attack(&self, honest: Mask, mut visit: impl FnMut(&[Lie])) {
        let useful = |path: usize| -> Vec<Lie> {
            let own = (0..1 << self.paths).filter(|parts| parts & !self.carried[path] == 0);
            own.filter(|&parts| self.blind(honest, parts) != 0).map(|parts| (path, parts)).collect()
        };
        let choices: Vec<_> =
            (0..self.paths).filter(|p| honest >> p & 1 == 0).map(useful).collect();
        let mut lies = Vec::new();
        for mut number in 0..choices.iter().map(Vec::len).product() {
            lies.clear();
            for own in &choices {
                lies.push(own[number % own.len()]);
                number /= own.len();
            }
            visit(&lies);
        }
    }
}

#[test]
fn the_worst_of_all_attacks_erases_exactly_the_gap() {
    let windows = offered();
    assert!(windows.len() >= 10);
    for window in windows {
        let context = format!("N = {}, gap {}", window.paths, window.gap);
        let (mut worst, mut attacks) = (0, 0);
        for honest in window.honest_sets() {
            window.each_attack(honest, |lies| {
                let erased = window.erased_in_model(honest, lies);
                if window.paths <= 7 || attacks % SAMPLING == 0 || erased.count_ones() > worst {
                    assert_eq!(window.erased_by_decoder(lies, || 1), erased, "{context}, {lies:?}");
                }
                worst = worst.max(erased.count_ones());
                attacks += 1;
            });
        }
        println!("{context}: {attacks} attacks");
        assert_eq!(worst as usize, window.gap, "{context}");
        assert_eq!(Some(window.code.max_erasure()), Ratio::new(worst, window.paths as u32));
    }
}

/// The search assumes that liars do best by telling one story. Here they tell several.
#[test]
fn liars_who_disagree_erase_no_more_than_liars_who_agree() {
    let mut rng = fastrand::Rng::with_seed(1);
    for window in offered() {
        let mut harmful = 0;
        for _ in 0..2000 {
            let faulty = rng.choose_multiple(0..window.paths, window.code.params().tolerate());
            let honest = (0..window.paths).filter(|p| !faulty.contains(p)).map(|p| 1 << p).sum();
            let (story, noisy) =
                (rng.u16(..) & !window.carried[rng.usize(..window.paths)], rng.bool());
            let mut parts =
                || if noisy { story ^ (rng.u16(..) & rng.u16(..) & rng.u16(..)) } else { story };
            let lies: Vec<Lie> = faulty.iter().map(|&p| (p, parts() & window.carried[p])).collect();
            let erased = window.erased_by_decoder(&lies, || if rng.u8(..4) == 0 { 2 } else { 1 });
            assert_eq!(erased & !window.erased_in_model(honest, &lies), 0, "{lies:?}");
            assert!(erased.count_ones() as usize <= window.gap, "{lies:?}");
            harmful += usize::from(erased != 0);
        }
        assert!(harmful > 0, "N = {}, gap {}", window.paths, window.gap);
    }
}
