//! Attacks that change no byte, only when it arrives.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use crate::chaos::lane::Stop;
use crate::chaos::record::Deed;
use crate::chaos::turn::{Flow, Turn};
use crate::link::LinkError;
use crate::wire::frame::Frame;

pub(super) async fn silent(turn: &mut Turn<'_>, _: Frame) -> Flow {
    turn.note(Deed::Dropped);
    Ok(None)
}

pub(super) async fn delay(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    let delay = turn.rule.order.delay.mul_f64(0.5 + turn.rng.f64());
    turn.hold(Some(turn.arrival.at + delay)).await;
    Ok(Some(frame))
}

pub(super) async fn throttle(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    let len: usize = frame.clone().encode().iter().map(Bytes::len).sum();
    let time = Duration::from_secs_f64(len as f64 / turn.rule.order.rate as f64);
    turn.hold(Some(Instant::now() + time)).await;
    Ok(Some(frame))
}

pub(super) async fn stall(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    if !turn.is_under_way() {
        return Ok(Some(frame));
    }
    let body = frame.encode().concat();
    let message = [&(body.len() as u32).to_le_bytes()[..], &body].concat();
    let (before, after) = message.split_at(turn.rng.usize(1..message.len()));
    turn.lane.writer.0.write_all(before).await.map_err(LinkError::from)?;
    turn.hold(None).await;
    turn.lane.writer.0.write_all(after).await.map_err(LinkError::from)?;
    Ok(None)
}

pub(super) async fn flap(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    turn.cut(frame, Stop::GoDown(turn.rule.order.delay.min(turn.rule.time_left())))
}
