//! The cyclic window: a block is cut into N parts, and packet i carries all but the `gap` parts
//! before part i. Packets vouch for each other by holding the same bytes.

use bytes::Bytes;

use super::{Packet, PathSet};

#[derive(Clone, Debug)]
pub(crate) struct Window {
    pub paths: usize,
    pub gap: usize,
    pub part_len: usize,
}

impl Window {
    pub fn body_len(&self) -> usize {
        (self.paths - self.gap) * self.part_len
    }

    /// The copy of `part` in the body of `path`, if it has one.
    fn part<'a>(&self, bodies: &[&'a [u8]], path: usize, part: usize) -> Option<&'a [u8]> {
        let place = (part + self.paths - path) % self.paths;
        bodies[path].get(place * self.part_len..(place + 1) * self.part_len)
    }

    pub fn encode(&self, source: &Bytes, packets: &mut [Packet]) {
        for (path, packet) in packets.iter_mut().enumerate() {
            for part in (path..path + self.paths - self.gap).map(|part| part % self.paths) {
                packet.push(source.slice(part * self.part_len..(part + 1) * self.part_len));
            }
        }
    }

    /// Whether paths `i` and `j` agree on `part`, where both carry it.
    pub fn fits(&self, bodies: &[&[u8]], (i, j): (usize, usize), part: usize) -> bool {
        let copies = self.part(bodies, i, part).zip(self.part(bodies, j, part));
        i == j || copies.is_none_or(|(a, b)| a == b)
    }

    /// Appends the one source that all of `paths` encode, or returns a part that they dispute.
    pub fn rebuild(
        &self,
        bodies: &[&[u8]],
        paths: PathSet,
        out: &mut Vec<u8>,
    ) -> Result<(), usize> {
        for part in 0..self.paths {
            let mut copies = paths.iter().filter_map(|path| self.part(bodies, path, part));
            match copies.next() {
                Some(first) if copies.all(|copy| copy == first) => out.extend_from_slice(first),
                _ => return Err(part),
            }
        }
        Ok(())
    }
}
