//! Holds the library to `proto/block.md`: to its golden vectors, and to a second encoder.

use num_bigint::BigUint;
use serde_json::{Value, from_value};
use vpec::code::{Code, Fingerprint, MAX_PATHS, Params, Ratio, decode};

use crate::golden_source;

const SPEC: &str = include_str!("../../proto/block.md");
const VECTORS: &str = concat!(
    include_str!("../../proto/golden/block.jsonl"),
    include_str!("../../proto/golden/block-tables.jsonl")
);

fn code_of(params: Params, tag: u8) -> Code {
    match tag {
        0 => Code::polytope(params),
        1 => Code::detecting(params),
        2 => Code::correcting(params),
        _ => Code::cyclic_window(params, usize::from(tag - 16)).unwrap(),
    }
}

fn packets_of(code: Code, source: &[u8], fingerprint: Option<Fingerprint>) -> Vec<Vec<u8>> {
    code.encode(source.to_vec(), fingerprint).unwrap().iter().map(|p| p.to_vec()).collect()
}

fn segments_of(packet: &[u8]) -> Vec<(u8, usize)> {
    let fields = packet[1..].as_chunks::<5>().0.iter().take(packet[0].into());
    fields.map(|&[tag, len @ ..]| (tag, u32::from_le_bytes(len) as usize)).collect()
}

#[test]
fn the_golden_vectors_encode_and_decode() {
    assert_eq!(VECTORS.lines().count(), 17 + 14);
    for line in VECTORS.lines() {
        let vector: Value = serde_json::from_str(line).unwrap();
        let number = |field: &str| vector[field].as_u64().unwrap();
        let params = Params::new(number("paths") as usize, number("tolerate") as usize).unwrap();
        let [first, second]: [u8; 2] = from_value(vector["tags"].clone()).unwrap();
        let [part, whole]: [u32; 2] = from_value(vector["share"].clone()).unwrap();
        let share = Ratio::new(part, whole).unwrap();
        let code = code_of(params, first).time_share(code_of(params, second), share).unwrap();
        let fingerprint = match vector["fingerprint"].as_str().unwrap() {
            "none" => None,
            "plain" => Some(Fingerprint::plain(number("number"))),
            _ => Some(Fingerprint::keyed(&std::array::from_fn(|i| i as u8), number("number"))),
        };
        let source = golden_source(number("length") as usize);
        let context = format!("{params:?}, {code}, {} bytes", source.len());

        let packets = packets_of(code, &source, fingerprint);
        let hashes: Vec<_> = packets.iter().map(|p| blake3::hash(p).to_string()).collect();
        assert_eq!(vector["hashes"], Value::from(hashes), "{context}");
        assert_eq!(vector["segments"], serde_json::json!(segments_of(&packets[0])), "{context}");
        if let Some(written) = vector.get("packets") {
            assert_eq!(*written, Value::from_iter(packets.iter().map(hex::encode)), "{context}");
        }
        let mut received: Vec<_> = packets.into_iter().map(Some).collect();
        received[..params.tolerate()].fill(None);
        assert!(decode(params, &received, fingerprint).unwrap().block == source, "{context}");
    }
}

#[test]
fn an_encoder_that_follows_the_spec_agrees_at_every_n_and_t() {
    let sizes = (1..=MAX_PATHS).flat_map(|n| (0..n).filter_map(move |t| Params::new(n, t).ok()));
    for params in sizes {
        let mixed = Code::cheapest(params, Ratio::new(1, 2).unwrap());
        let codes = [(Code::polytope(params), 40_001), (mixed, 20_001)];
        // These two never give way to a smaller code, so every parity table is used in full.
        let plain = [(Code::detecting(params), 40_001), (Code::correcting(params), 1_001)];
        for (code, len) in codes.into_iter().chain(plain) {
            let source = golden_source(len);
            let packets = packets_of(code, &source, Some(Fingerprint::plain(9)));
            let segments = segments_of(&packets[0]);
            assert!(code != Code::detecting(params) || segments[0].0 == 1, "{params:?}");
            assert!(packets == encode_by_spec(params, &segments, &source), "{params:?}, {code}");
        }
    }
}

fn encode_by_spec(params: Params, segments: &[(u8, usize)], mut source: &[u8]) -> Vec<Vec<u8>> {
    let (n, t) = (params.paths(), params.tolerate());
    let mut header = vec![segments.len() as u8];
    for &(tag, len) in segments {
        header.push(tag);
        header.extend((len as u32).to_le_bytes());
    }
    let hashed = [source, &9u64.to_le_bytes(), &(source.len() as u64).to_le_bytes()].concat();
    header.extend(blake3::hash(&hashed).as_bytes());

    let mut bodies = vec![Vec::new(); n];
    for &(tag, len) in segments {
        let mut bytes = source.split_off(..len).unwrap().to_vec();
        if tag > 16 {
            for (path, body) in bodies.iter_mut().enumerate() {
                let parts = bytes.chunks(len / n).cycle().skip(path);
                body.extend(parts.take(n - usize::from(tag - 16)).flatten());
            }
            continue;
        }
        let (width, layers) = if tag == 2 { (n - 2 * t, 1) } else { (n - t, n) };
        bytes.resize(len.next_multiple_of(7 * width * layers), 0);
        let symbol = |bytes: &[u8]| bytes.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte));
        let symbols: Vec<u64> = bytes.chunks(7).map(symbol).collect();
        let rows: Vec<&[u64]> = symbols.chunks(symbols.len() / width / layers).collect();
        for (layer, rows) in rows.chunks(width).enumerate() {
            if tag != 1 && t > 0 {
                write_products(rows, &mut header);
            }
            for (path, body) in bodies.iter_mut().enumerate() {
                write_row(&weights(n, width, (path + n - layer) % n), rows, body);
            }
        }
    }
    bodies.iter().map(|body| [&header[..], body].concat()).collect()
}

fn weights(paths: usize, width: usize, row: usize) -> Vec<u64> {
    if row < width {
        return (0..width).map(|column| u64::from(column == row)).collect();
    }
    let start = format!("| {} | `", paths - width);
    let table = SPEC.lines().find_map(|line| line.strip_prefix(&start)?.strip_suffix("` |"));
    let numbers = table.unwrap().split(" / ").nth(row - width).unwrap().split(' ');
    numbers.take(width).map(|number| number.parse().unwrap()).collect()
}

fn write_products(rows: &[&[u64]], header: &mut Vec<u8>) {
    for (i, left) in rows.iter().enumerate() {
        for right in &rows[i..] {
            let terms = left.iter().zip(*right).map(|(&a, &b)| u128::from(a) * u128::from(b));
            let mut bytes = terms.sum::<BigUint>().to_bytes_le();
            bytes.resize(17, 0);
            header.extend(bytes);
        }
    }
}

fn write_row(weights: &[u64], rows: &[&[u64]], body: &mut Vec<u8>) {
    let coded: Vec<u64> = (0..rows[0].len())
        .map(|at| weights.iter().zip(rows).map(|(weight, row)| weight * row[at]).sum())
        .collect();
    let bits = (0..8).find(|bits| 1 << bits >= weights.iter().sum::<u64>()).unwrap();
    coded.iter().for_each(|symbol| body.extend(&symbol.to_le_bytes()[..7]));
    for group in coded.chunks(8) {
        let carries: u64 = group.iter().enumerate().map(|(i, y)| y >> 56 << (bits * i)).sum();
        body.extend(&carries.to_le_bytes()[..bits]);
    }
}
