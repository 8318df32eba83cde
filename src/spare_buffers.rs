//! Keeps some block-sized buffers for their next use. The allocator hands all its free pages back to the kernel several
//! times a second, and each then costs a page fault.

use std::collections::VecDeque;
use std::sync::Mutex;

use bytes::Bytes;

use crate::sync::Lock;

/// The sizes that are kept, and how many bytes in all.
const SIZES: std::ops::RangeInclusive<usize> = 128 << 10..=1 << 20;
const MAX_KEPT: usize = 12 << 20;

/// The oldest is first, so that a size that is no longer used makes way.
static SPARE: Mutex<VecDeque<Vec<u8>>> = Mutex::new(VecDeque::new());

/// An empty buffer of just this capacity.
pub(crate) fn take(capacity: usize) -> Vec<u8> {
    let find = || {
        let spare = &mut *SPARE.locked();
        spare.remove(spare.iter().rposition(|it| it.capacity() == capacity)?)
    };
    SIZES.contains(&capacity).then(find).flatten().unwrap_or_else(|| Vec::with_capacity(capacity))
}

/// The buffer becomes a spare once the last slice of it is dropped.
pub(crate) fn share(buffer: Vec<u8>) -> Bytes {
    if SIZES.contains(&buffer.capacity()) { Bytes::from_owner(Lent(buffer)) } else { buffer.into() }
}

struct Lent(Vec<u8>);

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        self.0.clear();
        let spare = &mut *SPARE.locked();
        spare.push_back(std::mem::take(&mut self.0));
        while spare.iter().map(Vec::capacity).sum::<usize>() > MAX_KEPT {
            spare.pop_front();
        }
    }
}
