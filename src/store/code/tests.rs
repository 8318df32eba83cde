use bytes::Bytes;
use num_bigint::BigUint;

use super::matrix::rank;
use super::rows::symbol;
use super::shape::ShapeError;
use super::*;
use crate::code::{Fingerprint, PathSet};
use crate::store::drill::forgery::Bait;

fn counts(nodes: usize, read: usize, helpers: usize, tolerate: usize) -> Counts {
    Counts { nodes, read, helpers, tolerate }
}

fn code(counts: Counts, alpha: usize, beta: usize) -> Code {
    Code::search(Shape::new(counts, alpha, beta).unwrap()).unwrap()
}

fn every_working_count() -> impl Iterator<Item = Counts> {
    let sizes = |nodes| (1..nodes).flat_map(move |d| (1..=d).map(move |k| (nodes, k, d)));
    let all =
        (2..=16).flat_map(sizes).flat_map(|(n, k, d)| (0..6).map(move |t| counts(n, k, d, t)));
    all.filter(|counts| counts.works())
}

/// A stripe at every node, and what some of them send.
struct Case {
    code: Code,
    source: Bytes,
    summary: Vec<u8>,
    fingerprint: Option<Fingerprint>,
    stored: Vec<Share>,
}

impl Case {
    fn new(code: Code, source: Vec<u8>, fingerprint: Option<Fingerprint>) -> Self {
        let source = Bytes::from(source);
        let (summary, stored) = code.encode(&source, fingerprint);
        Self { code, source, summary, fingerprint, stored }
    }

    fn random(code: Code, symbols: usize, seed: u64) -> Self {
        let mut source = vec![0; code.source_len(symbols)];
        fastrand::Rng::with_seed(seed).fill(&mut source);
        Self::new(code, source, Some(Fingerprint::plain(0)))
    }

    fn symbols(&self) -> usize {
        self.source.len() / self.code.source_len(1)
    }

    fn sent(&self, nodes: PathSet, projection: Option<&Matrix>) -> Vec<Option<Share>> {
        let send = |(node, share): (usize, &Share)| {
            let share = projection.map_or(share.clone(), |matrix| share.project(matrix));
            let bytes = share.chunks().collect::<Vec<_>>().concat();
            assert!(bytes.len() <= Share::max_len(&self.code, self.symbols()));
            let parsed = Share::parse(&self.code, node, self.symbols(), projection, bytes.into());
            assert_eq!(parsed.as_ref(), Some(&share));
            parsed.filter(|_| nodes.contains(node))
        };
        self.stored.iter().enumerate().map(send).collect()
    }

    fn stripe<'a>(&'a self, shares: &'a [Option<Share>]) -> Stripe<'a> {
        let Self { code, summary, fingerprint, .. } = self;
        let (symbols, answered) = (self.symbols(), PathSet::filled(shares));
        Stripe { code, symbols, summary, fingerprint: *fingerprint, shares, answered }
    }

    /// Checks a share against big integers.
    fn assert_true(&self, share: &Share) {
        let source = |row: usize, at: usize| {
            BigUint::from_bytes_le(&self.source[(row * self.symbols() + at) * 7..][..7])
        };
        for (index, weights) in share.weights().rows().enumerate() {
            for at in 0..self.symbols() {
                let terms =
                    weights.iter().enumerate().map(|(row, &weight)| source(row, at) * weight);
                assert_eq!(terms.sum::<BigUint>(), symbol(share.rows.row(index), at).into());
            }
        }
    }
}

fn flip_a_bit(share: &mut Share, rng: &mut fastrand::Rng) {
    let row = rng.usize(..share.rows.data.len());
    let mut bytes = share.rows.data[row].to_vec();
    let at = rng.usize(..bytes.len());
    bytes[at] ^= 1 << rng.u8(..8);
    share.rows.data[row] = bytes.into();
}

fn set(nodes: impl IntoIterator<Item = usize>) -> PathSet {
    nodes.into_iter().collect()
}

