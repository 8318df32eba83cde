//! Holds `encode` and `decode` to `proto/shares.md`, and to its golden files.

use std::fs;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Stdio;

use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher};
use vpec::code::{Code, Fingerprint, Params, Ratio};

use crate::common::Process;
use crate::golden_source;
use crate::set::{LABEL_LEN, PART_LEN, SUMMARY_LEN, Set, with_hints};

/// A second encoder, which follows the specification.
pub struct Spec {
    version: u8,
    code: Code,
    pure: bool,
    block_len: usize,
    id: [u8; 32],
    /// In version 3, T + 1 points of the polynomials.
    points: Vec<(u8, [u8; 32])>,
    mode: u32,
    modified: (i64, u32),
}

fn times(a: u8, b: u8) -> u8 {
    let product =
        (0..8).filter(|bit| b >> bit & 1 == 1).fold(0, |sum, bit| sum ^ u16::from(a) << bit);
    (8..15).rev().fold(
        product,
        |rest, bit| if rest >> bit & 1 == 1 { rest ^ 0x11b << (bit - 8) } else { rest },
    ) as u8
}

/// Neville's scheme, where vpec uses Lagrange's.
fn value_at(points: &[(u8, [u8; 32])], x: u8) -> [u8; 32] {
    let [(first, _), .., (last, _)] = points else { return points[0].1 };
    let (low, high) = (value_at(&points[..points.len() - 1], x), value_at(&points[1..], x));
    let inverse = (1..=255).find(|it| times(*it, first ^ last) == 1).unwrap();
    std::array::from_fn(|at| times(inverse, times(x ^ last, low[at]) ^ times(x ^ first, high[at])))
}

impl Spec {
    /// Shares of version 2, which leaves a source as it is and has a fingerprint.
    pub fn plain_shares(source: &[u8]) -> Vec<Vec<u8>> {
        let spec = Self::golden(3, 1, (2, 3), false);
        Self { version: 2, block_len: spec.code.block_len(), ..spec }.shares(source)
    }

    fn secret(self, points: Vec<(u8, [u8; 32])>) -> Self {
        let values: Vec<u8> = (0..points.len() as u8).flat_map(|x| value_at(&points, x)).collect();
        Self { version: 3, id: blake3::derive_key("vpec shares 3 id", &values), points, ..self }
    }

    fn encrypted(&self, stream: u64, bytes: &[u8]) -> Vec<u8> {
        let mut bytes = bytes.to_vec();
        if self.version == 3 {
            let nonce = [&stream.to_le_bytes()[..], &[0; 4]].concat();
            ChaCha20::new_from_slices(&value_at(&self.points, 0), &nonce)
                .unwrap()
                .apply_keystream(&mut bytes);
        }
        bytes
    }

    fn golden(paths: usize, tolerate: usize, bearable: (u32, u32), pure: bool) -> Self {
        let params = Params::new(paths, tolerate).unwrap();
        let code = Code::cheapest(params, Ratio::new(bearable.0, bearable.1).unwrap());
        let id = std::array::from_fn(|i| i as u8);
        Self {
            version: 1,
            code,
            pure,
            block_len: 3360,
            id,
            points: Vec::new(),
            mode: 0o644,
            modified: (1_000_000_000, 0),
        }
    }

    /// The layout is the start of any packet.
    fn layout(&self, len: usize) -> Vec<u8> {
        let mut packet = self.code.encode(vec![0; len], None).unwrap()[0].to_vec();
        packet.truncate(1 + 5 * usize::from(packet[0]));
        packet.resize(16, 0);
        packet
    }

    fn summary(&self, len: u64, hash: blake3::Hash) -> Vec<u8> {
        let params = self.code.params();
        let (seconds, nanoseconds) = self.modified;
        let facts = [
            &hash.as_bytes()[..],
            &self.mode.to_le_bytes(),
            &seconds.to_le_bytes(),
            &nanoseconds.to_le_bytes(),
        ];
        let fields = [
            &b"vpecshr\n"[..],
            &[self.version, 0, params.paths() as u8, params.tolerate() as u8, self.pure.into()],
            &self.id,
            &len.to_le_bytes(),
            &self.encrypted(u64::MAX, &facts.concat()),
            &self.layout(self.block_len),
            &self.layout((len % self.block_len as u64) as usize),
        ]
        .concat();
        [&fields[..], blake3::hash(&fields).as_bytes()].concat()
    }

    fn shares(&self, source: &[u8]) -> Vec<Vec<u8>> {
        let summary = self.summary(source.len() as u64, blake3::hash(source));
        let mut shares = vec![summary.clone(); self.code.params().paths()];
        let empty = (source.is_empty() && self.version == 3).then_some(source);
        for (number, block) in (0u64..).zip(source.chunks(self.block_len).chain(empty)) {
            let fingerprint = (!self.pure).then(|| Fingerprint::keyed(&self.id, number));
            let packets = self.code.encode(self.encrypted(number, block), fingerprint).unwrap();
            for ((path, share), packet) in (0u8..).zip(&mut shares).zip(packets) {
                let part = if self.version == 3 {
                    value_at(&self.points, path + 1).to_vec()
                } else {
                    Vec::new()
                };
                let record =
                    [&self.id[..], &number.to_le_bytes(), &[path], &part, &packet.to_vec()]
                        .concat();
                share.extend(if self.version == 1 { record } else { with_hints(&record) });
            }
        }
        shares.iter_mut().for_each(|share| share.extend(&summary));
        shares
    }
}

