//! What the client derives from its secret, and what nodes know in its place.
//!
//! Nodes hold only the public half of the signing key. With it they can tell a record or a stripe's
//! summary that the client made from one that a helper made up.

use std::fmt;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use super::attributes::Digest;
use super::code::{Code, Shape};
use super::record::{Name, ObjectId, Version};
use crate::wire::{Secret, serialize};

pub(super) const SIGNATURE_LEN: usize = 64;
pub(super) const TAG_LEN: usize = 16;

/// The part of an object that is its name. Stripes count up from zero.
pub(super) const NAME_PART: u64 = u64::MAX;

/// The part of an object that is its attributes, in a record on nodes.
pub(super) const ATTRIBUTES_PART: u64 = u64::MAX - 1;

/// The outermost folders of a name, up to this many, can each be listed without the rest of the store.
pub(super) const MAX_DEPTH: usize = 8;

/// Names the store in every request, signature and folder.
pub(super) type StoreId = [u8; 16];

/// The public key that checks the client's signatures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SigningKey(pub(super) [u8; 32]);

/// What is signed. The kind comes first in the message, so one kind cannot pass for another.
#[derive(Clone, Copy)]
pub(super) enum Signed {
    Record = 0,
    Stripe = 1,
    Label = 2,
    Fence = 3,
    Checkpoint = 4,
}

/// What every party knows about a store. It never changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Store {
    pub code: Code,
    pub signing_key: SigningKey,
    pub(super) id: StoreId,
}

impl Store {
    pub fn new(code: Code, signing_key: SigningKey) -> Self {
        let (shape, counts) = (code.shape(), code.shape().counts());
        let sizes = [counts.nodes, counts.read, counts.helpers, counts.tolerate];
        let sizes = sizes.into_iter().chain([shape.alpha(), shape.beta()]).map(|size| size as u8);
        let weights = code.parity().flatten().map(|&weight| weight as u8);
        let described: Vec<u8> = signing_key.0.into_iter().chain(sizes).chain(weights).collect();
        let id = blake3::derive_key("vpec store 1 id", &described).as_chunks().0[0];
        Self { code, signing_key, id }
    }

    pub fn shape(&self) -> Shape {
        self.code.shape()
    }

    pub(super) fn verify(&self, kind: Signed, body: &[u8], signature: &[u8]) -> bool {
        self.signing_key.verify(&message(&self.id, kind, body), signature)
    }

    /// The body in `bytes`, if `Keys::signed` made them for this store and `kind`.
    pub(super) fn open<T: DeserializeOwned>(&self, kind: Signed, bytes: &[u8]) -> Option<T> {
        let (body, signature) = bytes.split_last_chunk::<SIGNATURE_LEN>()?;
        self.verify(kind, body, signature).then(|| postcard::from_bytes(body).ok())?
    }
}

impl SigningKey {
    fn verify(self, message: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ED25519, self.0).verify(message, signature).is_ok()
    }

    /// Checks the signature of `record`, for a store of which only the id is known.
    pub(super) fn has_signed_record(self, store: &[u8], record: &[u8]) -> bool {
        let parts = record.split_last_chunk::<SIGNATURE_LEN>();
        parts.is_some_and(|(body, signature)| {
            self.verify(&message(store, Signed::Record, body), signature)
        })
    }
}

fn message(store: &[u8], kind: Signed, body: &[u8]) -> Vec<u8> {
    [&[kind as u8], store, body].concat()
}

/// The client's keys.
pub(crate) struct Keys {
    signing: Ed25519KeyPair,
    naming: Secret,
    sealing: Secret,
    tagging: Secret,
    digesting: Secret,
}

impl Keys {
    pub fn new(secret: &Secret) -> Self {
        let seed = secret.derive("vpec store 1 signing");
        Self {
            signing: Ed25519KeyPair::from_seed_unchecked(seed.expose())
                .expect("any 32 bytes are a seed"),
            naming: secret.derive("vpec store 1 naming"),
            sealing: secret.derive("vpec store 1 sealing"),
            tagging: secret.derive("vpec store 1 tagging"),
            digesting: secret.derive("vpec store 2 digesting"),
        }
    }

    pub fn signing_key(&self) -> SigningKey {
        SigningKey(self.signing.public_key().as_ref().as_chunks().0[0])
    }

    pub(super) fn sign(&self, store: &Store, kind: Signed, body: &[u8]) -> [u8; SIGNATURE_LEN] {
        self.signing.sign(&message(&store.id, kind, body)).as_ref().as_chunks().0[0]
    }

    /// `body` in postcard, and then its signature.
    pub(super) fn signed(&self, store: &Store, kind: Signed, body: &impl Serialize) -> Vec<u8> {
        let mut bytes = serialize(body);
        bytes.extend(self.sign(store, kind, &bytes));
        bytes
    }

    pub(super) fn id(&self, name: &Name) -> ObjectId {
        blake3::keyed_hash(self.naming.expose(), name.as_bytes()).into()
    }

    /// What stands for `text`, or vouches for it, in a back end's keys.
    pub(super) fn tag(&self, text: &[u8]) -> [u8; 10] {
        blake3::keyed_hash(self.tagging.expose(), text).as_bytes().as_chunks().0[0]
    }

    /// The digest is keyed, so that no one can prepare two files that a `put` takes for the same.
    pub(super) fn digester(&self) -> Digester {
        Digester(blake3::Hasher::new_keyed(self.digesting.expose()))
    }

    /// The tag of each folder that a name, or the start of one, lies in. The outermost comes first.
    pub(super) fn folder_tags(&self, name: &[u8]) -> impl Iterator<Item = [u8; 10]> {
        let ends = (0..name.len()).filter(|&at| name[at] == b'/').take(MAX_DEPTH);
        ends.map(|end| self.tag(&[b"/", &name[..end]].concat()))
    }

    /// The cipher of one `put`. Its salt makes the key new, so nonces can simply count.
    pub(super) fn cipher(&self, id: ObjectId, put: Version) -> Cipher {
        let key = blake3::keyed_hash(self.sealing.expose(), &[&id[..], &put.salt].concat());
        let key = UnboundKey::new(&AES_256_GCM, key.as_bytes()).expect("the key has 32 bytes");
        Cipher { key: LessSafeKey::new(key), bound: [&id[..], &put.to_bytes()].concat() }
    }
}

pub(super) struct Digester(pub blake3::Hasher);

impl Digester {
    pub fn digest(&self) -> Digest {
        self.0.finalize().as_bytes().as_chunks().0[0]
    }
}

/// Seals the parts of one version of one object, so that none can stand in for another.
pub(super) struct Cipher {
    key: LessSafeKey,
    bound: Vec<u8>,
}

impl Cipher {
    /// Encrypts `bytes` and appends the tag.
    pub fn seal(&self, part: u64, bytes: &mut Vec<u8>) {
        let sealed = self.key.seal_in_place_append_tag(nonce(part), Aad::from(&self.bound), bytes);
        sealed.expect("a stripe is far below the cipher's limit");
    }

    pub fn open(&self, part: u64, mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let len =
            self.key.open_in_place(nonce(part), Aad::from(&self.bound), &mut bytes).ok()?.len();
        bytes.truncate(len);
        Some(bytes)
    }
}

fn nonce(part: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&part.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl fmt::Display for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl<'de> Deserialize<'de> for SigningKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let key = hex::FromHex::from_hex(String::deserialize(deserializer)?.trim());
        key.map(Self)
            .map_err(|_| serde::de::Error::custom("a signing key is 64 hexadecimal digits"))
    }
}
