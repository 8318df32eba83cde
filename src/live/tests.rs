//! A packer, three links and a playout, in simulated time.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fastrand::Rng;

use super::fuzz::{keys, playout};
use super::packer::Packer;
use super::unpacker::Unpacker;
use crate::code::Params;
use crate::link::MIN_DATAGRAM_ROOM;
use crate::session::{Played, Playout};
use crate::wire::blocks::Sealed;
use crate::wire::frame::{Frame, Kind, PACKET_HEAD};
use crate::wire::golden::check;
use crate::wire::live::Position;
use crate::wire::piece::BYTES_AT;

const LATENCY: Duration = ms(40);

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Given a path, the time and a packet, a network returns the packet's delay, or `None` if it is lost.
type Network<'a> = &'a mut dyn FnMut(usize, Duration, &mut Vec<u8>) -> Option<Duration>;

struct Outcome {
    /// Each delivered datagram's index, and how long it took.
    delays: Vec<(usize, Duration)>,
    gaps: Vec<Range<Position>>,
    playout: Playout,
    blocks: usize,
    longest_packet: usize,
    most_held: usize,
}

fn seal(packer: &mut Packer, number: u64) -> Option<Sealed> {
    let block = packer.poll_block()?;
    Some(keys(packer.code.params()).seal(packer.code, number, Kind::Live, block))
}

fn datagram(index: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(index as u64).fill(&mut bytes);
    bytes
}

/// Sends datagrams of these lengths, `pace` apart, from a clock that runs at `speed`. Checks that each
/// datagram comes out once, whole and in order, or else is in a gap.
fn run(params: Params, lens: &[usize], pace: Duration, speed: f64, net: Network<'_>) -> Outcome {
    let zero = Instant::now();
    let mut packer = Packer::new(params, false, LATENCY, zero);
    let playout = playout(params, LATENCY, zero);
    let (delays, gaps, blocks, longest_packet, most_held) = Default::default();
    let mut it = Outcome { delays, gaps, playout, blocks, longest_packet, most_held };
    let mut under_way = BTreeMap::<(Duration, u64, usize), Bytes>::new();
    let (mut unpacker, mut now, mut sent) = (Unpacker::default(), Duration::ZERO, 0);
    let mut sealed = 0;
    while now < pace * lens.len() as u32 + ms(5000) {
        let senders_now = zero + now.mul_f64(speed);
        while sent < lens.len() && pace * sent as u32 <= now {
            packer.push(sent as u32, &datagram(sent, lens[sent]), Duration::ZERO, senders_now);
            sent += 1;
        }
        packer.tick(senders_now);
        while let Some(block) = seal(&mut packer, sealed) {
            sealed += 1;
            it.blocks += usize::from(now <= pace * lens.len() as u32 + LATENCY);
            for (path, mut packet) in block.packets().iter().map(|it| it.to_vec()).enumerate() {
                it.longest_packet = it.longest_packet.max(packet.len());
                let Some(delay) = net(path, now, &mut packet) else { continue };
                under_way.insert((now + delay, block.number, path), packet.into());
            }
        }
        while let Some(entry) = under_way.first_entry().filter(|entry| entry.key().0 <= now) {
            let ((_, number, path), packet) = entry.remove_entry();
            it.playout.on_packet(path, number, packet, zero + now);
        }
        while let Some(Played { bytes, is_late }) = it.playout.poll(zero + now) {
            unpacker.unpack(&bytes, is_late, |client, bytes| {
                let index = client as usize;
                assert!(bytes == datagram(index, lens[index]));
                assert!(it.delays.last().is_none_or(|(last, _)| *last < index));
                it.delays.push((index, now - pace * client));
            });
        }
        let wake = it.playout.review(zero + now) - zero;
        it.most_held = it.most_held.max(it.playout.blocks_held());
        let alarm = packer.alarm().map(|at| (at - zero).div_f64(speed) + Duration::from_micros(1));
        let arrival = under_way.keys().next().map(|(at, ..)| *at);
        let next = (sent < lens.len()).then(|| pace * sent as u32);
        now = [wake].into_iter().chain(alarm).chain(arrival).chain(next).min().unwrap();
    }
    it.gaps = unpacker.gaps;
    let in_gaps = it.gaps.iter().flat_map(|gap| gap.start.datagrams..gap.end.datagrams);
    let mut all: Vec<u64> = it.delays.iter().map(|it| it.0 as u64).chain(in_gaps).collect();
    all.sort_unstable();
    assert!(all.into_iter().eq(0..lens.len() as u64));
    for place in it.gaps.iter().flat_map(|gap| [gap.start, gap.end]) {
        assert_eq!(place.bytes, lens[..place.datagrams as usize].iter().sum::<usize>() as u64);
    }
    it
}

fn three() -> Params {
    Params::new(3, 1).unwrap()
}

