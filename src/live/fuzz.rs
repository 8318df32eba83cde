//! Gives a playout and an unpacker whatever a peer with the keys, or a path without them, may send.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::playout::{Playout, Step};
use super::unpacker::Unpacker;
use crate::code::{Code, Params};
use crate::wire::Secret;
use crate::wire::blocks::BlockKeys;
use crate::wire::frame::Kind;
use crate::wire::handshake::Terms;

pub(super) fn keys(params: Params) -> Arc<BlockKeys> {
    Arc::new(BlockKeys::new(&Secret::from([1; 32]), &Terms::new(params, Duration::from_secs(30))))
}

/// Each step of `input` is: paths, a block's number, a time, a length, and that many bytes.
pub(crate) fn live(mut input: &[u8]) {
    let Ok(params) = Params::new(3, 1) else { return };
    let (keys, mut now) = (keys(params), Instant::now());
    let mut playout = Playout::new(params, keys.clone(), Duration::from_millis(40), now);
    let mut unpacker = Unpacker::default();
    let mut drain = |playout: &mut Playout, now| loop {
        match playout.poll(now) {
            Step::InTime(block) => unpacker.take(block, |_, it| assert!(it.len() <= 0xffff)),
            Step::Late(block) => unpacker.skip(&block),
            Step::Wait(until) => break assert!(until > now),
        }
    };
    while let [paths, number, time, len, rest @ ..] = input {
        let bytes;
        (bytes, input) = rest.split_at(rest.len().min(usize::from(*len)));
        let number = if *number > 250 { u64::MAX - u64::from(!number) } else { (*number).into() };
        let block = keys.seal(Code::polytope(params), number, Kind::Live, bytes.to_vec());
        for (path, packet) in block.packets.iter().enumerate() {
            match paths >> (2 * path) & 3 {
                0 | 1 => playout.on_packet(path, number, packet.to_vec().into(), now),
                2 => playout.on_packet(path, number, bytes.to_vec().into(), now),
                _ => false,
            };
        }
        now += Duration::from_millis(u64::from(*time).pow(2) / 16);
        drain(&mut playout, now);
    }
    (1..=2).for_each(|times| drain(&mut playout, now + Duration::from_secs(10) * times));
    assert_eq!(playout.blocks_held(), 0);
}
