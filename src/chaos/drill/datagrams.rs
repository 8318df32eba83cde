//! Sends numbered datagrams through a tunnel, and compares the hashes that come back with theirs.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::carried::Echo;
use super::compare::Delivery;
use super::plan::Plan;
use crate::chaos::random::{noise, seeded};
use crate::config::Target;
use crate::link::Tuning;
use crate::live::{LiveEntrance, echo_of};
use crate::tunnel::Entrance;

/// Datagrams as long as video's, at 4 Mbit/s.
const LEN: usize = 1316;
const GAP: Duration = Duration::from_micros(2500);
const USUAL_LENGTH: Duration = Duration::from_secs(3);
/// Long enough for many repeats, even on a busy machine.
const LATENCY: Duration = Duration::from_secs(3);

impl Plan {
    fn datagrams(&self) -> u32 {
        self.span().unwrap_or_default().max(USUAL_LENGTH).div_duration_f64(GAP) as u32
    }

    pub(super) fn stream_len(&self) -> u64 {
        u64::from(self.datagrams()) * LEN as u64
    }

    fn datagram(&self, number: u32) -> Vec<u8> {
        let body = noise(&mut seeded(&[self.seed, number.into()]), LEN - 4);
        [&number.to_le_bytes()[..], &body].concat()
    }
}

/// Runs the plan's stream. `on_datagram` is given the length of each datagram that comes back.
pub(super) async fn carry(
    plan: &Plan,
    entrance: &Arc<Entrance>,
    on_datagram: &(dyn Fn(usize) + Send + Sync),
) -> io::Result<Echo> {
    let mut forward = LiveEntrance::new(entrance.clone(), &Target::echo(true), LATENCY);
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    socket2::SockRef::from(&socket)
        .set_recv_buffer_size(Tuning::default().socket_buffer as usize)?;
    socket.connect(forward.listen((Ipv4Addr::LOCALHOST, 0).into(), None)?).await?;
    let (forward, tunnel) = (Arc::new(forward), entrance.tunnel());
    let _carrying = AbortOnDropHandle::new(tokio::spawn(forward.clone().run()));
    let (mut arrivals, mut longest_delay) = (Arrivals::new(plan), Duration::ZERO);
    let streaming = async {
        forward.answered().await;
        let (start, mut buffer) = (Instant::now(), [0; 2 * LEN]);
        let taking = async {
            while arrivals.next < plan.datagrams() {
                let len = socket.recv(&mut buffer).await?;
                arrivals.add(&buffer[..len]);
                longest_delay =
                    longest_delay.max((start + GAP * arrivals.next.saturating_sub(1)).elapsed());
                on_datagram(LEN);
            }
            Ok(())
        };
        tokio::select! { sent = send(plan, &socket, start) => sent, taken = taking => taken }
    };
    let failure = tokio::select! {
        streamed = streaming => streamed.map(|()| None)?,
        why = tunnel.ended() => Some(why.to_string()),
    };
    Ok(Echo { delivery: arrivals.finish(), longest_delay, failure })
}

/// Returns once the last datagram can no longer come back.
async fn send(plan: &Plan, socket: &UdpSocket, start: Instant) -> io::Result<()> {
    for number in 0..plan.datagrams() {
        sleep_until(start + GAP * number).await;
        socket.send(&plan.datagram(number)).await?;
    }
    sleep(LATENCY * 2 + Duration::from_secs(1)).await;
    Ok(())
}

struct Arrivals<'a> {
    plan: &'a Plan,
    next: u32,
    delivery: Delivery,
}

impl<'a> Arrivals<'a> {
    fn new(plan: &'a Plan) -> Self {
        Self {
            plan,
            next: 0,
            delivery: Delivery { source_len: plan.stream_len(), ..Delivery::default() },
        }
    }

    /// A datagram is wrong if it is altered, comes twice, or comes out of order.
    fn add(&mut self, datagram: &[u8]) {
        let number = datagram.first_chunk().map(|it| u32::from_le_bytes(*it));
        let is_right = |&number: &u32| {
            (self.next..self.plan.datagrams()).contains(&number)
                && datagram == echo_of(&self.plan.datagram(number))
        };
        match number.filter(is_right) {
            Some(number) => {
                self.skip_to(number);
                self.next += 1;
            }
            None => self.delivery.wrong_bytes += LEN as u64,
        }
    }

    fn skip_to(&mut self, number: u32) {
        let [from, to] = [self.next, number].map(|it| u64::from(it) * LEN as u64);
        self.delivery.gaps.extend((from < to).then_some(from..to));
        self.next = number;
    }

    fn finish(mut self) -> Delivery {
        self.skip_to(self.plan.datagrams());
        Delivery { is_named: self.delivery.gaps.is_empty(), ..self.delivery }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_altered_repeated_or_overtaken_is_wrong_and_the_rest_is_a_gap() {
        let plan = crate::chaos::drill::verdict::tests::plan();
        let mut arrivals = Arrivals::new(&plan);
        [0, 2, 2, 1].into_iter().for_each(|number| arrivals.add(&echo_of(&plan.datagram(number))));
        arrivals.add(&echo_of(&plan.datagram(3)[..LEN - 1]));
        let (delivery, len) = (arrivals.finish(), LEN as u64);
        assert_eq!(delivery.wrong_bytes, 3 * len);
        assert_eq!(delivery.gaps, [len..2 * len, 3 * len..plan.stream_len()]);
    }
}