/// 400 datagrams of 1,316 bytes a second.
fn video(count: usize, net: Network<'_>) -> Outcome {
    run(three(), &vec![1316; count], Duration::from_micros(2500), 1.0, net)
}

impl Outcome {
    fn longest(&self) -> Duration {
        self.delays.iter().map(|(_, delay)| *delay).max().unwrap()
    }
}

#[test]
fn a_datagram_is_lost_only_with_two_of_its_packets() {
    let (mut rng, mut lost) = (Rng::with_seed(1), BTreeMap::<Duration, Vec<usize>>::new());
    let it = video(6000, &mut |path, now, _| {
        let is_lost = now < ms(15_000) && rng.f64() < 0.03;
        lost.entry(now).or_default().extend(is_lost.then_some(path));
        (!is_lost).then_some(ms(50))
    });
    let with = |count: Range<usize>| lost.values().filter(|it| count.contains(&it.len())).count();
    assert!(with(2..4) > 0);
    assert_eq!(it.delays.len(), 6000 - with(2..4));
    assert_eq!(it.playout.counts.unprotected_blocks, with(1..2) as u64);
    assert!(it.longest() <= ms(50) + LATENCY);
    for (path, counts) in it.playout.counts.paths[..3].iter().enumerate() {
        let expected = lost.values().filter(|it| it.contains(&path)).count() as u64;
        assert_eq!((counts.lost_packets, counts.late_packets), (expected, 0));
    }
    // Datagrams that waited behind a block do not leave all at once.
    let left_at =
        |at: usize| it.delays[at].1 + Duration::from_micros(2500) * it.delays[at].0 as u32;
    assert!((1..it.delays.len()).all(|at| left_at(at) >= left_at(at - 1) + ms(1)));
}

#[test]
fn a_dead_path_is_waited_for_only_at_first_and_again_once_it_is_back() {
    let it = video(1200, &mut |path, now, _| match path {
        1 if now >= ms(2000) => Some(ms(60)),
        1 if now >= ms(1000) => None,
        _ => Some(ms(50)),
    });
    assert_eq!(it.delays.len(), 1200);
    assert!(it.delays[..400].iter().all(|(_, delay)| *delay == ms(50)));
    assert!(it.delays[400..408].iter().all(|(_, delay)| (ms(85)..=ms(90)).contains(delay)));
    assert!(it.delays[450..800].iter().all(|(_, delay)| *delay == ms(50)));
    assert!(it.delays[820..].iter().all(|(_, delay)| *delay == ms(60)));
}

#[test]
fn a_liar_is_named_and_cannot_start_the_clock_early() {
    let it = video(400, &mut |path, _, packet| {
        *packet.last_mut().unwrap() ^= u8::from(path == 2);
        Some(if path == 2 { ms(1) } else { ms(200) })
    });
    assert_eq!((it.delays.len(), it.longest()), (400, ms(200)));
    let lies: Vec<u64> = it.playout.counts.paths[..3].iter().map(|it| it.false_packets).collect();
    assert!(lies[..2] == [0, 0] && lies[2] > 400, "{lies:?}");
}

#[test]
fn small_datagrams_share_a_block_and_do_not_wait_for_the_slowest_path() {
    let it = run(three(), &[10; 1000], Duration::from_micros(200), 1.0, &mut |path, _, packet| {
        *packet.last_mut().unwrap() ^= u8::from(path == 0);
        Some(if path == 0 { ms(30) } else { ms(10) })
    });
    assert!(it.delays.len() == 1000 && it.blocks <= 110, "{}", it.blocks);
    assert!(it.longest() <= ms(13));
    assert!(it.playout.counts.paths[0].false_packets >= it.blocks as u64);
    assert_eq!(it.playout.counts.unprotected_blocks, 0);
}

#[test]
fn a_slow_path_that_small_blocks_leave_behind_is_still_awaited_for_a_long_one() {
    let lens = [[10; 10].as_slice(), &[1316]].concat();
    let it = run(three(), &lens, ms(2), 1.0, &mut |path, _, _| Some(ms([10, 10, 45][path])));
    assert_eq!((it.delays.len(), it.playout.counts.unprotected_blocks), (11, 0));
}

#[test]
fn what_only_the_fastest_path_brings_in_time_is_left_out() {
    let it = video(100, &mut |path, _, _| Some(ms([10, 70, 90][path])));
    assert_eq!((it.delays.len(), it.gaps.len()), (0, 1));
    assert_eq!(it.playout.counts.needed_latency, Some(ms(60)));
    let late: Vec<bool> =
        it.playout.counts.paths[..3].iter().map(|it| it.late_packets >= 100).collect();
    assert_eq!(late, [false, true, true]);
}

