//! The codes on one core, beside ISA-L and reed-solomon-simd. `bench/run.py kernels` runs it.

// The sources are built in, because the attacks are not part of the library's API.
#[allow(dead_code, unused_imports)]
#[path = "../../../src/chaos/candidates/mod.rs"]
mod candidates;
#[allow(dead_code, unused_imports)]
#[path = "../../../src/code/mod.rs"]
mod code;
mod isal;

use std::hint::black_box;
use std::time::{Duration, Instant};

use bytes::Bytes;
use code::{Code, Fingerprint, Params, PathSet, decode};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

// As in the command.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const RUNS: usize = 15;
const QUORUMS_TRIED: usize = 200;
const RUN_TIME: Duration = Duration::from_millis(60);

/// For each contender, the sorted seconds that one call takes in each of the interleaved runs.
fn race<const COUNT: usize>(mut contenders: [&mut dyn FnMut(); COUNT]) -> [Vec<f64>; COUNT] {
    let mut times = [(); COUNT].map(|()| Vec::new());
    for _ in 0..RUNS {
        for (work, times) in contenders.iter_mut().zip(&mut times) {
            let (start, mut calls) = (Instant::now(), 0.0);
            while start.elapsed() < RUN_TIME {
                work();
                calls += 1.0;
            }
            times.push(start.elapsed().as_secs_f64() / calls);
        }
    }
    times.iter_mut().for_each(|times| times.sort_by(f64::total_cmp));
    times
}

fn speed(len: usize, times: &[f64]) -> String {
    let [high, middle, low] = [0, RUNS / 2, RUNS - 1].map(|at| len as f64 / times[at] / 1e9);
    format!("{middle:.1} GB/s ({low:.1} to {high:.1})")
}

fn compare(work: &str, len: usize, peer: &str, [ours, theirs]: [Vec<f64>; 2]) {
    let ratio = theirs[RUNS / 2] / ours[RUNS / 2];
    println!("| {work} | {} | {peer}: {} | {ratio:.2} |", speed(len, &ours), speed(len, &theirs));
}

fn packets(code: &Code, block: &Bytes, fingerprint: Option<Fingerprint>) -> Vec<Option<Bytes>> {
    code.encode_shared(block, fingerprint)
        .iter()
        .map(|packet| Some(packet.to_vec().into()))
        .collect()
}

fn beside_peers(params: Params) {
    let (code, k, t) = (Code::polytope(params), params.quorum(), params.tolerate());
    let (len, name) = (code.block_len(), format!("({}, {t})", params.paths()));
    let block: Bytes = std::iter::repeat_with(|| fastrand::u8(..)).take(len).collect();
    let shards: Vec<&[u8]> = block.chunks(len / k).collect();

    let mut isal = isal::Encoder::new(&shards, t);
    let times =
        race([&mut || drop(black_box(code.encode_shared(&block, None))), &mut || isal.encode()]);
    isal.check();
    compare(&format!("encode at {name}"), len, "ISA-L", times);

    let mut ours = packets(&code, &block, None);
    ours[..t].fill(None);
    let mut encoder = ReedSolomonEncoder::new(k, t, len / k).unwrap();
    shards.iter().for_each(|shard| encoder.add_original_shard(shard).unwrap());
    let parity: Vec<Vec<u8>> = encoder.encode().unwrap().recovery_iter().map(Vec::from).collect();
    let mut decoder = ReedSolomonDecoder::new(k, t, len / k).unwrap();
    let mut theirs = || {
        (t..k).for_each(|index| decoder.add_original_shard(index, shards[index]).unwrap());
        (0..t).for_each(|index| decoder.add_recovery_shard(index, &parity[index]).unwrap());
        assert_eq!(decoder.decode().unwrap().restored_original(0).unwrap()[..64], shards[0][..64]);
    };
    // With no fingerprint the decoder checks the inner products instead, so this is the dearer
    // case.
    assert!(decode(params, &ours, None).unwrap().block == block);
    let times = race([&mut || drop(black_box(decode(params, &ours, None))), &mut theirs]);
    compare(&format!("decode at {name}, T missing"), len, "reed-solomon-simd", times);
}

