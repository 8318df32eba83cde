use num_bigint::BigUint;

use super::*;
use crate::code::SYMBOL_MASK;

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
fn the_short_cut_matches_the_portable_steps() {
    let (mut rng, plain, symbols) =
        (fastrand::Rng::with_seed(4), portable::Portable, 2 * TILE + 64);
    for (width, extreme) in (2..=5).flat_map(|width| [(width, false), (width, true)]) {
        let tiles: Vec<Tile> = (0..width).map(|_| tile(&mut rng, SYMBOL_MASK, extreme)).collect();
        let mut bytes = vec![vec![0; row_len(symbols, 0)]; width];
        for (tile, bytes) in tiles.iter().zip(&mut bytes) {
            plain.pack(&tile.0, RowMut::new(bytes, symbols, 0).skip(TILE));
        }
        let source: Vec<Row<'_>> = bytes.iter().map(|bytes| Row::new(bytes, symbols, 0)).collect();
        for (weights, bits) in [([1; 5], 3), ([42, 1, 7, 30, 48], 7)] {
            let [mut expected, mut got] = [(); 2].map(|()| vec![0; row_len(symbols, bits)]);
            let mut lanes = Tile::ZERO;
            plain.combine(&weights, &tiles, &mut lanes.0);
            plain.pack(&lanes.0, RowMut::new(&mut expected, symbols, bits).skip(TILE));
            let pairs = (0..width).flat_map(|i| (i..width).map(move |j| (i, j)));
            let exact: Vec<u128> =
                pairs.map(|(i, j)| plain.dot(&tiles[i].0, &tiles[j].0)).collect();

            let parity =
                &mut [Parity { weights: &weights, row: RowMut::new(&mut got, symbols, bits) }];
            let mut products = vec![0; exact.len()];
            assert!(
                !best().encode_tile(&source, parity, 2 * TILE, &mut products),
                "not a whole tile"
            );
            if best().encode_tile(&source, parity, TILE, &mut products) {
                assert_eq!((got, products), (expected, exact), "width {width}");
            }
        }
    }
}
