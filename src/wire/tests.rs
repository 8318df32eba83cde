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
    purpose: Purpose::Files,
    is_bonded: false,
    patience: None,
    spares: Spares { overflow: 0, backup: 0 },
};
const GRANT: Grant = Grant { limit: 42, timeout: Duration::from_millis(1500) };

fn vectors() -> Vec<(&'static str, Vec<u8>)> {
    let frame = |frame: Frame| {
        let bytes = frame.clone().encode().concat();
        assert_eq!(Frame::parse(bytes.clone().into()), Ok(frame));
        bytes
    };
    let body = || Bytes::from_static(b"\xaa\xbb");
    let packet = |kind, round| {
        Frame::Packet(PacketFrame { block: 7, kind, round, serial: 300, chunks: vec![body()] })
    };
    let attributes = Attributes { mode: 0o644, seconds: -1, nanoseconds: 5 };
    let records = [
        Record::List(Entry::Enter { name: b"d".to_vec(), attributes }),
        Record::List(Entry::File { name: b"f".to_vec(), size: 300, crowded: false }),
        Record::List(Entry::Link { name: b"l".to_vec(), target: b"f".to_vec(), attributes }),
        Record::List(Entry::Skipped("s".to_owned())),
        Record::List(Entry::Leave(Coverage::Part)),
        Record::Next,
        Record::Begin { size: Some(300), attributes },
        Record::Data(1),
        Record::Keep(2),
        Record::Hole(297),
        Record::Close,
        Record::Abandon("a".to_owned()),
        Record::End,
        Record::Vanished,
        Record::CloseChanged,
        Record::CloseUnvouched,
        Record::Differs,
        Record::Sparse(5),
    ];
    let mut tally = Tally {
        blocks: 1,
        repaired_blocks: 2,
        erased_blocks: 3,
        short_blocks: 4,
        protection: Protection { audited_blocks: 1, unprotected_blocks: 2, was_lowered: true },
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
        deleted_entries: 6,
        failed_entries: 5,
        is_unsynced: true,
        first_failed_entry,
        notices,
        failure,
        listed: [1, 2, 3, 4, 5],
        listed_bytes: 7,
        vanished_entries: 8,
        spared_entries: 9,
        hash: None,
        is_dry_run: false,
    });
    let question = audit::Question { block: 7, key: [5; 16] };
    let status = InboundStatus {
        confirmed: 8,
        limit: 50,
        repairs: vec![(8, 1)],
        lagging: 4,
        notes_sent: 3,
        tally,
        receipt,
        pulse: 7,
        arrived: 9,
        questions: vec![question],
        carried: vec![Carried { bytes: 3, micros: 4 }],
        held: vec![Held { block: 7, shape: Some(28), pieces: 1 }],
        serials: vec![9, 0, 300],
    };
    let farewell = Some(Farewell::Abort("why".to_owned()));
    let sealed = |mode, kind| {
        let code = Code::polytope(Params::new(3, 1).unwrap());
        BlockKeys::new(&Secret::from([1; 32]), &Terms { mode, ..TERMS })
            .seal(code, 7, kind, b"attack at dawn".to_vec())
            .packets()[0]
            .to_vec()
    };
    vec![
        ("frame-open", frame(Frame::open(true, body()))),
        ("frame-refuse-version", frame(Frame::Refuse(Refuse::Version(2)))),
        ("frame-refuse-secret", frame(Frame::Refuse(Refuse::Secret))),
        ("frame-refuse-forgotten", frame(Frame::Refuse(Refuse::Forgotten))),
        ("frame-accept", frame(Frame::Accept(body()))),
        ("frame-probe", frame(Frame::Probe)),
        ("frame-call", frame(Frame::Call)),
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
                round_trips: vec![20, 0, 300],
                answers: vec![audit::Answer { question, hash: [6; 16] }],
                was_lowered: true,
                ledger: Some(Default::default()),
                tempo: Tempo::Quiet,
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
        (
            "report",
            serialize(&InboundMessage::<(), ()>::Report(live::Report {
                path: 2,
                newest: 300,
                missing: 6,
                arrived_at: 9,
                held: 1,
            })),
        ),
        ("records", records.iter().flat_map(serialize).collect()),
        ("packet-data", sealed(Mode::Default, Kind::Data)),
        ("packet-data-pure", sealed(Mode::Pure, Kind::Data)),
        ("packet-metadata-pure", sealed(Mode::Pure, Kind::Metadata)),
    ]
}

#[test]
fn the_golden_vectors_hold() {
    golden::check(include_str!("../../proto/golden/wire.txt"), &vectors());
}

#[test]
fn the_golden_vectors_of_answers_and_keys_hold() {
    let (root, patience) = (Secret::from([1; 32]), Some(Duration::new(2, 5)));
    let tunnel = Terms {
        purpose: Purpose::Tunnel,
        is_bonded: true,
        patience,
        spares: Spares { overflow: 2, backup: 4 },
        ..TERMS
    };
    let answer = Welcome { seed: [2; 32], grant: GRANT };
    let mut vectors = vec![
        ("answer".to_owned(), serialize(&answer)),
        ("terms-tunnel".to_owned(), serialize(&tunnel)),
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
    let vectors: Vec<_> = vectors.iter().map(|(name, bytes)| (&**name, bytes.clone())).collect();
    golden::check(include_str!("../../proto/golden/session.txt"), &vectors);
}

#[test]
fn a_hello_with_the_right_secret_and_unreadable_terms_is_not_blamed_on_the_secret() {
    let secret = Secret::generate();
    let mut state = builder(&secret).unwrap().build_initiator().unwrap();
    let hello = write(&mut state, &[3u8, 1, 200]);
    assert_eq!(Responder::read(&secret, &hello).err(), Some(Refuse::Terms));
    assert_eq!(Responder::read(&Secret::generate(), &hello).err(), Some(Refuse::Secret));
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
    let packets: Vec<_> =
        block.packets().iter().map(|packet| Some(packet.to_vec().into())).collect();
    let mut decoded = first.forward.decode(params, 4, Kind::Data, &packets, false).unwrap();
    first.forward.decrypt(4, Kind::Data, &mut decoded);
    assert_eq!(decoded.block, [0; 5000]);
    for (keys, number, kind) in
        [(&replayed, 4, Kind::Data), (&first, 5, Kind::Data), (&first, 4, Kind::Metadata)]
    {
        assert!(keys.forward.decode(params, number, kind, &packets, false).is_err());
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
                for kind in [Kind::Data, Kind::Metadata, Kind::Live] {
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
    assert_eq!(seen.len(), 2 * (36 * 312 + 8 * 3));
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