#[test]
fn the_papers_two_points_meet_the_upper_bound() {
    for (alpha, beta, rows) in [(1, 1, 5), (5, 4, 24)] {
        let shape = Shape::new(counts(8, 7, 7, 1), alpha, beta).unwrap();
        assert_eq!((shape.rows(), shape.upper_bound()), (rows, rows));
    }
    // Past T = 3 the code falls short of the bound, and so it does where the helpers send little.
    let shape = Shape::new(counts(16, 15, 15, 4), 1, 1).unwrap();
    assert_eq!((shape.rows(), shape.upper_bound()), (6, 7));
    let shape = Shape::new(counts(8, 7, 7, 1), 5, 1).unwrap();
    assert_eq!((shape.rows(), shape.upper_bound()), (6, 15));
}

#[test]
fn the_default_point_stores_least_and_its_quorums_meet() {
    let point = |counts| Shape::minimum_storage(counts).map(|s| (s.alpha(), s.beta(), s.rows()));
    assert_eq!(point(counts(8, 7, 7, 1)), Ok((1, 1, 5)));
    assert_eq!(point(counts(8, 5, 7, 1)), Ok((2, 1, 6)));
    assert_eq!(point(counts(6, 3, 5, 0)), Ok((5, 3, 15)));
    for counts in every_working_count() {
        let (shape, t) = (Shape::minimum_storage(counts).unwrap(), counts.tolerate);
        assert_eq!(shape.rows(), shape.alpha() * shape.spanning(), "{counts}");
        assert!(shape.rows() <= shape.upper_bound(), "{counts}");
        assert!(shape.write_quorum() - t - shape.failures() >= shape.spanning(), "{counts}");
        assert!(shape.write_quorum() + shape.lookup_quorum() > counts.nodes + t, "{counts}");
        assert!(shape.lookup_quorum() + t <= counts.nodes, "{counts}");
        assert!(shape.write_quorum() <= counts.nodes, "{counts}");
    }
}

#[test]
fn parameters_that_store_nothing_get_the_nearest_that_work() {
    let error = |n, k, d, t| Shape::minimum_storage(counts(n, k, d, t)).unwrap_err();
    let no_capacity = |uncertain, nearest| ShapeError::NoCapacity { uncertain, nearest };
    assert_eq!(error(8, 2, 7, 1), no_capacity(2, counts(8, 3, 7, 1)));
    assert_eq!(error(5, 4, 4, 2), no_capacity(4, counts(6, 5, 5, 2)));
    assert_eq!(error(8, 7, 8, 1), ShapeError::Helpers(counts(8, 7, 7, 1)));
    assert_eq!(error(40, 7, 7, 1), ShapeError::NodeCount(counts(16, 7, 7, 1)));
    assert_eq!(error(8, 7, 7, usize::MAX), no_capacity(81, counts(14, 13, 13, 5)));
    assert!(Shape::new(counts(8, 7, 7, 1), usize::MAX, usize::MAX).is_err());
}

#[test]
fn searched_generators_have_both_ranks() {
    let small = every_working_count().filter(|counts| counts.nodes <= 8);
    let defaults = small.chain([
        counts(16, 15, 15, 1),
        counts(16, 15, 15, 3),
        counts(16, 9, 9, 1),
        counts(16, 5, 5, 0),
    ]);
    let shapes = defaults.map(|counts| Shape::minimum_storage(counts).unwrap());
    for shape in shapes.chain(Shape::new(counts(8, 7, 7, 1), 5, 4)) {
        let code = Code::search(shape).unwrap();
        let parity: Vec<Vec<u64>> = code.parity().map(<[u64]>::to_vec).collect();
        assert_eq!(Code::new(shape, &parity).as_ref(), Ok(&code));
        let weights: Vec<Matrix> = (0..shape.nodes()).map(|node| code.weights(node)).collect();
        let helpers = shape.counts().helpers - shape.tolerate();
        for (size, height) in [(shape.spanning(), shape.alpha()), (helpers, shape.beta())] {
            for nodes in subsets(shape.all_nodes(), size) {
                let rows = nodes.iter().flat_map(|node| weights[node].rows().take(height));
                assert_eq!(rank(shape.rows(), rows), shape.rows(), "{shape:?}: {nodes}");
            }
        }
    }
}

