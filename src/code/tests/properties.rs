use super::*;
use crate::code::erasures::{Intersection, MAX_RANGES_PER_ROW};
use crate::code::generator::Generator;

/// Whether the determinant is zero modulo a prime. If it is not, the true determinant is not zero either.
fn is_singular(mut rows: Vec<Vec<u64>>) -> bool {
    const PRIME: u64 = (1 << 31) - 1;
    for step in 0..rows.len() {
        let Some(found) = (step..rows.len()).find(|&r| rows[r][step] != 0) else {
            return true;
        };
        rows.swap(step, found);
        let pivot = rows[step].clone();
        for row in &mut rows[step + 1..] {
            let factor = PRIME - row[step];
            row.iter_mut()
                .zip(&pivot)
                .for_each(|(v, p)| *v = (*v * pivot[step] + factor * p) % PRIME);
        }
    }
    false
}

fn subsets(paths: usize, size: usize) -> impl Iterator<Item = PathSet> {
    (0..1u32 << paths).map(|bits| PathSet(bits as u16)).filter(move |set| set.len() == size)
}

#[test]
fn every_generator_is_eligible_and_fits_a_lane() {
    for params in all_params() {
        for width in [params.quorum(), params.quorum() - params.tolerate()] {
            let generator = Generator::standard(params.paths(), width);
            assert_eq!(generator.height(), params.paths());
            assert!((0..params.paths()).all(|row| generator.carry_bits(row) <= 7));
            for rows in subsets(params.paths(), width) {
                let matrix = rows.iter().map(|row| generator.weights(row).to_vec()).collect();
                assert!(!is_singular(matrix), "{params:?}, rows {rows:?}");
            }
        }
    }
}

#[test]
fn determinants_with_many_factors_of_two_are_solved_exactly() {
    let params = Params::new(16, 7).unwrap();
    let (code, generator) = (Code::polytope(params), Generator::standard(16, 9));
    let block = random_bytes(&mut fastrand::Rng::with_seed(1), 1008 * 40);
    let is_wide = |rows: &PathSet| {
        generator.recoveries(&Vec::from_iter(rows.iter())).iter().any(|r| r.shift > 8)
    };
    let kept = subsets(16, 9).find(is_wide).unwrap();
    let mut packets = packets_of(&code, &block, None);
    (params.all_paths() - kept).iter().for_each(|path| packets[path] = None);
    assert_eq!(decode(params, &packets, None).unwrap().block, block);
}

/// Spoils one packet in a way that its receiver can tell from the true one.
fn spoil(rng: &mut fastrand::Rng, packet: &mut Option<Vec<u8>>, rival: &[u8], header_len: usize) {
    let bytes = packet.as_mut().unwrap();
    match rng.u8(..6) {
        0 => *packet = None,
        1 => *bytes = rival.to_vec(),
        2 => bytes[header_len..].copy_from_slice(&rival[header_len..]),
        3 => bytes[rng.usize(..header_len)] ^= 1 << rng.u8(..8),
        4 => bytes.truncate(rng.usize(..header_len + 1).min(bytes.len() - 1)),
        _ => bytes[header_len + rng.usize(..7)] ^= 1 << rng.u8(..8),
    }
}

#[test]
fn any_t_faults_leave_the_block_whole_and_name_the_liars() {
    let mut rng = fastrand::Rng::with_seed(2);
    for params in all_params() {
        let mixes =
            [Ratio::of(1, 10), Ratio::of(1, 2)].map(|bearable| Code::cheapest(params, bearable));
        for code in Code::unmixed(params).into_iter().chain(mixes) {
            for len in [1, rng.usize(2..2000), rng.usize(2000..100_000)] {
                let (block, rival) = (random_bytes(&mut rng, len), random_bytes(&mut rng, len));
                let fingerprint = rng.bool().then(|| Fingerprint::keyed(&[7; 32], 3));
                let sent = packets_of(&code, &block, fingerprint);
                let (mut packets, rivals) = (sent.clone(), packets_of(&code, &rival, fingerprint));
                let faults = rng.usize(..=params.tolerate()).max(rng.usize(..=params.tolerate()));
                for path in rng.choose_multiple(0..params.paths(), faults) {
                    let header_len = code.layout(len).header_len();
                    spoil(&mut rng, &mut packets[path], rivals[path].as_ref().unwrap(), header_len);
                }
                let lied = |&path: &usize| packets[path].is_some() && packets[path] != sent[path];
                let liars: PathSet = (0..params.paths()).filter(lied).collect();

                let decoded = decode(params, &packets, fingerprint).unwrap();
                let context = format!("{params:?}, {code}, {len} bytes");
                let mut expected = block.clone();
                decoded.erased.iter().for_each(|range| expected[range.clone()].fill(0));
                assert!(decoded.block == expected, "{context}");
                let erased: usize = decoded.erased.iter().map(|range| range.len()).sum();
                assert!(erased <= code.max_erasure().share_of(len), "{context}");
                // Only the window can be left in doubt by accident.
                if fingerprint.is_some() || code == Code::polytope(params) {
                    assert_eq!((erased, decoded.liars), (0, liars), "{context}");
                }
                assert!(decoded.liars.is_subset(liars), "{context}");
            }
        }
    }
}

