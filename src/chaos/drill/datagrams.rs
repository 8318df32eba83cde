//! Sends numbered datagrams through a tunnel, and compares what comes out with them.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::compare::Delivery;
use super::plan::Plan;
use crate::chaos::random::{noise, seeded};
use crate::config::{SenderConfig, Target};
use crate::link::Tuning;
use crate::live::LiveEntrance;
use crate::runtime::Client;
use crate::session::Session;
use crate::transfer::Report;
use crate::tunnel::Entrance;
use crate::wire::handshake::Terms;
use crate::wire::receipt::Receipt;

/// Datagrams as long as video's, at 4 Mbit/s.
const LEN: usize = 1316;
const GAP: Duration = Duration::from_micros(2500);
const USUAL_LENGTH: Duration = Duration::from_secs(3);
/// Long enough for many repeats, even on a busy machine.
const LATENCY: Duration = Duration::from_secs(3);
/// How long the stream waits for its links. Some attacks keep one from ever coming up.
const CONNECTING: Duration = Duration::from_secs(1);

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

/// The socket that the receiver sends the datagrams to.
pub(super) struct Sink {
    socket: UdpSocket,
    pub target: Target,
}

impl Sink {
    pub async fn open() -> io::Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        socket2::SockRef::from(&socket)
            .set_recv_buffer_size(Tuning::default().socket_buffer as usize)?;
        let target = format!("udp:{}", socket.local_addr()?).parse().map_err(io::Error::other)?;
        Ok(Self { socket, target })
    }

    /// Runs the plan's stream. `on_datagram` is given the length of each datagram that comes.
    pub async fn carry(
        &self,
        plan: &Plan,
        sender: SenderConfig,
        on_datagram: &(dyn Fn(usize) + Send + Sync),
    ) -> io::Result<(Report, Delivery)> {
        let (terms, began) =
            (Terms::tunnel(sender.params, plan.timeout, plan.bond), Instant::now());
        let entrance = Arc::new(Entrance::new(Client::new("tunnel", sender), terms));
        let mut forward = LiveEntrance::new(entrance.clone(), &self.target, LATENCY);
        let port = forward.listen((Ipv4Addr::LOCALHOST, 0).into(), None)?;
        let _ = timeout(CONNECTING, entrance.client.connect_all()).await;
        let (forward, tunnel) = (Arc::new(forward), entrance.tunnel());
        let _carrying = AbortOnDropHandle::new(tokio::spawn(forward.clone().run()));
        let mut arrivals = Arrivals::new(plan);
        let streaming = async {
            forward.answered().await;
            tokio::select! {
                sent = send(plan, port) => sent,
                taken = self.take(&mut arrivals, on_datagram) => taken,
            }
        };
        let receipt = tokio::select! {
            streamed = streaming => streamed.map(|()| Receipt::default())?,
            why = tunnel.ended() => Receipt::failed(&why.to_string()),
        };
        let report = Report {
            receipt,
            tally: tunnel.driver.look(Session::tally),
            is_bonded: terms.is_bonded,
            wire_bytes: tunnel.driver.wire_bytes(),
            elapsed: began.elapsed(),
            ..Report::default()
        };
        entrance.close(Duration::ZERO).await;
        Ok((report, arrivals.finish()))
    }

    async fn take(
        &self,
        arrivals: &mut Arrivals<'_>,
        on_datagram: impl Fn(usize),
    ) -> io::Result<()> {
        let mut buffer = [0; 2 * LEN];
        while arrivals.next < arrivals.plan.datagrams() {
            let len = self.socket.recv(&mut buffer).await?;
            arrivals.add(&buffer[..len]);
            on_datagram(len);
        }
        Ok(())
    }
}

/// Returns once the last datagram can no longer come.
async fn send(plan: &Plan, port: SocketAddr) -> io::Result<()> {
    let (socket, start) = (UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?, Instant::now());
    for number in 0..plan.datagrams() {
        sleep_until(start + GAP * number).await;
        socket.send_to(&plan.datagram(number), port).await?;
    }
    sleep(LATENCY * 2).await;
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
                && datagram == self.plan.datagram(number)
        };
        match number.filter(is_right) {
            Some(number) => {
                self.skip_to(number);
                self.next += 1;
            }
            None => self.delivery.wrong_bytes += datagram.len().max(1) as u64,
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
        [0, 2, 2, 1].into_iter().for_each(|number| arrivals.add(&plan.datagram(number)));
        arrivals.add(&[&plan.datagram(3)[..LEN - 1], &[!plan.datagram(3)[LEN - 1]]].concat());
        let (delivery, len) = (arrivals.finish(), LEN as u64);
        assert_eq!(delivery.wrong_bytes, 3 * len);
        assert_eq!(delivery.gaps, [len..2 * len, 3 * len..plan.stream_len()]);
    }
}
