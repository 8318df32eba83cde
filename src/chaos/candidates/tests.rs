use bytes::Bytes;

use super::*;
use crate::code::{
    Code, Decoded, Fingerprint, MAX_PATHS, Params, PathSet, Ratio, decode, syndrome_graph,
};

type Scheme = fn(&KnownBlock, PathSet) -> Vec<FalseCandidate>;

fn forgery(block: &KnownBlock, liars: PathSet) -> Vec<FalseCandidate> {
    forge(block, liars, liars, &mut fastrand::Rng::with_seed(1))
}

fn all_params() -> impl Iterator<Item = Params> {
    (1..=MAX_PATHS).flat_map(|n| (1..=(n - 1) / 2).map(move |t| Params::new(n, t).unwrap()))
}

fn some_liars(params: Params, rng: &mut fastrand::Rng) -> PathSet {
    rng.choose_multiple(0..params.paths(), params.tolerate()).into_iter().collect()
}

/// The packets that arrive, after a check that exactly `liars` altered theirs.
fn attacked(code: &Code, source: &[u8], liars: PathSet, scheme: Scheme) -> Vec<Option<Bytes>> {
    let packets = code.encode(source.to_vec(), Some(Fingerprint::plain(0))).unwrap();
    let sent: Vec<Option<Bytes>> = packets.iter().map(|p| Some(p.to_vec().into())).collect();
    let block = KnownBlock::new(code.params(), &sent).unwrap();
    let lies = block.lies(scheme(&block, liars));
    let altered = (0..sent.len()).filter(|&path| lies[path].is_some() && lies[path] != sent[path]);
    assert_eq!(altered.collect::<PathSet>(), liars, "{:?}, {code}", code.params());
    lies.into_iter().zip(sent).map(|(lie, truth)| lie.or(truth)).collect()
}

/// Decodes without the fingerprint, and checks that no byte is wrong.
fn decode_pure(params: Params, packets: &[Option<Bytes>], source: &[u8]) -> (Decoded, usize) {
    let decoded = decode(params, packets, None).unwrap();
    let mut expected = source.to_vec();
    decoded.erased.iter().for_each(|range| expected[range.clone()].fill(0));
    assert!(decoded.block == expected, "{params:?}");
    let erased = decoded.erased.iter().map(|range| range.len()).sum();
    (decoded, erased)
}

fn assert_fingerprint_settles(params: Params, packets: &[Option<Bytes>], liars: PathSet) {
    let decoded = decode(params, packets, Some(Fingerprint::plain(0))).unwrap();
    assert_eq!((decoded.erased, decoded.liars), (vec![], liars), "{params:?}");
}

#[test]
fn forged_packets_pass_every_norm_test_and_leave_the_block_in_doubt() {
    let mut rng = fastrand::Rng::with_seed(1);
    let widest = Params::new(16, 7).unwrap();
    for params in all_params().filter(|&params| params.quorum() <= 6 || params == widest) {
        let (code, liars) = (Code::polytope(params), some_liars(params, &mut rng));
        let mut source = vec![0; code.block_len()];
        rng.fill(&mut source);
        let packets = attacked(&code, &source, liars, forgery);
        let graph = syndrome_graph(params, &packets).unwrap();
        assert!((0..params.paths()).all(|path| graph.has_edge(path, path)), "{params:?}");
        let (decoded, erased) = decode_pure(params, &packets, &source);
        assert!(erased > 0 && decoded.liars.is_empty(), "{params:?}");
        assert_fingerprint_settles(params, &packets, liars);
    }
}

#[test]
fn text_can_be_forged_and_zeros_cannot() {
    let mut rng = fastrand::Rng::with_seed(2);
    for (paths, tolerate) in [(3, 1), (5, 2), (8, 3)] {
        let params = Params::new(paths, tolerate).unwrap();
        let (code, liars) = (Code::polytope(params), some_liars(params, &mut rng));
        let text: Vec<u8> = (0..code.block_len()).map(|_| rng.alphanumeric() as u8).collect();
        assert!(decode_pure(params, &attacked(&code, &text, liars, forgery), &text).1 > 0);

        let zeros = code.encode(vec![0; code.block_len()], None).unwrap();
        let zeros: Vec<_> = zeros.iter().map(|packet| Some(packet.to_vec().into())).collect();
        assert!(forgery(&KnownBlock::new(params, &zeros).unwrap(), liars).is_empty());
    }
}

#[test]
fn the_worst_case_reaches_the_bound_of_every_unmixed_code() {
    let mut rng = fastrand::Rng::with_seed(3);
    // The widest blocks are slow, so of those only the tightest N for each T is taken.
    let chosen = |p: &Params| p.paths() <= 10 || p.paths() == 2 * p.tolerate() + 1;
    for params in all_params().filter(chosen) {
        for code in Code::unmixed(params) {
            let liars = some_liars(params, &mut rng);
            let source = worst_case_source(&code, liars, &mut rng);
            let packets = attacked(&code, &source, liars, worst_case);
            let erased = decode_pure(params, &packets, &source).1;
            assert_eq!(Ratio::of(erased, source.len()), code.max_erasure(), "{params:?}, {code}");
            assert_fingerprint_settles(params, &packets, liars);
        }
    }
}

#[test]
fn the_worst_case_of_a_time_shared_block_falls_short_only_by_rounding() {
    let mut rng = fastrand::Rng::with_seed(4);
    for (paths, tolerate) in [(3, 1), (5, 2), (7, 3), (8, 3), (10, 4)] {
        for percent in [10, 30, 55] {
            let params = Params::new(paths, tolerate).unwrap();
            let code = Code::cheapest(params, Ratio::of(percent, 100));
            let liars = some_liars(params, &mut rng);
            let source = worst_case_source(&code, liars, &mut rng);
            let packets = attacked(&code, &source, liars, worst_case);
            let erased = decode_pure(params, &packets, &source).1;
            let bound = code.max_erasure().share_of(source.len());
            assert!(erased <= bound && bound - erased < source.len() / 200, "{params:?}, {code}");
        }
    }
}