#[test]
fn reads_and_repairs_are_exact_and_name_the_liars() {
    let mut rng = fastrand::Rng::with_seed(7);
    for (counts, alpha, beta) in
        [(counts(8, 7, 7, 1), 1, 1), (counts(8, 7, 7, 1), 5, 4), (counts(9, 7, 8, 2), 2, 1)]
    {
        let case = Case::random(code(counts, alpha, beta), 264, 1);
        case.stored.iter().for_each(|share| case.assert_true(share));
        let first_rows = Matrix::selection(beta, alpha);
        for round in 0..24 {
            let mut order: Vec<usize> = (0..counts.nodes).collect();
            rng.shuffle(&mut order);
            let (asked, projection) =
                [(counts.read, None), (counts.helpers, Some(&first_rows))][round % 2];
            let mut shares = case.sent(set(order[..asked].to_vec()), projection);
            let liars = set(order[..rng.usize(..=counts.tolerate)].to_vec());
            liars.iter().for_each(|node| flip_a_bit(shares[node].as_mut().unwrap(), &mut rng));
            let finding = Finding::Source(case.source.to_vec());
            assert_eq!(
                case.stripe(&shares).sort(),
                Some(Sorted { finding, liars, suspects: set([]) })
            );
        }
        let last = counts.nodes - 1;
        assert_eq!(case.code.share(&case.source, last), case.stored[last]);
    }
}

#[test]
fn the_largest_symbols_and_weights_do_not_wrap() {
    let code = code(counts(8, 7, 7, 1), 5, 4);
    let source = vec![0xff; code.source_len(520)];
    let mut case = Case::new(code, source, None);
    let mut rng = fastrand::Rng::with_seed(3);
    let most = (1 << MAX_GROWTH_BITS) / 24;
    for node in [0, 6] {
        let weights = Matrix::from_fn(5, 24, |_, _| most - rng.u64(..1000));
        case.stored[node] = Share::with_weights(&case.source, weights);
    }
    let heavy = Matrix::from_fn(4, 5, |row, column| MAX_MIX_WEIGHT - u64::from(row == column));
    let mut shares = case.sent(set(0..7), Some(&heavy));
    shares.iter().flatten().for_each(|share| case.assert_true(share));
    flip_a_bit(shares[2].as_mut().unwrap(), &mut rng);
    let sorted = case.stripe(&shares).sort().unwrap();
    assert_eq!((sorted.finding, sorted.liars), (Finding::Source(case.source.to_vec()), set([2])));
}

#[test]
fn beyond_t_the_fingerprint_finds_shares_that_span_or_nothing() {
    let case = Case::random(code(counts(8, 7, 7, 1), 1, 1), 16, 2);
    let mut shares = case.sent(set(0..8), None);
    let mut rng = fastrand::Rng::with_seed(1);
    (0..3).for_each(|node| flip_a_bit(shares[node].as_mut().unwrap(), &mut rng));
    let sorted = case.stripe(&shares).sort().unwrap();
    assert_eq!((sorted.finding, sorted.liars), (Finding::Source(case.source.to_vec()), set(0..3)));
    flip_a_bit(shares[3].as_mut().unwrap(), &mut rng);
    assert_eq!(case.stripe(&shares).sort(), None);
}

