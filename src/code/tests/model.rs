//! Cases from an independent exact model of the code, each with its own parity rows.

use num_bigint::BigUint;
use serde_json::{Value, from_value};

use crate::code::decode::Received;
use crate::code::generator::Generator;
use crate::code::header::Layout;
use crate::code::kernel::{self, RowMut, row_len};
use crate::code::linear::Linear;
use crate::code::scheme::{Scheme, Segment};
use crate::code::*;

struct Case {
    json: Value,
    params: Params,
    layout: Layout,
    source: Vec<u8>,
    header: Vec<u8>,
    packets: Vec<Option<Vec<u8>>>,
}

fn symbol_bytes(symbols: impl IntoIterator<Item = u64>) -> Vec<u8> {
    symbols.into_iter().flat_map(|symbol| symbol.to_le_bytes()[..7].to_vec()).collect()
}

/// The products pass 64 bits, so they are cut out of the text before a JSON parser rounds them.
fn stated_products(line: &str, width: usize) -> Vec<u8> {
    let text = line.split("\"grams\":").nth(1).unwrap().split('"').next().unwrap();
    let numbers = text.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty());
    let upper = numbers.enumerate().filter(|(at, _)| at / width % width <= at % width);
    upper
        .flat_map(|(_, digits)| {
            let mut bytes = digits.parse::<BigUint>().unwrap().to_bytes_le();
            bytes.resize(17, 0);
            bytes
        })
        .collect()
}

fn load(line: &str) -> Case {
    let json: Value = serde_json::from_str(line).unwrap();
    let parity: Vec<Vec<u64>> = from_value(json["parity"].clone()).unwrap();
    let source: Vec<Vec<Vec<u64>>> = from_value(json["source"].clone()).unwrap();
    let received: Vec<Option<Vec<Vec<u64>>>> = from_value(json["received"].clone()).unwrap();
    let (width, symbols) = (parity[0].len(), source[0][0].len());
    let params = Params::new(received.len(), parity.len()).unwrap();
    let generator = Generator::systematic(width, parity);
    let code = Linear { generator, layers: params.paths(), symbols, has_products: true };
    let source = symbol_bytes(source.concat().concat());
    let segments = vec![Segment::Linear(code.clone())];
    let layout = Layout { parts: vec![(Scheme::Polytope, source.len())], segments };

    let mut header = Vec::new();
    layout.write(&mut header);
    header.extend(Fingerprint::plain(0).of(&source).as_bytes());
    header.extend(stated_products(line, width));
    let packet = |path: usize, rows: &[Vec<u64>]| {
        let mut packet = header.clone();
        for (layer, row) in rows.iter().enumerate() {
            let bits = code.generator.carry_bits(code.generator_row(path, layer));
            let mut bytes = vec![0; row_len(symbols, bits)];
            kernel::best().pack(row, RowMut::new(&mut bytes, symbols, bits));
            packet.extend(bytes);
        }
        packet
    };
    let packets = (received.iter().enumerate())
        .map(|(path, rows)| Some(packet(path, rows.as_ref()?)))
        .collect();
    Case { json, params, layout, source, header, packets }
}

fn each_case(check: impl Fn(&Case, &Received<'_>, &str)) {
    let lines = include_str!("../../../tests/data/decoder-cases.jsonl").lines();
    assert_eq!(lines.clone().count(), 52);
    for case in lines.map(load) {
        let packets: Vec<_> = case.packets.iter().map(Option::as_deref).collect();
        let received = Received::under(case.params, case.layout.clone(), &case.header, &packets);
        check(&case, &received, case.json["name"].as_str().unwrap());
    }
}

#[test]
fn inner_products_match_the_model() {
    each_case(|case, _, name| {
        let digest = Fingerprint::plain(0).of(&case.source).into();
        let sent = case.layout.encode(case.params, &case.source.clone().into(), digest);
        assert_eq!(sent[0].chunks[0], case.header, "{name}");
    });
}

#[test]
fn edges_and_certified_packets_match_the_model() {
    each_case(|case, received, name| {
        let graph = received.graph(PathSet::filled(&case.packets));
        let pairs = (0..MAX_PATHS).flat_map(|i| (i..MAX_PATHS).map(move |j| (i, j)));
        let edges: Vec<_> = pairs.filter(|&(i, j)| graph.has_edge(i, j)).collect();
        assert_eq!(serde_json::json!(edges), case.json["edges"], "{name}");
        let certified: Vec<_> = graph.certified().iter().collect();
        assert_eq!(serde_json::json!(certified), case.json["certified"], "{name}");
    });
}

#[test]
fn decoded_symbols_match_the_model() {
    each_case(|case, received, name| {
        let expected: Option<Vec<Vec<Vec<Option<u64>>>>> =
            from_value(case.json["decoded"].clone()).unwrap();
        let Some(expected) = expected.map(|layers| layers.concat().concat()) else {
            return assert_eq!(received.decode(None), Err(Refusal::NoCandidate), "{name}");
        };
        let decoded = received.decode(None).unwrap();
        assert_eq!(decoded.block, symbol_bytes(expected.iter().map(|s| s.unwrap_or(0))), "{name}");
        let erased: Vec<usize> = decoded.erased.into_iter().flatten().collect();
        let holes = (0..case.source.len()).filter(|byte| expected[byte / 7].is_none());
        assert_eq!(erased, holes.collect::<Vec<_>>(), "{name}");
    });
}

#[test]
fn the_fingerprint_leaves_only_the_true_block_and_clears_honest_paths() {
    each_case(|case, received, name| {
        if case.json["decoded"].is_null() {
            return;
        }
        let sent = case.layout.encode(case.params, &case.source.clone().into(), [0; 32]);
        let body = |packet: &[u8]| packet[case.header.len()..].to_vec();
        let differs = |&path: &usize| {
            case.packets[path].as_ref().is_some_and(|p| body(p) != body(&sent[path].to_vec()))
        };
        let false_packets: PathSet = (0..sent.len()).filter(differs).collect();

        let decoded = received.decode(Some(Fingerprint::plain(0))).unwrap();
        assert!(decoded.block == case.source && decoded.erased.is_empty(), "{name}");
        assert_eq!(
            (decoded.liars, decoded.suspects),
            (false_packets, PathSet::default()),
            "{name}"
        );

        let pure = received.decode(None).unwrap();
        assert!(pure.liars.is_subset(false_packets), "{name}");
        assert!(false_packets.is_subset(pure.liars | pure.suspects), "{name}");
        assert_eq!(pure.suspects.is_empty(), pure.erased.is_empty(), "{name}");
    });
}

#[test]
fn a_broken_hash_costs_nothing_that_the_code_alone_gives() {
    each_case(|_, received, name| {
        assert_eq!(received.decode_with(Some(&|_| true)), received.decode(None), "{name}");
    });
}
