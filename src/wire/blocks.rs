//! The cipher and the fingerprint of a transfer's blocks.

use aes::Aes256Enc;
use bytes::Bytes;
use ctr::Ctr128BE;
use ctr::cipher::{KeyIvInit, StreamCipher};

use super::Secret;
use super::frame::{Kind, PacketFrame};
use super::handshake::{Mode, Terms};
use super::piece::{BYTES_AT, Piece, Shape};
use super::plan::{Cut, Plan};
use crate::code::{self, Code, Decoded, Fingerprint, Packet, Params, Refusal};

/// A block that is ready to send.
pub(crate) struct Sealed {
    pub number: u64,
    pub kind: Kind,
    /// Kept for repairs, which must not encrypt anything again.
    pub ciphertext: Bytes,
    pub plan: Plan,
    parts: Parts,
}

enum Parts {
    /// One packet for each path.
    Packets(Vec<Packet>),
    /// The fingerprint of each piece. A piece's bytes are a range of the ciphertext.
    Pieces(Vec<[u8; 32]>),
}

impl Sealed {
    /// Empty for a block of pieces.
    pub fn packets(&self) -> &[Packet] {
        if let Parts::Packets(packets) = &self.parts { packets } else { &[] }
    }

    /// Empty for a block of packets.
    pub fn piece_fingerprints(&self) -> &[[u8; 32]] {
        if let Parts::Pieces(fingerprints) = &self.parts { fingerprints } else { &[] }
    }

    pub fn shape(&self) -> Shape {
        Shape { kind: self.kind, len: self.ciphertext.len() }
    }

    /// The length of the block's first part on `path`.
    pub fn part_len(&self, path: usize) -> usize {
        match &self.parts {
            Parts::Packets(packets) => packets[path].chunks().map(<[u8]>::len).sum(),
            Parts::Pieces(_) => BYTES_AT + self.shape().range(0).len(),
        }
    }
}

/// Each kind of block has its own keys, so that one kind cannot pass for another.
pub(crate) struct BlockKeys {
    data: KindKeys,
    metadata: KindKeys,
    live: KindKeys,
    pieces: Secret,
    serials: Secret,
    terms: Terms,
}

struct KindKeys {
    cipher: Option<Secret>,
    fingerprint: Option<Secret>,
}

impl KindKeys {
    /// AES-256 in counter mode keeps every byte in its place, and so every erasure.
    fn apply_cipher(&self, number: u64, block: &mut [u8]) {
        if let Some(key) = &self.cipher {
            let first_counter = (u128::from(number) << 64).to_be_bytes();
            Ctr128BE::<Aes256Enc>::new(key.expose().into(), &first_counter.into())
                .apply_keystream(block);
        }
    }

    fn fingerprint(&self, number: u64) -> Option<Fingerprint> {
        self.fingerprint.as_ref().map(|key| Fingerprint::keyed(key.expose(), number))
    }
}

impl BlockKeys {
    pub fn new(root: &Secret, terms: &Terms) -> Self {
        let mode = terms.mode;
        let data = KindKeys {
            cipher: (mode == Mode::Default).then(|| root.derive("vpec 1 data cipher")),
            fingerprint: (mode != Mode::Pure).then(|| root.derive("vpec 1 data fingerprint")),
        };
        let metadata = KindKeys {
            cipher: Some(root.derive("vpec 1 metadata cipher")),
            fingerprint: Some(root.derive("vpec 1 metadata fingerprint")),
        };
        let live = KindKeys {
            cipher: Some(root.derive("vpec 1 live cipher")),
            fingerprint: Some(root.derive("vpec 1 live fingerprint")),
        };
        Self {
            data,
            metadata,
            live,
            pieces: root.derive("vpec 1 piece fingerprint"),
            serials: root.derive("vpec 2 live serial"),
            terms: *terms,
        }
    }

    fn of(&self, kind: Kind) -> &KindKeys {
        match kind {
            Kind::Data => &self.data,
            Kind::Metadata => &self.metadata,
            Kind::Live => &self.live,
        }
    }

    pub fn plan(&self, kind: Kind) -> Plan {
        Plan::of(&self.terms, kind)
    }

