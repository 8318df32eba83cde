//! Real QUIC connections through a model of a router, in simulated time.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use quinn::congestion::{ControllerFactory, CubicConfig};
use quinn_proto::{
    ClientConfig, Connection, ConnectionHandle, DatagramEvent, Dir, Endpoint, ServerConfig,
    StreamId,
};

use super::{Congestion, Control, Controllers};
use crate::link::quic::{buffers, endpoint};
use crate::link::shape::{Bottleneck, Shape};
use crate::link::{PublicKey, Service};
use crate::wire::Secret;

/// One end of a flow. The dialling end sends without end, and the other counts what it reads.
struct End {
    endpoint: Endpoint,
    connection: Option<(ConnectionHandle, Connection)>,
    stream: Option<StreamId>,
    read: u64,
}

/// A datagram, with the time at which it arrives and its flow.
type InFlight = (Instant, usize, BytesMut);

struct Network {
    now: Instant,
    flows: Vec<[End; 2]>,
    /// Each direction's router, and the datagrams that are past it.
    ways: [(Bottleneck, VecDeque<InFlight>); 2],
    unrest: Unrest,
    rng: fastrand::Rng,
    /// Makes the sender's own interface the bottleneck. Its socket blocks with this much queued.
    socket_holds: Option<Duration>,
}

/// What becomes of datagrams past the router, in both directions. Times are in milliseconds.
#[derive(Clone, Copy, Debug)]
enum Unrest {
    None,
    /// Each datagram is held for up to this long, and holds up those behind it, as on a radio link.
    Jitter(f64),
    /// Each datagram is held for up to this long, and others pass it.
    Scatter(f64),
    /// One datagram in fifty comes this much late, or early if the time is negative.
    Strays(f64),
    /// A host is busy, and now and then takes nothing for up to this long.
    Stalls(f64),
}

impl Unrest {
    /// When a datagram that was `due` arrives, if the last one before it does so at `last`.
    fn arrival(self, due: Instant, last: Option<Instant>, rng: &mut fastrand::Rng) -> Instant {
        let time = |ms: f64| Duration::from_secs_f64(ms.abs() / 1000.0);
        match self {
            Self::Jitter(ms) => (due + time(ms * rng.f64())).max(last.unwrap_or(due)),
            Self::Scatter(ms) => due + time(ms * rng.f64()),
            Self::Strays(ms) if rng.f64() < 0.02 => {
                if ms < 0.0 {
                    due - time(ms)
                } else {
                    due + time(ms)
                }
            }
            Self::Stalls(ms) if rng.f64() < 0.03 => Self::Jitter(ms).arrival(due, last, rng),
            Self::Stalls(_) => due.max(last.unwrap_or(due)),
            Self::Strays(_) | Self::None => due,
        }
    }
}

/// What a stretch of time showed: each flow's share of the link, and the share that overflowed.
#[derive(Debug)]
struct Seen {
    shares: Vec<f64>,
    dropped: f64,
}

fn shape(mbit: f64, round_trip_ms: u64, loss: f64, queue_ms: u64) -> Shape {
    Shape {
        bytes_per_second: Some((mbit * 125_000.0) as u64),
        round_trip: Duration::from_millis(round_trip_ms),
        loss,
        queue: Duration::from_millis(queue_ms),
        ..Shape::default()
    }
}

fn address() -> SocketAddr {
    ([127, 0, 0, 1], 1).into()
}

impl Network {
    fn new(shape: Shape, congestion: Congestion) -> Self {
        let now = Instant::now();
        let ways = [1, 2].map(|seed| (Bottleneck::new(shape, seed, now), VecDeque::new()));
        let rng = fastrand::Rng::with_seed(3);
        let mut network =
            Self { now, flows: Vec::new(), ways, unrest: Unrest::None, rng, socket_holds: None };
        network.join(Arc::new(Controllers(Control::new(congestion))));
        network
    }

    fn join(&mut self, controller: Arc<dyn ControllerFactory + Send + Sync>) {
        let key = Secret::from([1; 32]);
        let peers = [PublicKey::of(&key)];
        let mut transport = endpoint::transport(&Arc::default(), Service::Transfer, 1472);
        transport
            .congestion_controller_factory(controller)
            .receive_window(buffers::MAX_BYTES.into());
        let transport = Arc::new(transport);
        let mut server = ServerConfig::with_crypto(endpoint::tls_server(
            &[crate::link::ListenSpec::new(String::new(), key.clone(), peers.to_vec())],
            Service::Transfer,
        ));
        server.transport_config(transport.clone());
        let mut client = ClientConfig::new(endpoint::tls_client(&key, &peers, Service::Transfer));
        client.transport_config(transport);
        let mut ends = [None, Some(Arc::new(server))].map(|server| End {
            endpoint: Endpoint::new(Arc::default(), server, true, Some([3; 32])),
            connection: None,
            stream: None,
            read: 0,
        });
        ends[0].connection = ends[0].endpoint.connect(self.now, client, address(), "vpec").ok();
        self.flows.push(ends);
    }

