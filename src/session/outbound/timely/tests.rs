use super::*;
use crate::wire::Secret;
use crate::wire::blocks::BlockKeys;
use crate::wire::frame::Kind;
use crate::wire::handshake::Terms;
use crate::wire::plan::Cut;

const LATENCY: Duration = Duration::from_secs(1);

struct Sender {
    timely: Timely,
    params: Params,
    keys: BlockKeys,
    now: Instant,
}

impl Sender {
    fn new(is_bonded: bool) -> Self {
        let (params, now) = (Params::new(3, 1).unwrap(), Instant::now());
        let keys =
            BlockKeys::new(&Secret::from([1; 32]), &Terms::tunnel(params, LATENCY, is_bonded));
        let mut sender = Self { timely: Timely::new(params, now), params, keys, now };
        sender.wait(0);
        sender
    }

    fn open(&mut self) -> Option<Channel> {
        self.timely.unused_channel().filter(|it| self.timely.open(*it, LATENCY))
    }

    fn push(&mut self, channel: Channel) {
        let (code, number) =
            (Cut::chosen_code(self.params, None), self.timely.reserve(channel).unwrap());
        self.timely.add_block(self.keys.seal(code, number, Kind::Live, vec![0; 100]), self.now);
    }

    fn wait(&mut self, millis: u64) {
        self.now += Duration::from_millis(millis);
        let choice = Choice { in_use: self.params.all_paths(), ..Choice::default() };
        self.timely.tick(choice, |path| Duration::from_millis(10 + path as u64), self.now);
    }

    fn departures(&mut self, path: usize) -> Vec<Departure> {
        std::iter::from_fn(|| self.timely.next_departure(path, self.now)).collect()
    }
}

#[test]
fn a_quiet_channel_takes_turns_with_a_busy_one_and_stale_packets_stay_behind() {
    let mut sender = Sender::new(false);
    let [busy, quiet] = [4, 2].map(|blocks| {
        let channel = sender.open().unwrap();
        (0..blocks).for_each(|_| sender.push(channel));
        channel
    });
    let turns = sender.departures(0).into_iter().map(|it| Channel::of_block(it.block.number));
    assert_eq!(Vec::from_iter(turns), [busy, quiet, busy, quiet, busy, busy]);
    sender.now += Deadline::longest_wait(LATENCY) + Duration::from_millis(1);
    assert!(sender.departures(1).is_empty());
}

#[test]
fn channels_are_few_and_never_open_twice() {
    let mut sender = Sender::new(false);
    let open: Vec<_> = std::iter::from_fn(|| sender.open()).take(2 * MAX_CHANNELS).collect();
    assert_eq!(open.len(), MAX_CHANNELS);
    sender.timely.close(open[0]);
    assert!(!sender.timely.open(open[0], Duration::ZERO));
    assert!(sender.open().is_some_and(|it| !open.contains(&it)));
}

#[test]
fn silence_moves_a_bonded_block_once_to_each_other_path() {
    let mut sender = Sender::new(true);
    let (channel, mut sendings) = (sender.open().unwrap(), [0; 3]);
    sender.push(channel);
    for _ in 0..200 {
        sender.wait(10);
        (0..3).for_each(|path| sendings[path] += sender.departures(path).len());
    }
    assert_eq!(sendings, [1; 3]);
}

#[test]
fn a_path_that_only_trickles_falls_silent_in_time_for_a_repeat() {
    let began = Instant::now();
    let mut track = Track::new(began);
    track.overdue_after = LATENCY / 2;
    (0..100).for_each(|block| _ = track.give(block, 100, began));
    let silent_after = (1..100).find_map(|newest| {
        let passed = Duration::from_millis(20 * newest);
        let report = Report { newest, arrived_at: passed.as_micros() as u64, ..Report::default() };
        track.on_report(&report, began + passed);
        (track.silent_at().unwrap() <= began + passed).then_some(passed)
    });
    assert!((LATENCY / 2..LATENCY * 3 / 4).contains(&silent_after.unwrap()), "{silent_after:?}");
}

#[test]
fn a_report_of_loss_repeats_a_coded_packet_only_on_the_path_that_lost_it() {
    let mut sender = Sender::new(false);
    let channel = sender.open().unwrap();
    (0..5).for_each(|_| sender.push(channel));
    (0..3).for_each(|path| assert_eq!(sender.departures(path).len(), 5));
    let report = Report { path: 1, newest: 5, missing: 1 << 4, ..Report::default() };
    (0..3).for_each(|_| sender.timely.on_report(1, &report, sender.now));
    sender.wait(0);
    assert_eq!([0, 1, 2].map(|path| sender.departures(path).len()), [0, 1, 0]);
}