#[test]
fn an_outage_leaves_no_backlog_and_a_longer_route_is_followed() {
    let outage = ms(1000)..ms(4000);
    let it = video(2000, &mut |_, now, _| {
        Some(ms(50) + if outage.contains(&now) { outage.end - now } else { Duration::ZERO })
    });
    assert!(it.longest() <= ms(50) + LATENCY && it.delays.len() >= 800 && it.gaps.len() == 1);

    let it = video(2000, &mut |_, now, _| Some(if now < ms(1000) { ms(50) } else { ms(300) }));
    assert!(it.gaps.len() == 1 && it.delays.len() >= 2000 - 800);
}

#[test]
fn clocks_may_drift_for_ten_minutes() {
    for speed in [0.9999, 1.0001] {
        // Every datagram's block waits for its deadline, since the first path brings only the beats between them.
        let mut net =
            |path, _, packet: &mut Vec<u8>| (path != 0 || packet.len() < 500).then_some(ms(50));
        let it = run(three(), &[1316; 3000], ms(200), speed, &mut net);
        assert_eq!(it.delays.len(), 3000);
        assert!(it.delays.iter().all(|(_, delay)| (ms(85)..=ms(90)).contains(delay)));
        assert!(it.most_held < 20, "{}", it.most_held);
    }
}

#[test]
fn every_size_comes_out_whole_or_not_at_all() {
    for (seed, (paths, tolerate)) in (0..).zip([(1, 0), (2, 0), (3, 1), (5, 2), (8, 1), (16, 7)]) {
        let (params, mut rng) = (Params::new(paths, tolerate).unwrap(), Rng::with_seed(seed));
        let mut lens = vec![0, 1, 65_507, 0, 65_527];
        lens.extend((0..100).map(|_| rng.usize(..=8000) >> rng.u8(..8)));
        let it = run(params, &lens, ms(1), 1.0, &mut |_, _, _| Some(ms(rng.u64(10..40))));
        assert_eq!(it.delays.len(), lens.len());
        assert!(it.longest_packet + PACKET_HEAD <= MIN_DATAGRAM_ROOM, "{params:?}");
        let it = run(params, &lens, ms(1), 1.0, &mut |_, now, _| {
            (now > ms(200) || rng.f64() > 0.4).then(|| ms(rng.u64(10..70)))
        });
        assert!(!it.gaps.is_empty());
    }
}

#[test]
fn a_datagram_after_a_pause_does_not_wait_and_an_idle_flow_falls_silent() {
    let zero = Instant::now();
    let mut packer = Packer::new(three(), true, LATENCY, zero);
    assert_eq!(packer.alarm(), None);
    packer.push(1, b"ping", Duration::ZERO, zero + ms(1000));
    let times = std::iter::from_fn(|| {
        let at = packer.alarm()?.max(zero + ms(1000));
        packer.tick(at);
        packer.poll_block().map(|_| at - zero)
    });
    assert_eq!(Vec::from_iter(times), [1000, 1100, 1500, 1900].map(ms));
}

#[test]
fn a_bonded_datagram_takes_one_packet_where_the_mtu_allows() {
    for (room, blocks) in [(MIN_DATAGRAM_ROOM, 13), (1410, 10)] {
        let now = Instant::now();
        let mut packer = Packer::new(three(), true, LATENCY, now);
        packer.fit_datagrams(Some(room));
        (0..10).for_each(|_| packer.push(1, &[0; 1316], Duration::ZERO, now));
        packer.tick(now + ms(2));
        let lens = Vec::from_iter(std::iter::from_fn(|| packer.poll_block()).map(|it| it.len()));
        assert!(
            lens.len() == blocks && lens.iter().all(|it| it + PACKET_HEAD + BYTES_AT <= room),
            "{lens:?}"
        );
    }
}

#[test]
fn a_flood_on_one_path_fills_only_its_own_buffer() {
    let now = Instant::now();
    let mut playout = playout(three(), LATENCY, now);
    let junk = Bytes::from(vec![0; 32 << 10]);
    (0..10_000).for_each(|number| playout.on_packet(0, number, junk.clone(), now));
    assert!(playout.blocks_held() <= 1024);
    let mut packer = Packer::new(three(), false, LATENCY, now);
    packer.push(1, &[0; 1316], Duration::ZERO, now);
    let block = seal(&mut packer, 0).unwrap();
    (1..3).for_each(|path| playout.on_packet(path, 0, block.packets()[path].to_vec().into(), now));
    assert!(playout.poll(now).is_some_and(|it| !it.is_late));
}

#[test]
fn the_vectors_of_live_blocks_hold() {
    let zero = Instant::now();
    let mut packer = Packer::new(three(), false, LATENCY, zero);
    packer.leave_out(5, zero);
    packer.push(2, b"attack", ms(1), zero + ms(5));
    packer.push(3, b"at dawn", ms(0), zero + ms(6));
    packer.tick(zero + ms(7));
    let block = seal(&mut packer, 0).unwrap();
    let frame = Frame::Packet(keys(three()).frame(&block, 0, 0, 0, 1)).encode().concat();
    check(include_str!("../../proto/golden/live.txt"), &[("frame", frame)]);
}