    /// The first flow's sender's congestion window, in seconds of the link.
    fn window_seconds(&self) -> f64 {
        let window = self.flows[0][0].connection.as_ref().unwrap().1.stats().path.cwnd;
        window as f64 / self.ways[0].0.shape.bytes_per_second.unwrap() as f64
    }

    fn reshape(&mut self, shape: Shape) {
        self.ways.iter_mut().for_each(|(router, _)| router.shape = shape);
    }

    fn run(&mut self, seconds: f64) -> Seen {
        let end = self.now + Duration::from_secs_f64(seconds);
        self.flows.iter_mut().for_each(|[_, reader]| reader.read = 0);
        (self.ways[0].0.offered_bytes, self.ways[0].0.overflowed_bytes) = (0, 0);
        while self.now < end {
            self.step();
            self.now += Duration::from_micros(500);
        }
        let router = &self.ways[0].0;
        let capacity = router.shape.bytes_per_second.unwrap() as f64 * seconds;
        Seen {
            shares: self.flows.iter().map(|[_, reader]| reader.read as f64 / capacity).collect(),
            dropped: router.overflowed_bytes as f64 / router.offered_bytes as f64,
        }
    }

    fn step(&mut self) {
        let (now, mut buffer) = (self.now, Vec::new());
        for side in 0..2 {
            while let Some((_, flow, datagram)) =
                self.ways[1 - side].1.pop_front_if(|(at, ..)| *at <= now)
            {
                self.flows[flow][side].take(now, datagram);
            }
            for (flow, ends) in self.flows.iter_mut().enumerate() {
                let Some(connection) = ends[side].work(now) else { continue };
                let (router, passed) = &mut self.ways[side];
                let full_at =
                    self.socket_holds.map(|time| now + time + router.shape.round_trip / 2);
                while full_at.zip(passed.back()).is_none_or(|(full_at, last)| last.0 < full_at)
                    && let Some(transmit) = connection.poll_transmit(now, 1, &mut buffer)
                {
                    if let Some(due) = router.offer(transmit.size, now) {
                        let last = passed.back().map(|&(at, ..)| at);
                        let at = self.unrest.arrival(due, last, &mut self.rng);
                        let place = passed.partition_point(|&(other, ..)| other <= at);
                        passed.insert(place, (at, flow, buffer[..transmit.size].into()));
                    }
                    buffer.clear();
                }
            }
        }
    }
}

impl End {
    fn take(&mut self, now: Instant, datagram: BytesMut) {
        let buffer = &mut Vec::new();
        match self.endpoint.handle(now, address(), None, None, datagram, buffer) {
            Some(DatagramEvent::NewConnection(incoming)) => {
                self.connection = self.endpoint.accept(incoming, now, buffer, None).ok();
            }
            Some(DatagramEvent::ConnectionEvent(_, event)) => {
                self.connection.as_mut().unwrap().1.handle_event(event);
            }
            _ => {}
        }
    }

    fn work(&mut self, now: Instant) -> Option<&mut Connection> {
        static DATA: [u8; 1 << 20] = [0; 1 << 20];
        let (handle, connection) = self.connection.as_mut()?;
        if connection.poll_timeout().is_some_and(|at| at <= now) {
            connection.handle_timeout(now);
        }
        while let Some(event) = connection.poll_endpoint_events() {
            self.endpoint
                .handle_event(*handle, event)
                .into_iter()
                .for_each(|e| connection.handle_event(e));
        }
        while connection.poll().is_some() {}
        assert!(!connection.is_closed());
        if connection.side().is_client() {
            self.stream = self.stream.or_else(|| connection.streams().open(Dir::Bi));
            connection.set_send_window(buffers::send_window(connection.stats().path.cwnd));
            if let Some(stream) = self.stream {
                let _ =
                    connection.send_stream(stream).write_chunks(&mut [Bytes::from_static(&DATA)]);
            }
        } else {
            self.stream = self.stream.or_else(|| connection.streams().accept(Dir::Bi));
            if let Some(stream) = self.stream {
                let mut stream = connection.recv_stream(stream);
                let mut chunks = stream.read(true).unwrap();
                while let Ok(Some(chunk)) = chunks.next(usize::MAX) {
                    self.read += chunk.bytes.len() as u64;
                }
                let _ = chunks.finalize();
            }
        }
        Some(connection)
    }
}

