use std::fmt;

pub(crate) const FINGERPRINT_BYTES: usize = 32;

/// How a block is hashed: BLAKE3 over its bytes, its number and its length.
///
/// The decoder uses the hash only to drop candidates, so breaking it gains an attacker no wrong byte.
#[derive(Clone, Copy)]
pub struct Fingerprint {
    key: Option<[u8; 32]>,
    number: u64,
}

impl Fingerprint {
    /// A hash that anyone can compute, for block `number`.
    pub fn plain(number: u64) -> Self {
        Self { key: None, number }
    }

    /// A hash that only holders of `key` can compute, for block `number`.
    pub fn keyed(key: &[u8; 32], number: u64) -> Self {
        Self { key: Some(*key), number }
    }

    pub(crate) fn of(&self, block: &[u8]) -> blake3::Hash {
        let mut hasher =
            self.key.as_ref().map_or_else(blake3::Hasher::new, blake3::Hasher::new_keyed);
        // The block goes first because BLAKE3 is fastest on input that starts at a chunk boundary.
        hasher.update(block);
        hasher.update(&self.number.to_le_bytes());
        hasher.update(&(block.len() as u64).to_le_bytes());
        hasher.finalize()
    }
}

impl fmt::Debug for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fingerprint").field("number", &self.number).finish_non_exhaustive()
    }
}
