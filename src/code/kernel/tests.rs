use num_bigint::BigUint;

use super::*;
use crate::code::SYMBOL_MASK;
use crate::code::weights::parity_table;

const LENGTHS: [usize; 10] = [0, 1, 7, 8, 9, 31, 32, 100, TILE - 1, TILE];

fn engines() -> [&'static dyn Kernel; 2] {
    [&portable::Portable, best()]
}

/// Random lanes, or lanes with every allowed bit set.
fn tile(rng: &mut fastrand::Rng, mask: u64, extreme: bool) -> Tile {
    Tile(std::array::from_fn(|_| if extreme { mask } else { rng.u64(..) & mask }))
}

#[test]
fn inner_products_match_big_integers() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (len, extreme) in LENGTHS.into_iter().flat_map(|len| [(len, false), (len, true)]) {
        let (a, b) = (tile(&mut rng, SYMBOL_MASK, extreme), tile(&mut rng, SYMBOL_MASK, extreme));
        for (a, b) in [(&a.0[..len], &b.0[..len]), (&a.0[..len], &a.0[..len])] {
            let exact: BigUint = a.iter().zip(b).map(|(&x, &y)| BigUint::from(x) * y).sum();
            for engine in engines() {
                assert_eq!(BigUint::from(engine.dot(a, b)), exact);
            }
        }
    }
}

#[test]
fn weighted_sums_match_big_integers() {
    let mut rng = fastrand::Rng::with_seed(2);
    let weights = [0, 1, 42, u64::from(u32::MAX), 1 << 32, rng.u64(..), u64::MAX];
    let tiles = weights.map(|_| tile(&mut rng, u64::MAX, false));
    for (engine, len) in engines().into_iter().flat_map(|e| LENGTHS.map(|len| (e, len))) {
        let mut lanes = vec![7; len];
        engine.combine(&weights, &tiles, &mut lanes);
        for (at, lane) in lanes.into_iter().enumerate() {
            let terms = weights.iter().zip(&tiles).map(|(&w, t)| BigUint::from(w) * t.0[at]);
            assert_eq!(BigUint::from(lane), terms.sum::<BigUint>() & BigUint::from(u64::MAX));
        }
    }
}

#[test]
fn rows_have_the_documented_layout() {
    let mut rng = fastrand::Rng::with_seed(3);
    for (bits, len) in (0..=7).flat_map(|bits| LENGTHS.map(|len| (bits, len))) {
        let symbols = &tile(&mut rng, (1 << (56 + bits)) - 1, false).0[..len];
        let mut expected: Vec<u8> =
            symbols.iter().flat_map(|s| s.to_le_bytes()[..7].to_vec()).collect();
        let carries: BigUint =
            (0..len).map(|i| BigUint::from(symbols[i] >> 56) << (i * bits)).sum();
        expected.extend(carries.to_bytes_le());
        expected.resize(row_len(len, bits), 0);
        for engine in engines() {
            let mut bytes = vec![0xff; expected.len()];
            engine.pack(symbols, RowMut::new(&mut bytes, len, bits));
            assert_eq!(bytes, expected, "{bits} carry bits, {len} symbols");
            let mut lanes = vec![u64::MAX; len];
            engine.unpack(Row::new(&bytes, len, bits), &mut lanes);
            assert_eq!(lanes, symbols);
        }
    }
}

#[test]
fn layers_encode_alike_on_every_engine() {
    let mut rng = fastrand::Rng::with_seed(4);
    let shapes = (1..=3).flat_map(|parity| (parity + 1..=6).map(move |width| (width, parity)));
    // Lengths around the ends of a group, a batch, a tile and a run, and long enough to pass 128 bits.
    let lengths = [1, 8, 88, 96, 104, TILE, 472, 480, 488, 1001, 66_000];
    for ((width, parity), symbols) in shapes.flat_map(|shape| lengths.map(|len| (shape, len))) {
        let weights: Vec<&[u64]> = parity_table(parity).iter().map(|row| &row[..width]).collect();
        let mut bytes = vec![0xff; width * row_len(symbols, 0)];
        for is_extreme in [true, false] {
            if !is_extreme {
                rng.fill(&mut bytes);
            }
            let source: Vec<Row<'_>> =
                bytes.chunks(row_len(symbols, 0)).map(|row| Row::new(row, symbols, 0)).collect();
            let expected = encode_by_tiles(&portable::Portable, &source, &weights);
            let case = format!("{width} + {parity} rows of {symbols}, extreme: {is_extreme}");
            assert!(encode_by_tiles(best(), &source, &weights) == expected, "{case}");
            assert!(encode(&source, &weights) == expected, "{case}");
            #[cfg(target_arch = "x86_64")]
            for encode in usual::Usual::find(&source, &weights).iter().flat_map(|u| u.encoders) {
                assert!(encode(&source).is_none_or(|encoded| encoded == expected), "{case}");
            }
        }
    }
}

#[test]
#[cfg(target_arch = "x86_64")]
fn the_quick_parity_check_sees_a_change_to_any_byte() {
    let (mut rng, symbols) = (fastrand::Rng::with_seed(5), 136);
    for (width, count) in [(2, 1), (3, 1), (4, 1), (3, 2), (4, 2), (5, 2), (4, 3), (5, 3)] {
        let weights: Vec<&[u64]> = parity_table(count).iter().map(|row| &row[..width]).collect();
        let mut rows = vec![vec![0; row_len(symbols, 0)]; width];
        rows.iter_mut().for_each(|row| rng.fill(row));
        let source: Vec<Row<'_>> = rows.iter().map(|row| Row::new(row, symbols, 0)).collect();
        let parity = encode_by_tiles(&portable::Portable, &source, &weights).parity;
        rows.extend(parity.into_iter().map(Vec::from));
        let check = |rows: &[Vec<u8>]| {
            let bits =
                |index: usize| index.checked_sub(width).map_or(0, |t| carry_bits(weights[t]));
            let rows: Vec<Row<'_>> =
                (0..rows.len()).map(|index| Row::new(&rows[index], symbols, bits(index))).collect();
            has_parity(&rows[..width], &weights, &rows[width..])
        };
        let is_quick = is_x86_feature_detected!("avx2");
        assert_eq!(check(&rows), is_quick.then_some(true));
        for row in 0..rows.len() {
            for at in 0..rows[row].len() {
                let flip = 1 << rng.u8(..8);
                rows[row][at] ^= flip;
                assert_eq!(check(&rows), is_quick.then_some(false), "row {row}, byte {at}");
                rows[row][at] ^= flip;
            }
        }
    }
}
