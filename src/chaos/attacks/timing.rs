//! Attacks that change no byte, only when it arrives.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use crate::chaos::context::{Context, Onward};
use crate::chaos::half_stream::Stop;
use crate::chaos::record::Deed;
use crate::wire::frame::Frame;

pub(super) async fn silent(context: &mut Context<'_>, _: Frame) -> Onward {
    context.note(Deed::Dropped);
    Ok(None)
}

pub(super) async fn delay(context: &mut Context<'_>, frame: Frame) -> Onward {
    let delay = context.delay.mul_f64(0.5 + context.rng.f64());
    context.hold(Some(context.arrival.at + delay)).await;
    Ok(Some(frame))
}

pub(super) async fn throttle(context: &mut Context<'_>, frame: Frame) -> Onward {
    let len: usize = frame.clone().encode().iter().map(Bytes::len).sum();
    let time = Duration::from_secs_f64(len as f64 / context.rate as f64);
    context.hold(Some(Instant::now() + time)).await;
    Ok(Some(frame))
}

pub(super) async fn stall(context: &mut Context<'_>, frame: Frame) -> Onward {
    if !context.is_under_way() {
        return Ok(Some(frame));
    }
    let body = frame.encode().concat();
    let message = [&(body.len() as u32).to_le_bytes()[..], &body].concat();
    let (before, after) = message.split_at(context.rng.usize(1..message.len()));
    context.stream.send_unframed(before).await?;
    context.hold(None).await;
    context.stream.send_unframed(after).await?;
    Ok(None)
}

pub(super) async fn flap(context: &mut Context<'_>, frame: Frame) -> Onward {
    context.cut(frame, Stop::GoDown(context.delay.min(context.activity.time_left())))
}
