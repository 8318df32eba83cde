//! Gives a playout and an unpacker whatever a peer with the keys, or a path without them, may send.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::unpacker::Unpacker;
use crate::code::{Code, Params};
use crate::session::{Played, Playout};
use crate::wire::Secret;
use crate::wire::blocks::BlockKeys;
use crate::wire::frame::Kind;
use crate::wire::handshake::Terms;
use crate::wire::live::Channel;

pub(super) fn keys(params: Params) -> Arc<BlockKeys> {
    Arc::new(BlockKeys::new(&Secret::from([1; 32]), &Terms::new(params, Duration::from_secs(30))))
}

/// A playout for the first channel.
pub(super) fn playout(params: Params, latency: Duration, now: Instant) -> Playout {
    Playout::new(params, keys(params), Channel::of_block(0), latency, now)
}

/// Each step of `input` is: paths, a block's number, a time, a length, and that many bytes.
pub(crate) fn live(mut input: &[u8]) {
    let Ok(params) = Params::new(3, 1) else { return };
    let (keys, mut now) = (keys(params), Instant::now());
    let mut playout = playout(params, Duration::from_millis(40), now);
    let mut unpacker = Unpacker::default();
    let mut drain = |playout: &mut Playout, now| {
        while let Some(Played { bytes, is_late }) = playout.poll(now) {
            unpacker.unpack(&bytes, is_late, |_, it| assert!(it.len() <= 0xffff));
        }
        assert!(playout.review(now) > now);
    };
    while let [paths, number, time, len, rest @ ..] = input {
        let bytes;
        (bytes, input) = rest.split_at(rest.len().min(usize::from(*len)));
        let number = if *number > 250 { u64::MAX - u64::from(!number) } else { (*number).into() };
        let block = keys.seal(Code::polytope(params), number, Kind::Live, bytes.to_vec());
        for (path, packet) in block.packets().iter().enumerate() {
            match paths >> (2 * path) & 3 {
                0 | 1 => playout.on_packet(path, number, packet.to_vec().into(), now),
                2 => playout.on_packet(path, number, bytes.to_vec().into(), now),
                _ => {}
            }
        }
        now += Duration::from_millis(u64::from(*time).pow(2) / 16);
        drain(&mut playout, now);
    }
    (1..=2).for_each(|times| drain(&mut playout, now + Duration::from_secs(10) * times));
    assert_eq!(playout.blocks_held(), 0);
}