#[test]
fn the_largest_symbols_do_not_wrap() {
    for (paths, tolerate) in [(3, 1), (16, 7)] {
        let params = Params::new(paths, tolerate).unwrap();
        let block = vec![0xff; MAX_BLOCK_LEN];
        let mut packets = packets_of(&Code::polytope(params), &block, None);
        assert_eq!(syndrome_graph(params, &packets).unwrap().certified(), params.all_paths());
        let header_len = Code::polytope(params).layout(block.len()).header_len();
        packets[1].as_mut().unwrap()[header_len..].fill(0xff);
        let decoded = decode(params, &packets, None).unwrap();
        assert!(decoded.block == block);
        assert_eq!(decoded.liars, PathSet::from_iter([1]));
    }
}

#[test]
fn beyond_the_budget_the_fingerprint_refuses_even_a_clean_codeword() {
    let params = Params::new(3, 1).unwrap();
    let (code, fingerprint) = (Code::polytope(params), Fingerprint::keyed(&[1; 32], 5));
    for wrong in
        [None, Some(Fingerprint::keyed(&[2; 32], 5)), Some(Fingerprint::keyed(&[1; 32], 6))]
    {
        let packets = packets_of(&code, &[9; 5000], wrong);
        assert_eq!(decode(params, &packets, Some(fingerprint)), Err(Refusal::NoCandidate));
    }
}

#[test]
fn a_header_needs_a_quorum() {
    let params = Params::new(7, 2).unwrap();
    let code = Code::polytope(params);
    let mut packets = packets_of(&code, &[1; 9000], None);
    let rivals = packets_of(&code, &[2; 9000], None);
    packets[..2].clone_from_slice(&rivals[..2]);
    assert_eq!(decode(params, &packets, None).unwrap().block, [1; 9000]);
    packets[2] = rivals[2].clone();
    assert_eq!(decode(params, &packets, None), Err(Refusal::NoHeader));
}

#[test]
fn without_a_fingerprint_the_products_still_catch_a_flip_beside_a_missing_packet() {
    let params = Params::new(3, 1).unwrap();
    let mut packets = packets_of(&Code::polytope(params), &[0x40; 4200], None);
    packets[2] = None;
    packets[0].as_mut().unwrap()[700] ^= 1;
    assert_eq!(decode(params, &packets, None), Err(Refusal::NoCandidate));
}

#[test]
fn the_detecting_code_never_outputs_a_wrong_byte() {
    let mut rng = fastrand::Rng::with_seed(3);
    for params in all_params().filter(|params| params.tolerate() > 0) {
        let (code, block) = (Code::detecting(params), random_bytes(&mut rng, 20_000));
        for fingerprint in [None, Some(Fingerprint::plain(0))] {
            let mut packets = packets_of(&code, &block, fingerprint);
            assert!(decode(params, &packets, fingerprint).unwrap().block == block);
            packets[0].as_mut().unwrap()[code.layout(block.len()).header_len()] ^= 1;
            let decoded = decode(params, &packets, fingerprint).unwrap();
            let mut expected = block.clone();
            decoded.erased.iter().for_each(|range| expected[range.clone()].fill(0));
            assert!(decoded.block == expected, "{params:?}");
            if fingerprint.is_some() && params.paths() <= 8 {
                assert!(decoded.erased.is_empty(), "{params:?}");
            }
        }
    }
}

#[test]
fn scattered_disputes_make_a_bounded_map_that_stays_inside_their_row() {
    let code = Code::polytope(Params::new(3, 1).unwrap());
    let (len, row) = (code.block_len(), code.block_len() / 6);
    let mut rival = vec![1; len];
    rival[row..2 * row].iter_mut().step_by(21).for_each(|byte| *byte = 2);
    let mut common = Intersection::new(vec![1; len]);
    common.add(&rival);
    let (block, erased) = common.finish(&code.layout(len));
    assert!((1..=MAX_RANGES_PER_ROW).contains(&erased.len()));
    assert!(erased.iter().all(|range| row <= range.start && range.end <= 2 * row));
    assert!((0..len).all(|at| block[at] == 0 || rival[at] == 1));
}

#[test]
fn empty_and_short_blocks_use_the_smaller_code() {
    let params = Params::new(5, 2).unwrap();
    let code = Code::polytope(params);
    assert_eq!(decode(params, &packets_of(&code, &[], None), None).unwrap().block, [0u8; 0]);
    assert_eq!(code.coded_len(300), Code::correcting(params).coded_len(300));
    assert!(code.coded_len(30_000) < Code::correcting(params).coded_len(30_000) / 2);
    let too_long = code.encode(vec![0; MAX_BLOCK_LEN + 1], None);
    assert_eq!(too_long.unwrap_err(), CodeError::BlockTooLong { len: MAX_BLOCK_LEN + 1 });
}

#[test]
fn a_packet_with_the_wrong_norm_is_in_no_clique_whatever_its_edges() {
    let graph = SyndromeGraph::build(PathSet::from_iter(0..3), 2, |i, j| (i, j) != (0, 0));
    assert_eq!(graph.cliques(), [PathSet::from_iter([1, 2])]);
    assert_eq!(graph.certified(), PathSet::from_iter([1, 2]));
}
