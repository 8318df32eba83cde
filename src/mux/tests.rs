use std::pin::pin;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use fastrand::Rng;

use super::outgoing::FIRST_CREDIT;
use super::*;

const LIMITS: Limits = Limits { streams: 8, queue: 1 << 20 };

fn context() -> Context<'static> {
    Context::from_waker(Waker::noop())
}

fn at_once<T>(future: impl Future<Output = T>) -> Option<T> {
    match pin!(future).poll(&mut context()) {
        Poll::Ready(value) => Some(value),
        Poll::Pending => None,
    }
}

fn pair() -> (Mux, Mux) {
    (Mux::new(Side::Opening, LIMITS), Mux::new(Side::Accepting, LIMITS))
}

/// Carries all waiting messages from `near` to `far`, and then from `far` to `near`.
fn exchange(near: &Mux, far: &Mux) {
    for (from, to) in [(near, far), (far, near)] {
        while let Some(message) = from.take_message(64 << 10) {
            to.on_message(message.chunks.concat().into()).unwrap();
        }
    }
}

fn connect(near: &Mux, far: &Mux) -> ((Writer, Reader), (Writer, Reader)) {
    let ours = at_once(near.open("label".into())).unwrap().unwrap();
    exchange(near, far);
    let (label, writer, reader) = at_once(far.accept()).unwrap().unwrap();
    assert_eq!(label, "label");
    (ours, (writer, reader))
}

/// Writes until the writer must wait, and returns how much that was.
fn fill(writer: &mut Writer) -> usize {
    let mut total = 0;
    while let Poll::Ready(room) = writer.poll_room(&mut context()) {
        total += room.clone().unwrap();
        writer.push(vec![0; room.unwrap()].into());
    }
    total
}

fn drain(reader: &mut Reader) -> usize {
    std::iter::from_fn(|| at_once(reader.read(usize::MAX))?.unwrap()).map(|it| it.len()).sum()
}

struct End {
    writer: Option<Writer>,
    reader: Option<Reader>,
    unsent: Bytes,
    expected: Bytes,
}

impl End {
    /// Writes and reads a little, and returns whether there is more to do.
    fn step(&mut self, rng: &mut Rng) -> bool {
        if let Some(writer) = &mut self.writer {
            let len = self.unsent.len().min(1 << rng.u8(..18));
            let mut piece = [self.unsent.slice(..len)];
            at_once(writer.write_all(&mut piece)).transpose().unwrap();
            self.unsent = self.unsent.slice(len - piece[0].len()..);
            if self.unsent.is_empty() {
                self.writer.take().unwrap().finish();
            }
        }
        match self.reader.as_mut().and_then(|reader| at_once(reader.read(1 << rng.u8(..18)))) {
            Some(Ok(Some(bytes))) => assert_eq!(bytes, self.expected.split_to(bytes.len())),
            Some(ending) => {
                assert_eq!((ending, self.expected.len()), (Ok(None), 0));
                self.reader = None;
            }
            None => {}
        }
        self.writer.is_some() || self.reader.is_some()
    }
}

#[test]
fn streams_arrive_whole_in_any_order_of_messages_and_are_then_forgotten() {
    let contents = |seed: u64| {
        let mut rng = Rng::with_seed(seed);
        let len = rng.usize(..400_000) >> rng.u8(..12);
        let mut bytes = vec![0; len];
        rng.fill(&mut bytes);
        Bytes::from(bytes)
    };
    let end = |(writer, reader), sends: u64| End {
        writer: Some(writer),
        reader: Some(reader),
        unsent: contents(sends),
        expected: contents(sends ^ 1),
    };
    for seed in 0..20 {
        let (rng, (near, far)) = (&mut Rng::with_seed(seed), pair());
        let (mut ends, mut flying, mut opened) = (Vec::new(), Vec::new(), 0u8);
        for step in 0.. {
            assert!(step < 1_000_000, "seed {seed} hangs");
            if opened < 10
                && let Some(halves) = at_once(near.open(vec![opened].into()))
            {
                ends.push(end(halves.unwrap(), 2 * u64::from(opened)));
                opened += 1;
            }
            if let Some(Ok((label, writer, reader))) = at_once(far.accept()) {
                ends.push(end((writer, reader), 2 * u64::from(label[0]) + 1));
            }
            ends.retain_mut(|end| end.step(rng));
            for (from, to) in [(&near, &far), (&far, &near)] {
                let limit = rng.usize(2048..100_000);
                let message = from
                    .take_message(limit)
                    .inspect(|it| assert!(it.chunks.concat().len() <= limit));
                flying.extend(message.map(|message| (to, message.chunks.concat())));
            }
            if !flying.is_empty() && rng.bool() {
                let (to, bytes) = flying.swap_remove(rng.usize(..flying.len()));
                to.on_message(bytes.into()).unwrap();
            }
            if opened == 10 && [&near, &far].iter().all(|it| it.0.locked().known_streams() == 0) {
                break;
            }
        }
        assert!(ends.is_empty());
    }
}