/// Helpers 0 and 1 agree with both the truth and the false candidate of helper 3.
fn forged(fingerprint: Option<Fingerprint>, mixed: Option<Matrix>) -> (Case, Vec<Option<Share>>) {
    let bait = Bait { rows: 3 };
    let source = bait.source(&mut fastrand::Rng::with_seed(5));
    let mut case = Case::new(code(counts(5, 4, 4, 1), 2, 1), source, fingerprint);
    if let Some(weights) = mixed {
        case.stored[0] = Share::with_weights(&case.source, weights);
    }
    let projection = Matrix::from_rows(2, [&[3, 7][..]]);
    let mut shares = case.sent(set(0..4), Some(&projection));
    let kept = shares[..2].iter().flatten().flat_map(|share| share.weights().rows());
    let candidate = bait.false_candidate(&case.source, &bait.hidden_change(kept).unwrap());
    assert_ne!(candidate, case.source);
    assert_eq!(case.code.encode(&candidate, None).0[32..], case.summary[32..]);
    shares[3] = Some(case.code.share(&candidate, 3).project(&projection));
    (case, shares)
}

#[test]
fn the_fingerprint_leaves_one_candidate_under_forgery() {
    let (case, shares) = forged(Some(Fingerprint::plain(0)), None);
    let sorted = case.stripe(&shares).sort().unwrap();
    assert_eq!((sorted.finding, sorted.liars), (Finding::Source(case.source.to_vec()), set([3])));
}

#[test]
fn without_it_the_certified_rows_are_mixed_into_a_true_share() {
    let (mut case, shares) = forged(None, None);
    let finding = Finding::Certified(set([0, 1]));
    let expected = Sorted { finding, liars: set([]), suspects: set([2, 3]) };
    assert_eq!(case.stripe(&shares).sort(), Some(expected));
    let mixed = case.stripe(&shares).mix(set([0, 1]), 4, &mut fastrand::Rng::with_seed(1)).unwrap();
    case.assert_true(&mixed);
    case.stored[4] = mixed;
    for nodes in subsets(set(0..5), 3) {
        let sorted = case.stripe(&case.sent(nodes, None)).sort().unwrap();
        assert_eq!(sorted.finding, Finding::Source(case.source.to_vec()));
    }
}

#[test]
fn a_mix_that_would_pass_the_limit_or_lose_rank_is_refused() {
    let mut rng = fastrand::Rng::with_seed(1);
    let heavy = Matrix::from_fn(2, 3, |_, _| rng.u64(1 << 24..1 << 26));
    let (case, shares) = forged(None, Some(heavy));
    let stripe = case.stripe(&shares);
    assert_eq!(stripe.sort().unwrap().finding, Finding::Certified(set([0, 1])));
    assert!(matches!(stripe.mix(set([0, 1]), 4, &mut rng), Err(MixError::Growth(29..))));
    assert_eq!(stripe.mix(set([1]), 4, &mut rng), Err(MixError::Rank));
}

/// With helper 0 worth nothing, the other three always agree, whatever one of them sends.
#[test]
fn rows_of_too_low_a_rank_are_not_relied_on() {
    let (case, mut shares) = forged(None, None);
    let nothing = Share::with_weights(&case.source, Matrix::from_fn(2, 3, |_, _| 0));
    shares[2] = Some(nothing.project(&Matrix::selection(1, 2)));
    assert_eq!(case.stripe(&shares).sort(), None);
}

#[test]
fn malformed_shares_are_refused() {
    let case = Case::random(code(counts(5, 4, 4, 1), 2, 1), 8, 1);
    let parse = |bytes: &[u8]| Share::parse(&case.code, 4, 8, None, Bytes::copy_from_slice(bytes));
    let bytes = |share: Share| share.chunks().collect::<Vec<_>>().concat();
    let weighted =
        |weight| bytes(Share::with_weights(&case.source, Matrix::from_fn(2, 3, |_, _| weight)));
    for good in [bytes(case.stored[4].clone()), weighted(1 << 26)] {
        assert!(parse(&good).is_some());
        assert!((0..good.len()).all(|len| parse(&good[..len]).is_none()));
        assert!(parse(&[&good[..], &[0]].concat()).is_none());
        assert!(parse(&[&[2], &good[1..]].concat()).is_none());
    }
    assert!(parse(&weighted(1 << 27)).is_none());
}