/// The packets of the detecting code, of which T come from blocks that differ at the very end.
/// Every set of packets then passes all layers but the last, and each N − T of them give a block.
fn blind_attack(params: Params, fingerprint: Option<Fingerprint>) -> Vec<Option<Bytes>> {
    /// A multiple of the small codes' determinants, so that no candidate is fractional.
    const STEP: u64 = 16 * 27 * 25 * 7 * 11 * 13 * 17 * 19 * 23;
    let code = Code::detecting(params);
    let (len, header) = (code.block_len(), code.layout(code.block_len()).header_len());
    let row = len / params.paths() / params.quorum();
    let block = |shift: &mut dyn FnMut() -> u64| {
        let mut block = vec![0x80; len];
        for end in (0..params.quorum()).map(|back| len - back * row) {
            block[end - 7..end].copy_from_slice(&((1 << 55) + shift()).to_le_bytes()[..7]);
        }
        Bytes::from(block)
    };
    let mut sent = packets(&code, &block(&mut || 0), fingerprint);
    for (path, packet) in sent.iter_mut().flatten().enumerate().take(params.tolerate()) {
        let candidate = code.encode_shared(&block(&mut || STEP * fastrand::u64(1..100)), None);
        *packet = [&packet[..header], &candidate[path].to_vec()[header..]].concat().into();
    }
    sent
}

/// Of some sets of N − T packets, the one that takes longest to solve.
fn slowest_quorum(params: Params, clean: &[Option<Bytes>]) -> Vec<Option<Bytes>> {
    let quorums = (0..QUORUMS_TRIED).map(|_| {
        let mut packets = clean.to_vec();
        let missing = fastrand::choose_multiple(0..params.paths(), params.tolerate());
        missing.into_iter().for_each(|path| packets[path] = None);
        packets
    });
    let time = |packets: &[Option<Bytes>]| {
        let start = Instant::now();
        black_box(decode(params, packets, Some(Fingerprint::plain(0))).unwrap());
        start.elapsed()
    };
    quorums.max_by_key(|packets| time(packets).min(time(packets))).unwrap()
}

/// Whole calls as a transfer makes them, fingerprint included.
fn growth(params: Params) {
    let (code, fingerprint) = (Code::polytope(params), Some(Fingerprint::plain(0)));
    let liars: PathSet = (0..params.tolerate()).collect();
    let block = Bytes::from(candidates::worst_case_source(&code, liars, &mut fastrand::Rng::new()));
    let clean = packets(&code, &block, fingerprint);
    let known = candidates::KnownBlock::new(params, &clean).unwrap();
    let lies = known.lies(candidates::worst_case(&known, liars));
    let attacked: Vec<_> =
        lies.into_iter().zip(&clean).map(|(lie, true_one)| lie.or(true_one.clone())).collect();
    assert!(!decode(params, &attacked, None).unwrap().erased.is_empty());
    let (missing, blind) = (slowest_quorum(params, &clean), blind_attack(params, fingerprint));
    assert!(!decode(params, &blind, None).unwrap().erased.is_empty());

    let decodes = |packets: &[Option<Bytes>]| {
        assert_eq!(decode(params, packets, fingerprint).unwrap().erased, [])
    };
    let [encode, clean, missing, attacked, blind] = race([
        &mut || drop(black_box(code.encode_shared(&block, fingerprint))),
        &mut || decodes(&clean),
        &mut || decodes(&missing),
        &mut || decodes(&attacked),
        &mut || drop(black_box(decode(params, &blind, fingerprint).unwrap())),
    ])
    .map(|times| times[RUNS / 2] * 1e3);
    // A graph has at most 2^T largest cliques of N − T, and each costs one solve and one hash.
    let bound = attacked + missing * f64::from(1 << params.tolerate());
    let (paths, tolerate, kib) = (params.paths(), params.tolerate(), block.len() >> 10);
    println!(
        "| ({paths}, {tolerate}) | {kib} KiB | {encode:.2} | {clean:.2} | {missing:.2} | \
         {attacked:.1} | {bound:.1} | {blind:.1} | {:.0} |",
        bound.max(blind) / clean
    );
}

fn main() {
    let params = |(paths, tolerate)| Params::new(paths, tolerate).unwrap();
    for shape in [(3, 1), (5, 2), (8, 3)] {
        beside_peers(params(shape));
    }
    println!(
        "\n| (N, T) | Block | Encode | Clean | T missing | Worst attack | Bound | Detect only | \
         Most over clean |"
    );
    println!("|---|---|---|---|---|---|---|---|---|");
    for shape in [(3, 1), (5, 2), (7, 3), (8, 3), (12, 5), (15, 2), (16, 7)] {
        growth(params(shape));
    }
}