#[test]
fn a_stream_that_is_not_read_holds_little_and_stops_no_other() {
    let (near, far) = pair();
    let ((mut stuck, _back), _never_read) = connect(&near, &far);
    let ((mut writer, _back), (_answer, mut reader)) = connect(&near, &far);
    let (mut held, mut last_trip) = (0, 0);
    for _ in 0..12 {
        held += fill(&mut stuck);
        fill(&mut writer);
        exchange(&near, &far);
        last_trip = drain(&mut reader);
        exchange(&near, &far);
    }
    assert_eq!((held, last_trip), (FIRST_CREDIT, LIMITS.queue));
}

#[test]
fn a_reset_follows_its_data_and_is_never_a_clean_end() {
    let (near, far) = pair();
    let ((mut writer, reader), (mut far_writer, mut far_reader)) = connect(&near, &far);
    at_once(writer.write_all(&mut ["part".into()])).unwrap().unwrap();
    drop((writer, reader));
    exchange(&near, &far);
    assert_eq!(at_once(far_reader.read(9)), Some(Ok(Some("part".into()))));
    assert_eq!(at_once(far_reader.read(9)), Some(Err(Reset::broken())));
    assert_eq!(at_once(far_writer.write_all(&mut ["x".into()])), Some(Err(Reset::broken())));
    drop((far_writer, far_reader));
    exchange(&far, &near);
    assert!(at_once(near.drained()).and(at_once(far.drained())).is_some());

    let (_ours, (_writer, mut reader)) = connect(&near, &far);
    far.close("gone");
    assert_eq!(at_once(reader.read(9)), Some(Err(Reset::new(Cause::CarrierEnded, "gone"))));
}

#[test]
fn a_writer_learns_whether_everything_was_read() {
    for reads_all in [true, false] {
        let (near, far) = pair();
        let ((mut writer, _back), (_answer, mut reader)) = connect(&near, &far);
        at_once(writer.write_all(&mut ["data".into()])).unwrap().unwrap();
        writer.finish();
        exchange(&near, &far);
        assert!(at_once(writer.deliver()).is_none());
        if reads_all {
            drain(&mut reader);
        }
        drop(reader);
        exchange(&near, &far);
        assert_eq!(at_once(writer.deliver()).map(|it| it.is_ok()), Some(reads_all));
    }
}

#[test]
fn a_keystroke_gets_a_prompt_message_ahead_of_bulk() {
    let (near, far) = pair();
    let ((mut bulk, _back), _bulk_end) = connect(&near, &far);
    let ((mut keys, _back), (_answer, mut reader)) = connect(&near, &far);
    fill(&mut bulk);
    let overtaken = near.take_message(8192).unwrap();
    at_once(keys.write_all(&mut ["k".into()])).unwrap().unwrap();
    let key = near.take_message(8192).unwrap();
    assert!(
        !overtaken.is_prompt
            && key.is_prompt
            && (key.light_streams.len(), key.bulk_streams.len()) == (1, 1)
            && key.chunks.concat().len() < 16
    );
    far.on_message(key.chunks.concat().into()).unwrap();
    assert_eq!(drain(&mut reader), 1);
}

#[test]
fn idle_streams_give_their_credit_back_to_a_busy_one() {
    let (near, far) = pair();
    let run = |writer: &mut Writer, reader: &mut Reader, limit: usize| {
        for _ in 0..limit {
            fill(writer);
            exchange(&near, &far);
            drain(reader);
            exchange(&near, &far);
        }
    };
    let ((mut idle, _back), (_answer, mut idle_reader)) = connect(&near, &far);
    run(&mut idle, &mut idle_reader, 8);
    for _ in 0..6 {
        let ((mut writer, _back), (_answer, mut reader)) = connect(&near, &far);
        run(&mut writer, &mut reader, 6);
    }
    assert_eq!(fill(&mut idle), FIRST_CREDIT);
}

#[test]
fn the_golden_message_holds_and_a_breach_of_credit_is_refused() {
    let (near, far) = pair();
    let (mut writer, reader) = at_once(near.open("h:1".into())).unwrap().unwrap();
    at_once(writer.write_all(&mut ["hi".into()])).unwrap().unwrap();
    writer.reset(Reset::new(Cause::NotPermitted, "no"));
    drop(reader);
    let message = near.take_message(2048).unwrap().chunks.concat();
    assert_eq!(
        format!("message {}\n", hex::encode(message)),
        include_str!("../../proto/golden/mux.txt")
    );

    let too_much = [&[0, 0, 0, 1, 0x81, 0x80, 4][..], &[0; FIRST_CREDIT + 1]].concat();
    assert_eq!(far.on_message(too_much.into()), Err(Malformed("use of credit")));
}

#[test]
fn a_wild_stream_number_is_refused_before_it_costs_anything() {
    for (stream, known) in [(127, 128), (128, 0), (u64::MAX, 0)] {
        let (far, mut message) = (pair().1, Vec::new());
        frame::Header { stream, body: frame::Body::Stop }.write(&mut message);
        assert_eq!(far.on_message(message.into()).is_ok(), known > 0);
        assert_eq!(far.0.locked().known_streams(), known);
    }
}
