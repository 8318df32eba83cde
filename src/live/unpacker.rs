//! Takes whole datagrams out of blocks that come in order, and finds the gaps between them.

use std::ops::Range;

use crate::wire::live::{Contents, Position, Slice};

#[derive(Default)]
pub(super) struct Unpacker {
    /// Every datagram before this place was delivered, or is in a gap.
    end: Position,
    /// The start of a datagram whose rest is in later blocks.
    partial: Option<(Position, Slice)>,
    /// The gaps found since the caller last took them. No two gaps touch.
    pub gaps: Vec<Range<Position>>,
}

impl Unpacker {
    /// Gives each datagram that `block` completes to `deliver`, with its client, unless the block is late.
    pub fn unpack(&mut self, block: &[u8], is_late: bool, deliver: impl FnMut(u32, &[u8])) {
        match Contents::parse(block) {
            Ok(block) if is_late => self.skip(&block),
            Ok(block) => self.take(block, deliver),
            Err(_) => {}
        }
    }

    fn take(&mut self, block: Contents, mut deliver: impl FnMut(u32, &[u8])) {
        let (mut place, mut skipped) = (block.start, usize::from(block.skipped));
        self.lose_up_to(place);
        for mut slice in block.slices {
            let after = place.after(slice.len.into());
            let is_last = skipped + slice.bytes.len() >= usize::from(slice.len);
            match self.partial.take() {
                Some((at, mut start)) if at == place && start.bytes.len() == skipped => {
                    start.bytes.append(&mut slice.bytes);
                    slice.bytes = start.bytes;
                }
                _ if skipped > 0 => self.lose_up_to(after),
                _ => {}
            }
            match place.datagrams >= self.end.datagrams {
                true if !is_last => self.partial = Some((place, slice)),
                true if slice.bytes.len() == usize::from(slice.len) => {
                    self.lose_up_to(place);
                    deliver(slice.client, &slice.bytes);
                    self.end = after;
                }
                _ => {}
            }
            (place, skipped) = (after, 0);
        }
    }

    /// Leaves out every datagram that `block` has a part of.
    fn skip(&mut self, block: &Contents) {
        self.partial = None;
        let slices = block.slices.iter();
        self.lose_up_to(slices.fold(block.start, |place, slice| place.after(slice.len.into())));
    }

    fn lose_up_to(&mut self, place: Position) {
        if place.datagrams <= self.end.datagrams {
            return;
        }
        let start = std::mem::replace(&mut self.end, place);
        match self.gaps.last_mut() {
            Some(gap) if gap.end == start => gap.end = place,
            _ => self.gaps.push(start..place),
        }
    }
}
