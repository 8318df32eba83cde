//! The cipher and the fingerprint of a transfer's blocks.

use aes::Aes256;
use bytes::Bytes;
use ctr::Ctr128BE;
use ctr::cipher::{KeyIvInit, StreamCipher};

use super::Secret;
use super::frame::Kind;
use super::handshake::Mode;
use crate::code::{self, Code, Decoded, Fingerprint, Packet, Params, Refusal};

/// A block that is ready to send.
pub(crate) struct Sealed {
    pub number: u64,
    pub kind: Kind,
    /// Kept for repairs, which must not encrypt anything again.
    pub ciphertext: Bytes,
    pub packets: Vec<Packet>,
}

/// Each kind of block has its own keys, so that one cannot pass for the other.
pub(crate) struct BlockKeys {
    data: KindKeys,
    metadata: KindKeys,
}

struct KindKeys {
    cipher: Option<Secret>,
    fingerprint: Option<Secret>,
}

impl KindKeys {
    /// AES-256 in counter mode keeps every byte in its place, and so every erasure.
    fn apply_cipher(&self, number: u64, block: &mut [u8]) {
        if let Some(key) = &self.cipher {
            let start = (u128::from(number) << 64).to_be_bytes();
            // The low half never wraps. The crate's 64-bit counter gives the same bytes, more slowly.
            Ctr128BE::<Aes256>::new(key.expose().into(), &start.into()).apply_keystream(block);
        }
    }

    fn fingerprint(&self, number: u64) -> Option<Fingerprint> {
        self.fingerprint.as_ref().map(|key| Fingerprint::keyed(key.expose(), number))
    }
}

impl BlockKeys {
    pub fn new(root: &Secret, mode: Mode) -> Self {
        let data = KindKeys {
            cipher: (mode == Mode::Default).then(|| root.derive("vpec 1 data cipher")),
            fingerprint: (mode != Mode::Pure).then(|| root.derive("vpec 1 data fingerprint")),
        };
        let metadata = KindKeys {
            cipher: Some(root.derive("vpec 1 metadata cipher")),
            fingerprint: Some(root.derive("vpec 1 metadata fingerprint")),
        };
        Self { data, metadata }
    }

    fn of(&self, kind: Kind) -> &KindKeys {
        match kind {
            Kind::Data => &self.data,
            Kind::Metadata => &self.metadata,
        }
    }

    /// Encrypts and codes a block. Each `number` must be sealed only once.
    pub fn seal(&self, code: Code, number: u64, kind: Kind, mut block: Vec<u8>) -> Sealed {
        let keys = self.of(kind);
        keys.apply_cipher(number, &mut block);
        let code = if kind == Kind::Data { code } else { Code::correcting(code.params()) };
        let ciphertext = Bytes::from(block);
        let packets = code.encode_shared(&ciphertext, keys.fingerprint(number));
        Sealed { number, kind, ciphertext, packets }
    }

    /// The packets of a repair.
    pub fn reseal(&self, params: Params, block: &Sealed) -> Vec<Packet> {
        let fingerprint = self.of(block.kind).fingerprint(block.number);
        Code::correcting(params).encode_shared(&block.ciphertext, fingerprint)
    }

    /// Decodes and decrypts a block.
    pub fn open(
        &self,
        params: Params,
        number: u64,
        kind: Kind,
        packets: &[Option<Bytes>],
    ) -> Result<Decoded, Refusal> {
        let keys = self.of(kind);
        let mut decoded = code::decode(params, packets, keys.fingerprint(number))?;
        if kind == Kind::Metadata && !decoded.erased.is_empty() {
            return Err(Refusal::NoCandidate);
        }
        keys.apply_cipher(number, &mut decoded.block);
        decoded.erased.iter().for_each(|range| decoded.block[range.clone()].fill(0));
        Ok(decoded)
    }
}