#[track_caller]
fn assert_fills(seen: &Seen, share: f64, dropped: f64) {
    assert!(seen.shares[0] >= share && seen.dropped <= dropped, "{seen:?}");
}

#[test]
fn links_of_many_shapes_are_filled_and_not_flooded() {
    for (mbit, round_trip_ms, loss, queue_ms) in [
        (20.0, 2, 0.0, 1),
        (20.0, 40, 0.0, 5),
        (20.0, 40, 0.0, 50),
        (20.0, 40, 0.0, 1000),
        (20.0, 600, 0.0, 200),
        (0.25, 40, 0.0, 50),
        (50.0, 100, 0.01, 50),
        (10.0, 100, 0.03, 50),
        (2.0, 1200, 0.01, 200),
    ] {
        println!("{mbit} Mbit/s, {round_trip_ms} ms, a loss of {loss}, a queue of {queue_ms} ms");
        let link = shape(mbit, round_trip_ms, loss, queue_ms);
        let mut network = Network::new(link, Congestion::Adaptive);
        network.run(5.0);
        assert_fills(&network.run(15.0), 0.8, 0.04);
    }
}

#[test]
fn a_long_link_is_full_within_seven_round_trips_of_dialling() {
    let mut network = Network::new(shape(20.0, 600, 0.0, 200), Congestion::Adaptive);
    assert!(network.run(7.0 * 0.6).dropped < 0.1);
    assert_fills(&network.run(6.0), 0.9, 0.02);
}

#[test]
fn a_long_fast_link_with_some_noise_stays_full() {
    let mut network = Network::new(shape(400.0, 200, 0.001, 50), Congestion::Adaptive);
    network.run(4.0);
    // A loss holds back up to two round trips of bytes, so a short run would say little.
    assert_fills(&network.run(22.0), 0.94, 0.005);
}

#[test]
fn every_setting_follows_a_link_that_slows_down_and_recovers() {
    for congestion in [Congestion::Adaptive, Congestion::Bbr, Congestion::Cubic] {
        let mut network = Network::new(shape(10.0, 100, 0.0, 100), congestion);
        network.run(5.0);
        for (mbit, seconds_to_follow) in [(0.5, 3.0), (10.0, 6.0)] {
            network.reshape(shape(mbit, 100, 0.0, 100));
            network.run(seconds_to_follow);
            assert_fills(&network.run(10.0), 0.85, 0.03);
        }
    }
}

#[test]
fn a_lossy_route_that_becomes_longer_is_filled_again() {
    for unrest in [Unrest::None, Unrest::Jitter(5.0)] {
        let mut network = Network::new(shape(10.0, 100, 0.01, 50), Congestion::Adaptive);
        network.unrest = unrest;
        network.run(5.0);
        network.reshape(shape(10.0, 200, 0.01, 50));
        network.run(10.0);
        assert_fills(&network.run(10.0), 0.8, 0.02);
    }
}

#[test]
fn a_cubic_flow_that_joins_gets_its_share() {
    for link in [shape(20.0, 40, 0.0, 50), shape(10.0, 10, 0.0, 20), shape(10.0, 100, 0.0, 100)] {
        let mut network = Network::new(link, Congestion::Adaptive);
        network.run(5.0);
        network.join(Arc::new(CubicConfig::default()));
        network.run(10.0);
        let seen = network.run(15.0);
        assert!(seen.shares.iter().all(|&share| share > 0.25), "{link:?}: {seen:?}");
    }
}

#[test]
fn a_cubic_flow_is_not_starved_behind_a_short_queue() {
    for link in [shape(20.0, 200, 0.0, 8), shape(20.0, 100, 0.0, 5)] {
        let mut network = Network::new(link, Congestion::Adaptive);
        network.run(5.0);
        network.join(Arc::new(CubicConfig::default()));
        network.run(10.0);
        let seen = network.run(30.0);
        assert!(seen.shares[1] > 0.08 && seen.dropped < 0.015, "{link:?}: {seen:?}");
    }
}

#[test]
fn a_cubic_flow_is_not_starved_behind_a_policer() {
    for link in [shape(20.0, 40, 0.0, 50), shape(10.0, 20, 0.0, 100), shape(20.0, 100, 0.0, 20)] {
        let mut network = Network::new(Shape { is_policed: true, ..link }, Congestion::Adaptive);
        network.run(5.0);
        network.join(Arc::new(CubicConfig::default()));
        network.run(5.0);
        let seen = network.run(20.0);
        assert!(
            seen.shares.iter().all(|&share| share > 0.2) && seen.dropped < 0.05,
            "{link:?}: {seen:?}"
        );
    }
}

