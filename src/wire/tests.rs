use std::time::Duration;

use bytes::Bytes;

use super::blocks::BlockKeys;
use super::control::*;
use super::frame::*;
use super::handshake::*;
use super::records::*;
use super::*;
use crate::code::{Code, Params};

const TERMS: Terms = Terms {
    paths: 3,
    tolerate: 1,
    mode: Mode::Default,
    repair: true,
    timeout: Duration::from_secs(30),
    wishes: Appended(None),
};
const GRANT: Grant =
    Grant { limit: 42, timeout: Duration::from_millis(1500), accepted: Appended(None) };

fn vectors() -> Vec<(&'static str, Vec<u8>)> {
    let frame = |frame: Frame| {
        let bytes = frame.clone().encode().concat();
        assert_eq!(Frame::parse(bytes.clone().into()), Ok(frame));
        bytes
    };
    let body = || Bytes::from_static(b"\xaa\xbb");
    let packet =
        |kind, round| Frame::Packet(PacketFrame { block: 7, kind, round, chunks: vec![body()] });
    let attributes = Attributes { mode: 0o644, seconds: -1, nanoseconds: 5 };
    let records = [
        Record::List(Entry::Enter { name: b"d".to_vec(), attributes }),
        Record::List(Entry::File { name: b"f".to_vec(), size: 300, crowded: false }),
        Record::List(Entry::Link { name: b"l".to_vec(), target: b"f".to_vec(), attributes }),
        Record::List(Entry::Skipped("s".to_owned())),
        Record::List(Entry::Leave),
        Record::Next,
        Record::Begin { size: Some(300), attributes },
        Record::Data(1),
        Record::Keep(2),
        Record::Hole(297),
        Record::Close,
        Record::Abandon("a".to_owned()),
        Record::End,
    ];
    let mut tally = Tally {
        blocks: 1,
        repaired_blocks: 2,
        erased_blocks: 3,
        short_blocks: 4,
        ..Tally::default()
    };
    tally.paths[1] = PathTally { lies: 5, suspicions: 6, late_blocks: 7 };
    let (first_failed_entry, notices, failure) =
        (Some("e".to_owned()), vec!["n".to_owned()], Some("f".to_owned()));
    let receipt = Some(Receipt {
        files: 1,
        bytes: 2,
        reused_bytes: 3,
        erased_bytes: 4,
        failed_entries: 5,
        first_failed_entry,
        notices,
        failure,
    });
    let status = ReceiverStatus {
        confirmed: 8,
        limit: 50,
        repairs: vec![(8, 1)],
        lagging: 4,
        notes_sent: 3,
        tally,
        receipt,
        pulse: Appended(None),
    };
    let farewell = Some(Farewell::Abort("why".to_owned()));
    let sealed = |mode, kind| {
        let code = Code::polytope(Params::new(3, 1).unwrap());
        BlockKeys::new(&Secret::from([1; 32]), mode)
            .seal(code, 7, kind, b"attack at dawn".to_vec())
            .packets[0]
            .to_vec()
    };
    vec![
        ("frame-open", frame(Frame::open(true, body()))),
        ("frame-refuse-version", frame(Frame::Refuse(Refuse::Version(2)))),
        ("frame-refuse-secret", frame(Frame::Refuse(Refuse::Secret))),
        ("frame-refuse-forgotten", frame(Frame::Refuse(Refuse::Forgotten))),
        ("frame-accept", frame(Frame::Accept(body()))),
        ("frame-probe", frame(Frame::Probe)),
        ("frame-control", frame(Frame::Control { number: 9, sealed: body() })),
        ("frame-data", frame(packet(Kind::Data, 0))),
        ("frame-metadata-repair", frame(packet(Kind::Metadata, 1))),
        ("terms", serialize(&TERMS)),
        ("grant", serialize(&GRANT)),
        (
            "sender-status",
            serialize(&SenderStatus {
                sent: 300,
                notes_received: 2,
                notes_taken: 1,
                farewell,
                round_trips: Appended(None),
            }),
        ),
        ("receiver-status", serialize(&ReceiverMessage::Status(status.into()))),
        (
            "note",
            serialize(&ReceiverMessage::Note {
                index: 1,
                replies: vec![Reply::Chunk([3; 32]), Reply::Done],
            }),
        ),
        ("records", records.iter().flat_map(serialize).collect()),
        ("packet-data", sealed(Mode::Default, Kind::Data)),
        ("packet-data-pure", sealed(Mode::Pure, Kind::Data)),
        ("packet-metadata-pure", sealed(Mode::Pure, Kind::Metadata)),
    ]
}

