use std::time::Duration;

use bytes::Bytes;

use super::blocks::BlockKeys;
use super::control::*;
use super::frame::*;
use super::handshake::*;
use super::receipt::Receipt;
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
        is_dry_run: false,
    });
    let status = InboundStatus {
        confirmed: 8,
        limit: 50,
        repairs: vec![(8, 1)],
        lagging: 4,
        notes_sent: 3,
        tally,
        receipt,
        pulse: Appended(None),
        arrived: Appended(None),
        later: Appended(None),
    };
    let farewell = Some(Farewell::Abort("why".to_owned()));
    let sealed = |mode, kind| {
        let code = Code::polytope(Params::new(3, 1).unwrap());
        BlockKeys::new(&Secret::from([1; 32]), &Terms { mode, ..TERMS })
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
            serialize(&OutboundStatus {
                sent: 300,
                notes_received: 2,
                notes_taken: 1,
                farewell,
                round_trips: Appended(None),
                later: Appended(None),
            }),
        ),
        ("receiver-status", serialize(&InboundMessage::<(), _>::Status(status.into()))),
        (
            "note",
            serialize(&InboundMessage::<_, ()>::Note {
                index: 1,
                note: vec![Reply::Chunk([3; 32]), Reply::Done],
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

#[test]
fn the_golden_vectors_of_answers_and_keys_hold() {
    let (all, root) = (postcard::from_bytes(&[31]).unwrap(), Secret::from([1; 32]));
    let wishes = Wishes { offered: all, required: Capabilities::STREAMS, patience: None }.into();
    let answer = Answer { seed: [2; 32], grant: Grant { accepted: all.into(), ..GRANT } };
    let mut vectors = vec![
        ("answer".to_owned(), serialize(&answer)),
        ("terms-streams".to_owned(), serialize(&Terms { wishes, ..TERMS })),
        ("frame-refuse-terms".to_owned(), Frame::Refuse(Refuse::Terms).encode().concat()),
        ("key-root".to_owned(), root.expose().to_vec()),
    ];
    for name in [
        "data cipher",
        "data fingerprint",
        "metadata cipher",
        "metadata fingerprint",
        "backward flow",
    ] {
        let key = root.derive(&format!("vpec 1 {name}"));
        vectors.push((format!("key-{}", name.replace(' ', "-")), key.expose().to_vec()));
    }
    let line = |(name, bytes): &(String, Vec<u8>)| format!("{name} {}\n", hex::encode(bytes));
    assert_eq!(
        vectors.iter().map(line).collect::<String>(),
        include_str!("../../proto/golden/session.txt")
    );
}

#[test]
fn a_hello_with_the_right_secret_and_unreadable_terms_is_not_blamed_on_the_secret() {
    let secret = Secret::generate();
    let mut state = builder(&secret).unwrap().build_initiator().unwrap();
    let hello = write(&mut state, &[3u8, 1, 200]);
    assert_eq!(Responder::read(&secret, &hello).err(), Some(Refuse::Terms));
    assert_eq!(Responder::read(&Secret::generate(), &hello).err(), Some(Refuse::Secret));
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
    let status =
        OutboundStatus { round_trips: vec![20, 0, 300].into(), ..OutboundStatus::default() };
    assert_appends(OutboundStatus::default(), status, &[3, 20, 0, 0xac, 2]);
    let status = InboundStatus { pulse: 7.into(), ..InboundStatus::default() };
    assert_appends(InboundStatus::<Receipt>::default(), status.clone(), &[7]);
    assert_appends(status.clone(), InboundStatus { arrived: 9.into(), ..status }, &[9]);
}

#[test]
fn a_recorded_hello_leads_to_keys_that_its_recorder_lacks() {
    let (secret, grant) = (Secret::generate(), GRANT);
    let (mut initiator, hello) = Initiator::start(&secret, &TERMS);
    assert!(Responder::read(&Secret::generate(), &hello).is_err());
    let [(first, answer), (replayed, _)] =
        [(); 2].map(|()| Responder::read(&secret, &hello).unwrap().accept(grant));
    assert!(initiator.finish(&answer[1..]).is_err());
    let (mut ours, _) = initiator.finish(&answer).unwrap();

    let (number, sealed) = ours.control.seal(Flow::Forward, &7u8);
    assert_eq!(first.control.open(number, &sealed), Ok(7u8));
    for (cipher, number) in
        [(&replayed.control, number), (&first.control, number + 1), (&ours.control, number)]
    {
        assert!(cipher.open::<u8>(number, &sealed).is_err());
    }

    let params = Params::new(3, 1).unwrap();
    let block = ours.forward.seal(Code::polytope(params), 4, Kind::Data, vec![0; 5000]);
    assert!(block.ciphertext.iter().filter(|&&byte| byte == 0).count() < 100);
    let packets: Vec<_> = block.packets.iter().map(|packet| Some(packet.to_vec().into())).collect();
    let mut decoded = first.forward.decode(params, (4, Kind::Data), &packets, false).unwrap();
    first.forward.decrypt(4, Kind::Data, &mut decoded);
    assert_eq!(decoded.block, [0; 5000]);
    for (keys, number, kind) in
        [(&replayed, 4, Kind::Data), (&first, 5, Kind::Data), (&first, 4, Kind::Metadata)]
    {
        assert!(keys.forward.decode(params, (number, kind), &packets, false).is_err());
    }
}

#[test]
fn no_two_blocks_or_control_messages_share_a_keystream() {
    let (secret, code) = (Secret::generate(), Code::polytope(Params::new(3, 1).unwrap()));
    let mut seen = std::collections::HashSet::new();
    // The plaintext is zeros, so the ciphertext is the keystream.
    let mut note = |keystream: &[u8]| {
        assert!(keystream.as_chunks::<16>().0.iter().all(|piece| seen.insert(*piece)));
    };
    for _session in 0..2 {
        let (mut initiator, hello) = Initiator::start(&secret, &TERMS);
        let (mut theirs, answer) = Responder::read(&secret, &hello).unwrap().accept(GRANT);
        let (mut ours, _) = initiator.finish(&answer).unwrap();
        for keys in [&ours.forward, &theirs.backward] {
            for number in [0, 1, 2, 1 << 32, 1 << 63, u64::MAX] {
                for kind in [Kind::Data, Kind::Metadata] {
                    note(&keys.seal(code, number, kind, vec![0; 5000]).ciphertext);
                }
            }
        }
        for cipher in [&mut ours.control, &mut theirs.control] {
            for flow in [Flow::Forward, Flow::Backward, Flow::Forward, Flow::Backward] {
                note(&cipher.seal(flow, &[0u8; 32]).1);
            }
        }
    }
    assert_eq!(seen.len(), 2 * (24 * 312 + 8 * 3));
}

#[test]
fn fields_that_a_later_release_adds_are_ignored() {
    let secret = Secret::generate();
    let (mut initiator, hello) = Initiator::start(&secret, &TERMS);
    let (theirs, answer) = Responder::read(&secret, &hello).unwrap().accept(GRANT);
    let status =
        OutboundStatus { sent: 5, round_trips: vec![1].into(), ..OutboundStatus::default() };
    let (number, sealed) =
        initiator.finish(&answer).unwrap().0.control.seal(Flow::Forward, &(&status, "more"));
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
