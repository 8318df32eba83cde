//! What lets nodes forget removed names.
//!
//! A *fence* stops new puts below a version. A *checkpoint* then lists the puts below it that count, so a
//! node that goes back in time cannot bring a removed object back.

use crate::store::keys::{Keys, Signed, Store};
use crate::store::nodes::record::Record;
use crate::store::record::{Object, ObjectId, Version};

const FORMAT: u8 = 1;

/// No share of a put whose version number is below `floor` may be staged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::store) struct Fence {
    pub floor: u64,
    pub bytes: Vec<u8>,
}

/// Lists the puts below `floor` that still count, for the ids that start with `bucket`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::store) struct Checkpoint {
    pub bucket: u8,
    pub floor: u64,
    /// Sorted, for binary search.
    puts: Vec<Listed>,
    pub bytes: Vec<u8>,
}

/// Part of an id, and part of a put's salt. Both are random.
type Listed = ([u8; 4], [u8; 8]);

fn name_part(id: &ObjectId) -> [u8; 4] {
    id[1..].as_chunks().0[0]
}

fn listed(object: &Object) -> Listed {
    (name_part(&object.id), object.put.salt.as_chunks().0[0])
}

impl Fence {
    /// The `salt` tells apart two prunes that have picked one floor.
    pub fn sign(store: &Store, keys: &Keys, floor: u64, salt: [u8; 16]) -> Self {
        Self { floor, bytes: keys.signed(store, Signed::Fence, &(FORMAT, floor, salt)) }
    }

    pub fn verify(store: &Store, bytes: &[u8]) -> Option<Self> {
        let (format, floor, _): (u8, u64, [u8; 16]) = store.open(Signed::Fence, bytes)?;
        (format == FORMAT).then(|| Self { floor, bytes: bytes.to_vec() })
    }
}

impl Checkpoint {
    /// `objects` are all the puts that are current or may yet become so.
    pub fn sign(
        store: &Store,
        keys: &Keys,
        bucket: u8,
        floor: u64,
        objects: impl Iterator<Item = Object>,
    ) -> Self {
        let below = objects.filter(|object| object.put.number < floor);
        let mut puts: Vec<Listed> = below.map(|object| listed(&object)).collect();
        puts.sort_unstable();
        let bytes = keys.signed(store, Signed::Checkpoint, &(FORMAT, bucket, floor, &puts));
        Self { bucket, floor, puts, bytes }
    }

    pub fn verify(store: &Store, bytes: &[u8]) -> Option<Self> {
        let (format, bucket, floor, puts): (u8, _, _, _) = store.open(Signed::Checkpoint, bytes)?;
        (format == FORMAT).then(|| Self { bucket, floor, puts, bytes: bytes.to_vec() })
    }

    /// Whether `record` no longer counts: its put was replaced, or it is a removal with nothing left to hide.
    pub fn voids(&self, record: &Record) -> bool {
        if let Some(object) = record.object() {
            return self.voids_put(&object);
        }
        let hidden = self.puts.binary_search_by_key(&name_part(&record.id), |(name, _)| *name);
        self.covers(&record.id, record.version) && hidden.is_err()
    }

    pub fn voids_put(&self, object: &Object) -> bool {
        self.covers(&object.id, object.put) && self.puts.binary_search(&listed(object)).is_err()
    }

    fn covers(&self, id: &ObjectId, version: Version) -> bool {
        id[0] == self.bucket && version.number < self.floor
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::golden;
    use crate::store::nodes::record::{Body, Content};

    #[test]
    fn only_what_is_below_the_floor_and_of_no_more_use_is_void() {
        let (store, keys) = golden::store();
        let version = |number| Version { number, salt: [number as u8; 16] };
        let object = |name, put| {
            let id = std::array::from_fn(|at| if at == 0 { 7 } else { name });
            Object { id, put: version(put), size: 0, symbols: 16, pure: false }
        };
        let checkpoint = Checkpoint::sign(&store, &keys, 7, 10, [object(1, 5)].into_iter());
        assert_eq!(Checkpoint::verify(&store, &checkpoint.bytes).as_ref(), Some(&checkpoint));
        assert_eq!(Fence::verify(&store, &checkpoint.bytes), None);
        let is_void = |name, put: Option<u64>, signed| {
            let content = put.map(|put| Content {
                object: object(name, put),
                sealed_name: vec![],
                sealed_attributes: None,
            });
            let body = Body {
                id: object(name, 0).id,
                version: version(signed),
                content,
                folders: None,
                written: 0,
            };
            checkpoint.voids(&Record::sign(&store, &keys, body))
        };
        assert!(!is_void(1, Some(5), 5) && !is_void(1, Some(5), 8), "listed, and signed again");
        assert!(is_void(1, Some(4), 4) && is_void(2, Some(5), 5) && is_void(2, Some(9), 11));
        assert!(!is_void(2, Some(10), 10) && !is_void(2, None, 10), "at the floor");
        assert!(is_void(2, None, 9) && !is_void(1, None, 9), "that one hides a listed put");
        assert!(!checkpoint.voids_put(&Object { id: [8; 32], ..object(2, 5) }), "another bucket");
    }
}
