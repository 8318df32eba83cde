//! A stripe as one node stores or sends it: a signed header, and then a share.

use std::cmp::Reverse;

use bytes::Bytes;

use super::code::{Finding, Matrix, Share, Sorted, Stripe};
use super::error::StoreError;
use super::keys::{Cipher, Keys, SIGNATURE_LEN, Signed, Store, TAG_LEN};
use super::record::Object;
use super::report::Blame;
use crate::code::PathSet;

/// The signature and the summary, which are the same at every node.
pub(super) fn header_len(store: &Store) -> usize {
    SIGNATURE_LEN + store.code.summary_len()
}

pub(super) fn max_len(store: &Store, symbols: usize) -> usize {
    header_len(store) + Share::max_len(&store.code, symbols)
}

pub(super) fn join(header: &Bytes, share: &Share) -> Vec<Bytes> {
    [header.clone()].into_iter().chain(share.chunks()).collect()
}

/// One stripe of one object.
#[derive(Clone, Copy)]
pub(super) struct StripeOf<'a> {
    pub store: &'a Store,
    pub object: &'a Object,
    pub stripe: u64,
}

impl StripeOf<'_> {
    /// Seals and encodes the object's bytes in this stripe, and returns every node's packet.
    pub fn encode(self, keys: &Keys, mut data: Vec<u8>) -> Vec<Vec<Bytes>> {
        let code = &self.store.code;
        let padded = code.source_len(code.symbols_for(data.len() + TAG_LEN));
        if !self.object.pure {
            self.cipher(keys).seal(self.stripe, &mut data);
        }
        data.resize(padded, 0);
        let (summary, shares) = code.encode(&data.into(), self.object.fingerprint(self.stripe));
        let signature = keys.sign(self.store, Signed::Stripe, &self.signed(&summary));
        let header = Bytes::from([&signature[..], &summary].concat());
        shares.iter().map(|share| join(&header, share)).collect()
    }

    /// The object's bytes in a decoded stripe, if the client sealed them for this place.
    pub fn open(self, keys: &Keys, mut source: Vec<u8>) -> Option<Vec<u8>> {
        let len = self.object.stripe_len(&self.store.code, self.stripe);
        if self.object.pure {
            source.truncate(len);
            return Some(source);
        }
        source.truncate(len + TAG_LEN);
        self.cipher(keys).open(self.stripe, source)
    }

    /// The signed header that most packets have. With at most T liars among k nodes the majority
    /// alone is right, and the signature covers the cases beyond that.
    pub fn agree(self, packets: &[Option<Bytes>]) -> Option<Bytes> {
        let len = header_len(self.store);
        let whole = || packets.iter().flatten().filter(|packet| packet.len() >= len);
        let mut headers: Vec<Bytes> = whole().map(|packet| packet.slice(..len)).collect();
        headers.sort_by_cached_key(|header| {
            Reverse(whole().filter(|p| p.starts_with(header)).count())
        });
        headers.into_iter().find(|header| {
            let (signature, summary) = header.split_at(SIGNATURE_LEN);
            self.store.verify(Signed::Stripe, &self.signed(summary), signature)
        })
    }

    /// The share in a packet from `node`.
    pub fn share(self, node: usize, projection: Option<&Matrix>, packet: &Bytes) -> Option<Share> {
        let body = packet.slice_ref(packet.get(header_len(self.store)..)?);
        Share::parse(&self.store.code, node, self.symbols(), projection, body)
    }

    pub fn symbols(self) -> usize {
        self.object.stripe_symbols(&self.store.code, self.stripe)
    }

    fn cipher(self, keys: &Keys) -> Cipher {
        keys.cipher(self.object.id, self.object.put)
    }

    fn signed(self, summary: &[u8]) -> Vec<u8> {
        let Object { id, put, .. } = self.object;
        [&id[..], &put.to_bytes(), &self.stripe.to_le_bytes(), summary].concat()
    }
}

/// A stripe that has been sorted.
pub(super) struct Decoded<'a> {
    pub place: StripeOf<'a>,
    pub header: Bytes,
    pub shares: &'a Stripe<'a>,
    pub finding: Finding,
}

impl Decoded<'_> {
    /// The object's bytes in this stripe, if the shares settle them.
    pub fn open(self, keys: &Keys) -> Option<Vec<u8>> {
        let Finding::Source(source) = self.finding else { return None };
        self.place.open(keys, source)
    }
}

/// Turns a sorted stripe into what the caller wants. `Ok(None)` asks for more shares.
pub(super) type Finish<T> = dyn Fn(Decoded<'_>) -> Result<Option<T>, StoreError> + Send + Sync;

/// Sorts what came of one stripe, by node, and gives the sorted stripe to `finish`.
pub(super) fn decode<T>(
    place: StripeOf<'_>,
    packets: &[Option<Bytes>],
    projection: Option<&Matrix>,
    finish: &Finish<T>,
) -> Result<Option<(T, Blame)>, StoreError> {
    let Some(header) = place.agree(packets) else { return Ok(None) };
    let share = |(node, packet): (usize, &Option<Bytes>)| {
        place.share(node, projection, packet.as_ref().filter(|packet| packet.starts_with(&header))?)
    };
    let shares: Vec<Option<Share>> = packets.iter().enumerate().map(share).collect();
    let shares = Stripe {
        code: &place.store.code,
        symbols: place.symbols(),
        summary: &header[SIGNATURE_LEN..],
        fingerprint: place.object.fingerprint(place.stripe),
        shares: &shares,
        answered: PathSet::filled(packets),
    };
    let Some(Sorted { finding, liars, suspects }) = shares.sort() else { return Ok(None) };
    let value = finish(Decoded { place, header: header.clone(), shares: &shares, finding })?;
    Ok(value.map(|value| (value, Blame { liars, suspects, ..Blame::default() })))
}