#[test]
fn the_golden_vectors_hold() {
    let lines: String = vectors()
        .into_iter()
        .map(|(name, bytes)| format!("{name} {}\n", hex::encode(bytes)))
        .collect();
    assert!(lines == include_str!("../../proto/golden/wire.txt"), "the format is now:\n{lines}");
}

/// Checks the bytes that `new` adds to `old`, and that either can be read.
#[track_caller]
fn assert_appends<T>(old: T, new: T, tail: &[u8])
where
    T: serde::Serialize + serde::de::DeserializeOwned + PartialEq + std::fmt::Debug,
{
    assert_eq!(serialize(&new), [&serialize(&old), tail].concat());
    for message in [old, new] {
        assert_eq!(postcard::from_bytes::<T>(&serialize(&message)).unwrap(), message);
    }
}

#[test]
fn later_fields_are_appended_to_the_first_releases_messages() {
    let (offered, patience) = (Capabilities::PATH_TIMING, Some(Duration::new(2, 5)));
    let wishes = Wishes { offered, required: Capabilities::NONE, patience }.into();
    assert_appends(TERMS, Terms { wishes, ..TERMS }, &[1, 0, 1, 2, 5]);
    assert_appends(GRANT, Grant { accepted: offered.into(), ..GRANT }, &[1]);
    let status = SenderStatus { round_trips: vec![20, 0, 300].into(), ..SenderStatus::default() };
    assert_appends(SenderStatus::default(), status, &[3, 20, 0, 0xac, 2]);
    let status = ReceiverStatus { pulse: 7.into(), ..ReceiverStatus::default() };
    assert_appends(ReceiverStatus::default(), status, &[7]);
}

#[test]
fn a_recorded_hello_leads_to_keys_that_its_recorder_lacks() {
    let (secret, grant) = (Secret::generate(), GRANT);
    let (mut initiator, hello) = Initiator::start(&secret, &TERMS);
    assert!(Responder::read(&Secret::generate(), &hello).is_none());
    let [(first, answer), (replayed, _)] =
        [(); 2].map(|()| Responder::read(&secret, &hello).unwrap().accept(grant));
    assert!(initiator.finish(&answer[1..]).is_err());
    let (mut ours, _) = initiator.finish(&answer).unwrap();

    let (number, sealed) = ours.control.seal(&7u8);
    assert_eq!(first.control.open(number, &sealed), Ok(7u8));
    for (cipher, number) in
        [(&replayed.control, number), (&first.control, number + 1), (&ours.control, number)]
    {
        assert!(cipher.open::<u8>(number, &sealed).is_err());
    }

    let params = Params::new(3, 1).unwrap();
    let block = ours.blocks.seal(Code::polytope(params), 4, Kind::Data, vec![0; 5000]);
    assert!(block.ciphertext.iter().filter(|&&byte| byte == 0).count() < 100);
    let packets: Vec<_> = block.packets.iter().map(|packet| Some(packet.to_vec().into())).collect();
    assert_eq!(first.blocks.open(params, 4, Kind::Data, &packets).unwrap().block, [0; 5000]);
    for (keys, number, kind) in
        [(&replayed, 4, Kind::Data), (&first, 5, Kind::Data), (&first, 4, Kind::Metadata)]
    {
        assert!(keys.blocks.open(params, number, kind, &packets).is_err());
    }
}

#[test]
fn fields_that_a_later_release_adds_are_ignored() {
    let secret = Secret::generate();
    let (mut initiator, hello) = Initiator::start(&secret, &TERMS);
    let (theirs, answer) = Responder::read(&secret, &hello).unwrap().accept(GRANT);
    let status = SenderStatus { sent: 5, round_trips: vec![1].into(), ..SenderStatus::default() };
    let (number, sealed) = initiator.finish(&answer).unwrap().0.control.seal(&(&status, "more"));
    assert_eq!(theirs.control.open(number, &sealed), Ok(status));
}

#[test]
fn every_block_fits_the_limits_of_a_frame() {
    for params in (1..=16).flat_map(|n| (0..8).filter_map(move |t| Params::new(n, t).ok())) {
        for code in (0..=20).map(|share| Code::cheapest(params, crate::code::Ratio::of(share, 20)))
        {
            let longest = |code: Code, len| {
                (0..params.paths()).map(|path| code.layout(len).packet_len(path)).max().unwrap()
            };
            for len in [code.block_len(), code.block_len() - 1] {
                assert!(longest(code, len) <= MAX_PACKET, "{params:?} {code}");
                assert!(
                    longest(Code::correcting(params), len) + 10 <= max_frame(params),
                    "{params:?} {code}"
                );
            }
        }
    }
}