#[test]
fn the_golden_shares_decode_and_are_rewritten_byte_for_byte() {
    let points =
        |count| (0..count).map(|x| (x, std::array::from_fn(|at| 32 * x + at as u8))).collect();
    for (name, spec, len) in [
        ("secret", Spec::golden(5, 2, (4, 5), false).secret(points(3)), 7000),
        ("secret-empty", Spec::golden(3, 1, (2, 3), false).secret(points(2)), 0),
        ("polytope", Spec::golden(3, 1, (2, 3), false), 7000),
        ("mixed-pure", Spec::golden(5, 2, (3, 5), true), 6720),
        ("hinted", Spec { version: 2, ..Spec::golden(3, 1, (2, 3), false) }, 7000),
        ("empty", Spec::golden(3, 1, (0, 1), false), 0),
    ] {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("proto/golden/shares").join(name);
        let (paths, tolerate) = (spec.code.params().paths(), spec.code.params().tolerate());
        let read = |share| fs::read(folder.join(format!("share-{share}"))).unwrap();
        let golden: Vec<_> = (1..=paths).map(read).collect();
        let set = Set::empty(paths, tolerate, &golden_source(len));
        assert!(golden == spec.shares(&set.source), "{name}");
        set.write_all(&golden);
        for share in 1..=paths {
            fs::remove_file(set.file(share)).unwrap();
            assert_eq!(set.decode_whole("--repair").named(), [share], "{name}");
            assert!(set.read_all() == golden, "{name}");
        }
    }
}

#[test]
fn encode_writes_what_the_specification_says() {
    for (flags, pure) in [("--max-erasure 1/2", false), ("--max-erasure 50% --pure", true)] {
        let set = Set::new(5, 2, &golden_source(1_000_000), flags);
        let (source, spec) =
            (set.at("source").metadata().unwrap(), Spec::golden(5, 2, (1, 2), pure));
        let spec = Spec {
            version: 2,
            block_len: spec.code.block_len(),
            id: set.read(1)[13..45].try_into().unwrap(),
            mode: source.mode() & 0o777,
            modified: (source.mtime(), source.mtime_nsec() as u32),
            ..spec
        };
        let part = |share: u8| {
            set.read(share.into())[SUMMARY_LEN + LABEL_LEN..][..PART_LEN].try_into().unwrap()
        };
        let spec = if pure { spec } else { spec.secret((3..=5).map(|x| (x, part(x))).collect()) };
        assert!(set.read_all() == spec.shares(&set.source));
    }
}

#[test]
fn a_newer_version_is_refused_unless_the_claim_is_only_damage() {
    let set = Set::new(3, 1, b"a file", "");
    set.edit(1, |bytes| bytes[8] = 4);
    assert_eq!(set.decode_whole("").list("liars"), [1]);
    (2..=3).for_each(|share| set.edit(share, |bytes| bytes[8] = 4));
    set.decode("").assert_fails(1, "version 4, and this vpec reads up to version 3");
}

#[test]
fn a_forged_length_cannot_keep_a_stream_busy() {
    let (spec, set) = (Spec::golden(3, 1, (2, 3), false), Set::empty(3, 1, b""));
    let summary = spec.summary(1 << 62, blake3::hash(b"")).repeat(2);
    set.write_all(&[summary.clone(), summary.clone(), summary]);
    assert_eq!(set.run("decode shares --out /dev/null").code, 3);

    for keeps_reading in [true, false] {
        let mut command = set.command("decode shares --out -");
        let mut decoder = Process::spawn_with(&mut command, |it| _ = it.stdout(Stdio::piped()));
        let mut zeros = decoder.child.stdout.take().unwrap();
        zeros.read_exact(&mut [0]).unwrap();
        let limit = if keeps_reading { u64::MAX } else { 0 };
        std::thread::scope(|scope| {
            scope.spawn(|| std::io::copy(&mut (&mut zeros).take(limit), &mut std::io::sink()));
            decoder.signal("INT").exits(1).says("interrupted");
        });
    }
}

#[test]
fn forged_summaries_cannot_hang_or_crash_the_decoder() {
    let spec = Spec::golden(3, 1, (2, 3), false);
    let set = Set::empty(3, 1, &golden_source(7000));
    let forge = |summary: Vec<u8>| {
        let mut shares = spec.shares(&set.source);
        for share in &mut shares {
            share.truncate(share.len() - SUMMARY_LEN);
            share[..SUMMARY_LEN].copy_from_slice(&summary);
        }
        set.write_all(&shares);
        set.decode("")
    };
    forge(spec.summary(u64::MAX, blake3::hash(b""))).assert_fails(1, "cannot write out");
    forge(spec.summary(7000, blake3::hash(b""))).assert_fails(1, "hash");
    forge(spec.summary(6720, blake3::hash(&set.source))).assert_fails(1, "hash");
    assert_eq!(forge(spec.summary(6999, blake3::hash(&set.source))).code, 3);

    // A set-id mode, no paths, an empty block and an unknown flag, each under a good checksum.
    for (at, bytes) in [(85, &[0xed, 0x09][..]), (10, &[0]), (101, &[0; 16]), (12, &[2])] {
        let mut summary = spec.summary(7000, blake3::hash(&set.source));
        summary[at..at + bytes.len()].copy_from_slice(bytes);
        let checksum = blake3::hash(&summary[..133]);
        summary[133..].copy_from_slice(checksum.as_bytes());
        forge(summary).assert_fails(1, "no readable share");
    }
}