    /// Encrypts a block, and cuts it as its plan says. Each `number` must be sealed only once.
    pub fn seal(&self, chosen: Code, number: u64, kind: Kind, mut block: Vec<u8>) -> Sealed {
        let (keys, plan) = (self.of(kind), self.plan(kind));
        keys.apply_cipher(number, &mut block);
        let ciphertext = crate::spare_buffers::share(block);
        let parts = match plan.cut {
            Cut::Chosen => {
                Parts::Packets(chosen.encode_shared(&ciphertext, keys.fingerprint(number)))
            }
            Cut::Correcting => {
                Parts::Packets(self.reseal(chosen.params(), number, kind, &ciphertext))
            }
            Cut::Pieces | Cut::Copies => {
                let shape = Shape { kind, len: ciphertext.len() };
                let fingerprint = |index| {
                    self.of_piece(number, shape, index, &ciphertext[shape.range(index)]).into()
                };
                Parts::Pieces((0..shape.pieces()).map(fingerprint).collect())
            }
        };
        Sealed { number, kind, ciphertext, plan, parts }
    }

    /// The frame of the block's piece `index` or, if the block is coded, of its packet for `path`.
    pub fn frame(
        &self,
        block: &Sealed,
        path: usize,
        index: usize,
        round: u8,
        serial: u64,
    ) -> PacketFrame {
        let (shape, kind) = (block.shape(), block.kind);
        let chunks = match &block.parts {
            Parts::Packets(packets) => packets[path].chunks.clone(),
            Parts::Pieces(fingerprints) => {
                let fingerprint =
                    self.as_sent(kind, fingerprints[index].into(), path, serial).into();
                let bytes = block.ciphertext.slice(shape.range(index));
                Piece { shape, index, fingerprint, bytes }.encode()
            }
        };
        PacketFrame { block: block.number, kind, round, serial, chunks }
    }

    /// The fingerprint that `piece` should have in `frame`, on `path`.
    pub fn true_fingerprint(
        &self,
        path: usize,
        frame: &PacketFrame,
        piece: &Piece,
    ) -> blake3::Hash {
        let own = self.of_piece(frame.block, piece.shape, piece.index, &piece.bytes);
        self.as_sent(frame.kind, own, path, frame.serial)
    }

    /// A live piece's fingerprint covers its path and serial number, or a path could have pieces reported that it has dropped.
    fn as_sent(
        &self,
        kind: Kind,
        fingerprint: blake3::Hash,
        path: usize,
        serial: u64,
    ) -> blake3::Hash {
        if kind != Kind::Live {
            return fingerprint;
        }
        let mut hasher = blake3::Hasher::new_keyed(self.serials.expose());
        hasher
            .update(fingerprint.as_bytes())
            .update(&serial.to_le_bytes())
            .update(&[path as u8])
            .finalize()
    }

    fn of_piece(&self, number: u64, shape: Shape, index: usize, bytes: &[u8]) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new_keyed(self.pieces.expose());
        hasher.update(bytes).update(&number.to_le_bytes()).update(&shape.number().to_le_bytes());
        hasher.update(&[index as u8]).finalize()
    }

    /// The packets of the correcting code, in which every repair goes.
    pub fn reseal(
        &self,
        params: Params,
        number: u64,
        kind: Kind,
        ciphertext: &Bytes,
    ) -> Vec<Packet> {
        Code::correcting(params).encode_shared(ciphertext, self.of(kind).fingerprint(number))
    }

    /// Decodes a block's ciphertext. With `is_broken`, every candidate passes the check of its fingerprint.
    pub fn decode(
        &self,
        params: Params,
        number: u64,
        kind: Kind,
        packets: &[Option<Bytes>],
        is_broken: bool,
    ) -> Result<Decoded, Refusal> {
        let decoded = match self.of(kind).fingerprint(number) {
            Some(_) if is_broken => code::decode_with_broken_fingerprint(params, packets)?,
            fingerprint => code::decode(params, packets, fingerprint)?,
        };
        match kind != Kind::Data && !decoded.erased.is_empty() {
            true => Err(Refusal::NoCandidate),
            false => Ok(decoded),
        }
    }

    /// The contents of a block that came in one piece.
    pub fn decrypt_whole(&self, number: u64, kind: Kind, ciphertext: &[u8]) -> Vec<u8> {
        let mut block = ciphertext.to_vec();
        self.of(kind).apply_cipher(number, &mut block);
        block
    }

    pub fn decrypt(&self, number: u64, kind: Kind, decoded: &mut Decoded) {
        self.of(kind).apply_cipher(number, &mut decoded.block);
        decoded.erased.iter().for_each(|range| decoded.block[range.clone()].fill(0));
    }
}
