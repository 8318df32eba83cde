//! A checksum for each KiB of a share, by which scattered rot is found, and often undone.
//!
//! These hints come from the share itself, so they prove nothing: what they mend is still decoded and checked.

use std::ops::Range;

use crc32fast::Hasher;

const CHUNK: usize = 1024;
const HINT: usize = 4;
/// The polynomial of CRC-32, with its bits reversed.
const POLYNOMIAL: u32 = 0xedb8_8320;

/// The bytes of the hints for a label and a packet of `len` bytes together.
pub(super) fn hints_len(len: usize) -> usize {
    len.div_ceil(CHUNK) * HINT
}

/// The label goes first in every sum, so that a hint fits only its own block.
fn sum(label: &[u8], chunk: &[u8]) -> u32 {
    let mut hasher = Hasher::new();
    hasher.update(label);
    hasher.update(chunk);
    hasher.finalize()
}

/// The hints for `record`, which is a label and its packet.
pub(super) fn hints(label: &[u8], record: &[u8]) -> Vec<u8> {
    record.chunks(CHUNK).flat_map(|chunk| sum(label, chunk).to_le_bytes()).collect()
}

#[derive(Default)]
pub(super) struct Findings {
    /// Whether any chunk differed from its hint.
    pub was_damaged: bool,
    /// Whether any chunk matched its hint, which shows that this is the right block.
    pub is_recognised: bool,
    /// The chunks that still differ from their hints after mending.
    pub doubtful: Vec<Range<usize>>,
}

/// Undoes the damage in each chunk that has only one wrong byte.
pub(super) fn mend(label: &[u8], record: &mut [u8], hints: &[u8]) -> Findings {
    let mut findings = Findings::default();
    let chunks = (0..).step_by(CHUNK).zip(record.chunks_mut(CHUNK));
    for ((start, chunk), hint) in chunks.zip(hints.as_chunks::<HINT>().0) {
        let difference = sum(label, chunk) ^ u32::from_le_bytes(*hint);
        findings.was_damaged |= difference != 0;
        findings.is_recognised |= difference == 0;
        // If only one byte of the sum differs, the hint is damaged and not the chunk.
        if difference.to_le_bytes().iter().filter(|&&byte| byte != 0).count() > 1 {
            match one_wrong_byte(difference, chunk.len()) {
                Some((at, bits)) => chunk[at] ^= bits,
                None => findings.doubtful.push(start..start + chunk.len()),
            }
        }
    }
    findings
}

/// The offset and the flipped bits of a single wrong byte that explains `difference`. Such a byte
/// enters the CRC as itself, and the CRC then takes one step for each bit from there to the chunk's
/// end. So stepping the difference back finds the byte.
fn one_wrong_byte(mut difference: u32, len: usize) -> Option<(usize, u8)> {
    let step_back =
        |sum: u32, _| if sum >> 31 == 1 { (sum ^ POLYNOMIAL) << 1 | 1 } else { sum << 1 };
    (0..len).rev().find_map(|at| {
        difference = (0..8).fold(difference, step_back);
        Some((at, u8::try_from(difference).ok()?))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_wrong_byte_in_each_chunk_is_undone_and_more_are_marked() {
        let mut rng = fastrand::Rng::with_seed(1);
        let sound: Vec<u8> = (0..3000).map(|_| rng.u8(..)).collect();
        let hints = hints(b"label", &sound);
        for at in 0..sound.len() {
            let mut record = sound.clone();
            record[at] ^= rng.u8(1..);
            let findings = mend(b"label", &mut record, &hints);
            assert!(
                record == sound && findings.was_damaged && findings.doubtful.is_empty(),
                "{at}"
            );
        }
        let mut record = sound.clone();
        record[1500..1510].fill(0);
        assert_eq!(mend(b"label", &mut record, &hints).doubtful, [const { 1024..2048 }]);
        assert!(!mend(b"other", &mut sound.clone(), &hints).is_recognised);
    }
}
