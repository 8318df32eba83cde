//! The golden vectors of openings, audits and pieces.

use std::time::Duration;

use super::audit::Question;
use super::blocks::BlockKeys;
use super::change::*;
use super::control::Flow;
use super::frame::Kind;
use super::handshake::Terms;
use super::ledger::{Account, Ledger, block_mark, note_mark};
use super::records::*;
use super::sync::*;
use super::{Secret, serialize};
use crate::code::{Code, Params};

pub(crate) fn check(golden: &str, vectors: &[(&str, Vec<u8>)]) {
    let lines = vectors.iter().map(|(name, bytes)| format!("{name} {}", hex::encode(bytes)));
    let new: Vec<_> = lines.filter(|line| !golden.lines().any(|known| known == line)).collect();
    assert!(new.is_empty(), "the format is now:\n{}", new.join("\n"));
}

/// Neighbouring fields differ, so that a change of order shows.
pub(crate) fn options() -> SyncOptions {
    SyncOptions {
        omitted: Omitted { perms: true, times: false, folder_times: true, link_times: false },
        comparison: Comparison::Hash,
        delete: true,
        ignore_existing: true,
        hard_links: true,
        groups: true,
        xattrs: true,
        tells: true,
        privileges: true,
        only_existing: true,
        min_size: 1,
        max_size: Some(2),
        access_lists: true,
        specials: true,
        deletes_first: true,
        ..SyncOptions::default()
    }
}

#[test]
fn the_vectors_of_openings_hold() {
    let attributes = Attributes { mode: 0o644, seconds: -1, nanoseconds: 5 };
    let details = Details {
        attributes,
        owner: Some(Id { number: 300, name: b"u".to_vec() }),
        group: None,
        xattrs: Some(vec![(b"user.a".to_vec(), vec![7])]),
        access_lists: Some([vec![Grant { tag: 4, rights: 6, id: None }], Vec::new()]),
        hash: Some([3; 32]),
        changed: Some(9),
        is_sent_again: true,
        link_group: Some(2),
    };
    let piece = Stretch { start: 300, len: 5, hash: [4; 32] };
    let withheld = Entry::Withheld { name: b"n".to_vec(), why: "w".into(), is_failure: true };
    let mut records = Vec::new();
    for record in [
        Record::Rule("a".into()),
        Record::Open(Opening { options: options(), to: b"t".to_vec(), count: Count::One, now: 8 }),
        Record::Listed(Entry::Top(attributes), details.into()),
        Record::List(withheld),
        Record::List(Entry::Leave(Coverage::Whole)),
        Record::List(Entry::Leave(Coverage::EmptySource("e".into()))),
        Record::List(Entry::Special {
            name: b"s".to_vec(),
            special: Special::BlockDevice(8, 1),
            attributes,
        }),
        Record::Copy(piece),
        Record::Missed(2),
    ] {
        let start = records.len();
        record.write(&mut records);
        assert_eq!(Record::take(&mut &records[start..]), Ok(record));
    }
    let differences = Some(Differences { size: true, mode: true, ..Differences::default() });
    let change = Change::new(Action::Update, b"d", EntryKind::Folder);
    let change =
        Change { differences, size: 3, attributes, ids: (4, 5), target: b"t".to_vec(), ..change };
    let doubt = Doubt { if_same: None, if_changed: Some(change.clone()), hash: Some([5; 32]) };
    let replies = [
        Reply::Has,
        Reply::Declines,
        Reply::Pieces(Grain::for_size(100_000_000)),
        Reply::Piece(piece),
        Reply::Unsure(doubt.into()),
        Reply::Change(change.into()),
        Reply::Stored(6),
    ];
    check(
        include_str!("../../proto/golden/sync.txt"),
        &[("records", records), ("replies", serialize(&replies.to_vec()))],
    );
}

#[test]
fn the_vectors_of_audits_and_pieces_hold() {
    let (params, question) = (Params::new(3, 1).unwrap(), Question { block: 7, key: [5; 16] });
    let terms = Terms::tunnel(params, Duration::from_secs(30), true);
    let keys = BlockKeys::new(&Secret::from([1; 32]), &terms);
    let sealed = keys.seal(Code::polytope(params), 7, Kind::Data, b"attack at dawn".to_vec());
    let answer = question.answer(Flow::Forward, Kind::Data, &sealed.ciphertext);
    let ledger = Ledger {
        blocks: Account::default().with(block_mark(sealed.piece_fingerprints())),
        notes: Account::default().with(note_mark(b"sealed")),
    };
    check(
        include_str!("../../proto/golden/bond.txt"),
        &[
            ("piece", keys.frame(&sealed, 0, 0, 0, 9).packet().to_vec()),
            ("answer", serialize(&answer)),
            ("ledger", serialize(&ledger)),
        ],
    );
}

#[test]
fn an_audit_tells_apart_all_that_names_a_block() {
    let hash = |block, flow, kind, bytes: &[u8]| {
        Question { block, key: [5; 16] }.answer(flow, kind, bytes).hash
    };
    let hashes = std::collections::HashSet::from([
        hash(1, Flow::Forward, Kind::Data, &[0; 16]),
        hash(2, Flow::Forward, Kind::Data, &[0; 16]),
        hash(1, Flow::Backward, Kind::Data, &[0; 16]),
        hash(1, Flow::Forward, Kind::Metadata, &[0; 16]),
        hash(1, Flow::Forward, Kind::Data, &[0; 15]),
        hash(1, Flow::Forward, Kind::Data, &[0; 32]),
        hash(1, Flow::Forward, Kind::Data, &[1; 16]),
    ]);
    assert_eq!(hashes.len(), 7);
    assert_ne!(Question::fresh(1), Question::fresh(1));
}
