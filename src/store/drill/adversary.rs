//! The adversary of a drill. It holds up to T nodes at a time, and sees everything.

use std::cmp::Reverse;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use super::forgery::Bait;
use crate::code::PathSet;
use crate::store::code::{Matrix, Share, subsets};
use crate::store::nodes::message::{self, Fetch};
use crate::store::nodes::server::Corruption;
use crate::store::packet::{self, StripeOf};
use crate::store::{Object, Store};
use crate::sync::Lock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Attack {
    /// Flips bits in the files on its nodes' disks.
    Rot,
    /// Puts back its nodes' folders as they were before the last writes.
    Stale,
    /// Keeps its connections open, and answers nothing.
    Silence,
    /// Sends true data under weights of its own, or weights that its data does not have.
    Coefficients,
    /// Sends the share of a false candidate with the same inner products.
    Forgery,
}

impl Attack {
    pub const ALL: [Self; 5] =
        [Self::Rot, Self::Stale, Self::Silence, Self::Coefficients, Self::Forgery];

    pub fn name(self) -> &'static str {
        match self {
            Self::Rot => "rot",
            Self::Stale => "stale",
            Self::Silence => "silence",
            Self::Coefficients => "coefficients",
            Self::Forgery => "forgery",
        }
    }
}

pub(super) struct Adversary {
    pub store: Arc<Store>,
    pub attack: Attack,
    pub hold: Mutex<Option<Hold>>,
}

/// The nodes that the adversary holds now, and what it knows.
#[derive(Clone)]
pub(super) struct Hold {
    pub nodes: PathSet,
    pub seed: u64,
    pub bait: Object,
    pub bait_source: Bytes,
    /// The weights of the bait's share at each honest helper of the next repair.
    pub honest_weights: Vec<Matrix>,
}

impl Adversary {
    fn hold_of(&self, node: usize) -> Option<Hold> {
        self.hold.locked().clone().filter(|hold| hold.nodes.contains(node))
    }

    /// A share of a candidate that d - 2T honest helpers agree with. The heaviest are tried first,
    /// since they are what V\* will be, and mixing them grows the newcomer's share the most.
    fn forge(&self, hold: &Hold, node: usize, fetch: &Fetch, stored: &Share) -> Share {
        let (code, shape) = (&self.store.code, self.store.shape());
        let bait = Bait { rows: shape.rows() };
        let projection =
            fetch.projection.as_ref().and_then(|cells| message::projection(shape, cells));
        let hidden = projection.and_then(|projection| {
            let mut sent: Vec<Matrix> =
                hold.honest_weights.iter().map(|w| projection.times(w)).collect();
            sent.sort_by_key(|weights| Reverse(weights.carry_bits()));
            let kept = shape.counts().helpers - 2 * shape.tolerate();
            subsets((0..sent.len()).collect(), kept).find_map(|set| {
                bait.hidden_change(set.iter().flat_map(|helper| sent[helper].rows()))
            })
        });
        let candidate =
            bait.false_candidate(&hold.bait_source, &hidden.unwrap_or(vec![1; shape.rows()]));
        match stored.is_mixed() {
            true => Share::with_weights(&candidate, stored.weights().clone()),
            false => code.share(&candidate, node),
        }
    }

    fn misstate(&self, stored: &Share, rng: &mut fastrand::Rng) -> Vec<Bytes> {
        let alpha = self.store.shape().alpha();
        let mix = |cell: &mut dyn FnMut(usize, usize) -> u64| {
            stored.remix(&Matrix::from_fn(alpha, alpha, cell))
        };
        match rng.u8(..4) {
            0 => mix(&mut |_, _| 0).chunks().collect(),
            1 => mix(&mut |_, column| u64::from(column == 0)).chunks().collect(),
            2 => mix(&mut |_, _| rng.u64(..1 << 12)).chunks().collect(),
            _ => {
                let reversed = mix(&mut |row, column| u64::from(row + column + 1 == alpha));
                reversed.chunks().take(1).chain(stored.chunks().skip(1)).collect()
            }
        }
    }
}

impl Corruption for Adversary {
    fn is_silent(&self, node: usize) -> bool {
        self.attack == Attack::Silence && self.hold_of(node).is_some()
    }

    fn stored(&self, node: usize, fetch: &Fetch, stripe: u64, packet: Bytes) -> Bytes {
        let place = StripeOf { store: &self.store, object: &fetch.object, stripe };
        let Some((hold, stored)) = self.hold_of(node).zip(place.share(node, None, &packet)) else {
            return packet;
        };
        let body = match self.attack {
            Attack::Forgery if fetch.object == hold.bait => {
                self.forge(&hold, node, fetch, &stored).chunks().collect()
            }
            Attack::Coefficients => {
                let seed = hold.seed ^ stripe ^ fetch.object.size << 16;
                self.misstate(&stored, &mut fastrand::Rng::with_seed(seed))
            }
            _ => return packet,
        };
        [&packet[..packet::header_len(&self.store)], &body.concat()].concat().into()
    }
}

/// The files of a folder, as they were at one moment.
pub(super) struct Backup {
    folder: PathBuf,
    files: Vec<(PathBuf, Vec<u8>)>,
}

impl Backup {
    pub fn take(folder: PathBuf) -> io::Result<Self> {
        Ok(Self { files: files_in(&folder)?, folder })
    }

    /// Flips one bit in every file.
    pub fn rotten(mut self, rng: &mut fastrand::Rng) -> Self {
        for (_, bytes) in self.files.iter_mut().filter(|(_, bytes)| !bytes.is_empty()) {
            let at = rng.usize(..bytes.len());
            bytes[at] ^= 1 << rng.u8(..8);
        }
        self
    }

    pub fn put_back(&self) -> io::Result<()> {
        fs::remove_dir_all(&self.folder)?;
        self.files.iter().try_for_each(|(path, bytes)| {
            fs::create_dir_all(path.parent().unwrap_or(Path::new("")))?;
            fs::write(path, bytes)
        })
    }
}

/// Every file below `folder`, with its bytes.
pub(in crate::store) fn files_in(folder: &Path) -> io::Result<Vec<(PathBuf, Vec<u8>)>> {
    let mut files = Vec::new();
    for child in fs::read_dir(folder)? {
        match child?.path() {
            path if path.is_dir() => files.extend(files_in(&path)?),
            path => files.push((path.clone(), fs::read(path)?)),
        }
    }
    Ok(files)
}
