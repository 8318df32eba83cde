//! A store's parameters as bytes, which every node and back end keeps. With them, the secret is enough
//! to write the configuration again.

use super::code::{Code, Counts, MAX_ROWS, Shape};
use super::keys::{SigningKey, Store};
use crate::code::MAX_PATHS;
use crate::wire::serialize;

/// The signing key; N, k, d, T, α and β; and the parity rows.
type Description = ([u8; 32], [u8; 6], Vec<Vec<u64>>);

impl Store {
    pub(super) fn describe(&self) -> Vec<u8> {
        let (shape, Counts { nodes, read, helpers, tolerate }) =
            (self.shape(), self.shape().counts());
        let sizes = [nodes, read, helpers, tolerate, shape.alpha(), shape.beta()];
        let parity = self.code.parity().map(<[u64]>::to_vec).collect();
        let description: Description = (self.signing_key.0, sizes.map(|size| size as u8), parity);
        serialize(&description)
    }

    /// Whether `line`, as a back end's label or a node's format file has it, names this store.
    pub(super) fn is_named_in(&self, line: &[u8]) -> bool {
        let names = [hex::encode(self.describe()), hex::encode(self.id)];
        line.starts_with(b"vpec-")
            && line
                .split(|&byte| byte == b' ')
                .any(|word| names.iter().any(|it| it.as_bytes() == word))
    }

    pub(super) fn described(bytes: &[u8]) -> Option<Self> {
        let (key, sizes, parity): Description = postcard::from_bytes(bytes).ok()?;
        let [nodes, read, helpers, tolerate, alpha, beta] = sizes.map(usize::from);
        let shape = match helpers == nodes {
            true => Shape::passive(nodes, tolerate),
            false => Shape::new(Counts { nodes, read, helpers, tolerate }, alpha, beta),
        };
        Some(Self::new(Code::new(shape.ok()?, &parity).ok()?, SigningKey(key)))
    }

    /// Finds a store of at least `least` nodes by its id, for folders that vpec 0.1 may have left with
    /// no description. It tries every shape that `init` can make, and the usual shapes first.
    pub(super) fn search(id: &[u8], signing_key: SigningKey, least: usize) -> Option<Self> {
        let counts_of = |nodes: usize| {
            let pairs = (1..nodes).rev().flat_map(|d| (1..=d).rev().map(move |k| (k, d)));
            pairs.flat_map(move |(read, helpers)| {
                (0..read.div_ceil(2)).map(move |tolerate| Counts { nodes, read, helpers, tolerate })
            })
        };
        let usual = |nodes| counts_of(nodes).filter_map(Counts::usual_shape);
        let chosen = |nodes| {
            let points =
                (1..=MAX_ROWS).flat_map(|alpha| (1..=alpha).map(move |beta| (alpha, beta)));
            let all: Vec<Shape> = usual(nodes).collect();
            points.flat_map(move |(alpha, beta)| {
                all.iter().filter_map(|it| it.with_rows(alpha, beta)).collect::<Vec<_>>()
            })
        };
        // The count of folders is most likely N, or one less.
        let rest = (least..=MAX_PATHS).flat_map(|nodes| chosen(nodes).chain(usual(nodes + 2)));
        let shapes = usual(least).chain(usual(least + 1)).chain(rest);
        let codes = shapes.filter_map(|shape| Code::search(shape).ok());
        codes.map(|code| Self::new(code, signing_key)).find(|store| store.id == id)
    }
}