#[test]
fn the_allowance_outlives_a_change_of_address_and_streams_get_none_of_it() {
    let (control, now) = (Control::new(Congestion::Adaptive), Instant::now());
    // quinn builds a controller for each address of the other end.
    let [_, controller] = [(); 2].map(|()| Arc::new(Controllers(control.clone())).build(now, 1200));
    let own = controller.window();
    assert_eq!(control.window_for_streams(), None);
    control.note_datagram(1000);
    assert!(controller.window() > 10 * own);
    assert_eq!(control.window_for_streams(), Some(own));
}

#[test]
fn a_link_that_loses_in_bursts_is_still_used() {
    let link = Shape { burst: Duration::from_millis(20), ..shape(20.0, 40, 0.01, 50) };
    let mut network = Network::new(link, Congestion::Adaptive);
    network.run(5.0);
    assert_fills(&network.run(15.0), 0.6, 0.03);
}

#[track_caller]
fn assert_fills_despite(unrest: Unrest, link: Shape, dropped: f64) {
    println!("{unrest:?} on {link:?}");
    let mut network = Network { unrest, ..Network::new(link, Congestion::Adaptive) };
    network.run(5.0);
    assert_fills(&network.run(15.0), 0.7, dropped);
}

#[test]
fn packets_out_of_order_are_not_taken_for_lost() {
    for ms in [-10.0, -5.0, 10.0, 30.0] {
        assert_fills_despite(Unrest::Strays(ms), shape(20.0, 40, 0.0, 50), 0.03);
    }
    assert_fills_despite(Unrest::Scatter(20.0), shape(20.0, 40, 0.0, 50), 0.03);
}

#[test]
fn jitter_is_not_taken_for_a_queue() {
    for unrest in [Unrest::Jitter(5.0), Unrest::Jitter(20.0), Unrest::Scatter(20.0)] {
        for link in [shape(20.0, 40, 0.01, 50), shape(50.0, 100, 0.01, 50)] {
            assert_fills_despite(unrest, link, 0.03);
        }
    }
}

#[test]
fn a_queue_that_jitter_hides_is_not_flooded() {
    assert_fills_despite(Unrest::Jitter(5.0), shape(20.0, 40, 0.0, 15), 0.01);
    assert_fills_despite(Unrest::Jitter(20.0), shape(20.0, 40, 0.0, 15), 0.01);
    assert_fills_despite(Unrest::Stalls(15.0), shape(20.0, 40, 0.0, 20), 0.01);
}

#[test]
fn a_link_that_slows_down_at_any_moment_is_not_taken_for_a_shared_one() {
    for seconds in (4..=24).map(|halves| f64::from(halves) / 2.0) {
        let mut network = Network::new(shape(20.0, 20, 0.0, 60_000), Congestion::Adaptive);
        network.run(seconds);
        network.reshape(shape(2.0, 20, 0.0, 60_000));
        network.run(40.0);
        assert!(network.window_seconds() < 0.4, "{seconds}: {}", network.window_seconds());
    }
}

#[test]
fn a_queue_that_never_overflows_is_kept_short() {
    let mut network = Network::new(shape(20.0, 20, 0.0, 60_000), Congestion::Adaptive);
    for mbit in [20.0, 2.0] {
        network.reshape(shape(mbit, 20, 0.0, 60_000));
        network.run(30.0);
        assert_fills(&network.run(10.0), 0.9, 0.0);
        assert!(network.window_seconds() < 0.4, "{}", network.window_seconds());
    }
}

#[test]
fn a_long_queue_that_cubic_fills_is_not_left_to_it() {
    let mut network = Network::new(shape(10.0, 40, 0.0, 1000), Congestion::Adaptive);
    network.run(5.0);
    network.join(Arc::new(CubicConfig::default()));
    network.run(60.0);
    let seen = network.run(60.0);
    assert!(seen.shares.iter().all(|&share| share > 0.2), "{seen:?}");
}

#[test]
fn a_window_that_the_socket_holds_back_does_not_grow() {
    let mut network = Network::new(shape(20.0, 20, 0.0, 60_000), Congestion::Adaptive);
    network.socket_holds = Some(Duration::from_millis(30));
    network.run(20.0);
    assert_fills(&network.run(5.0), 0.9, 0.0);
    assert!(network.window_seconds() < 0.15, "{}", network.window_seconds());
}

#[test]
fn the_cubic_setting_takes_every_loss_for_congestion() {
    let mut network = Network::new(shape(20.0, 100, 0.01, 50), Congestion::Cubic);
    network.run(5.0);
    assert!(network.run(10.0).shares[0] < 0.2);
}
