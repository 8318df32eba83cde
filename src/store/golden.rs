//! Writes the files of `proto/golden/store` again, and compares them byte for byte.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use super::appended::Appended;
use super::checkpoint::{Checkpoint, Fence};
use super::code::{Code, Counts, Matrix, Shape, Share};
use super::drill::adversary::files_in;
use super::message::{Call, Entry, Fetch, Request, Shelf};
use super::node::{Disk, Source};
use super::packet::{self, Place};
use super::record::{Content, Record, Version, folders_of};
use super::{FORMAT, Keys, Name, Object, RepairOrder, RepairTally, Store};
use crate::link::key_file;
use crate::wire::{Secret, serialize};

const PARITY: [[u64; 3]; 7] =
    [[1, 1, 1], [1, 2, 3], [1, 3, 2], [2, 1, 4], [3, 1, 2], [1, 5, 9], [4, 7, 2]];

pub(super) fn secret() -> Secret {
    Secret::from(std::array::from_fn(|at| at as u8))
}

pub(super) fn store() -> (Arc<Store>, Keys) {
    let shape = Shape::new(Counts { nodes: 5, read: 4, helpers: 4, tolerate: 1 }, 2, 1).unwrap();
    let (code, keys) = (Code::new(shape, &PARITY.map(Vec::from)).unwrap(), Keys::new(&secret()));
    (Arc::new(Store::new(code, keys.signing_key())), keys)
}

/// Writes the secret, and a text to be stored.
pub(super) fn write_inputs(root: &Path) -> String {
    let text: String = (1..=30).map(|line| format!("This is line {line}.\n")).collect();
    key_file::create(&root.join("client.secret"), &secret()).unwrap();
    fs::write(root.join("lines.txt"), &text).unwrap();
    text
}

fn write_store(root: &Path) {
    let ((store, keys), text) = (store(), write_inputs(root));
    let section = format!(
        "[store]\nsigning_key = \"{}\"\nnodes = 5\nread = 4\nhelpers = 4\ntolerate = 1\n\
         alpha = 2\nbeta = 1\nparity = {PARITY:?}\n",
        store.signing_key
    );
    fs::write(root.join("store.toml"), section).unwrap();

    let name = Name::new("lines.txt").unwrap();
    let (id, put) = (keys.id(&name), Version { number: 1_700_000_000_000_000, salt: [7; 16] });
    let object = Object { id, put, size: text.len() as u64, symbols: 16, pure: false };
    let content = Content { object, sealed_name: name.seal(&keys, &object) };
    let record = Record::sign((&store, &keys), (id, None), put, Some(content));
    let removal =
        Record::sign((&store, &keys), (keys.id(&Name::new("gone").unwrap()), None), put, None);
    for node in 0..5 {
        let disk =
            Disk::open(&root.join(format!("node-{}", node + 1)), store.clone(), node).unwrap();
        let mut file = disk.begin_share().unwrap();
        for (stripe, data) in (0..).zip(text.as_bytes().chunks(object.capacity(&store.code))) {
            let place = Place { store: &store, object: &object, stripe };
            let mut chunks = place.encode(&keys, data.to_vec()).swap_remove(node);
            if (node, stripe) == (4, 1) {
                let share: Share = place.share(node, None, &chunks.concat().into()).unwrap();
                let mix = Matrix::from_rows(2, [&[300, 1][..], &[2, 500]]);
                chunks = packet::join(&chunks[0], &share.remix(&mix));
            }
            file.append(&chunks).unwrap();
        }
        disk.publish(&object, file, Source::Client).unwrap();
        disk.commit(&record, false).unwrap();
        disk.commit(&removal, false).unwrap();
    }
    fs::write(root.join("messages.txt"), messages(&store, object, &record)).unwrap();
}

fn messages(store: &Store, object: Object, record: &Record) -> String {
    let id = object.id;
    let request = |call| serialize(&Request { format: FORMAT, store: store.id, node: 2, call });
    let entry = Entry { id, record: Some(record.bytes.clone()), shares: vec![object] };
    let tally =
        RepairTally { finished: true, bytes: 300, rebuilt: 1, liars: 2, ..Default::default() };
    let order = RepairOrder { only: Some(vec![id]), again: true, whole: false };
    let fetch =
        Fetch { object, first_stripe: 1, projection: Some(vec![1, 0]), end: Default::default() };
    let messages = [
        ("lookup", request(Call::Lookup(id))),
        ("list", request(Call::List(Appended(None)))),
        ("fetch", request(Call::Fetch(fetch))),
        ("stage", request(Call::Stage)),
        ("discard", request(Call::Discard(object))),
        ("commit", request(Call::Commit(record.bytes.clone()))),
        ("repair", request(Call::Repair(order))),
        ("entry", serialize(&Ok::<_, String>(entry))),
        ("tally", serialize(&Ok::<_, String>(tally))),
        ("refusal", serialize(&Err::<(), _>("no"))),
    ];
    in_hex(&messages)
}

fn in_hex(messages: &[(&str, Vec<u8>)]) -> String {
    messages.iter().fold(String::new(), |mut text, (name, bytes)| {
        writeln!(text, "{name} {}", hex::encode(bytes)).unwrap();
        text
    })
}

/// Fails unless `write` fills a folder with the files of `proto/golden/NAME`.
pub(super) fn compare(name: &str, write: impl FnOnce(&Path)) {
    let written = tempfile::tempdir().unwrap();
    write(written.path());
    let contents = |root: &Path| {
        let files = files_in(root).unwrap_or_default().into_iter();
        let mut files: Vec<_> = files
            .map(|(path, bytes)| (path.strip_prefix(root).unwrap().to_owned(), bytes))
            .collect();
        files.sort();
        files
    };
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("proto/golden").join(name);
    if contents(written.path()) != contents(&golden) {
        panic!("the format has changed: compare {:?} with {golden:?}", written.keep());
    }
}

#[test]
fn this_version_writes_the_golden_store() {
    compare("store", write_store);
}

#[test]
fn what_nodes_gained_after_the_first_release_keeps_its_bytes() {
    let (store, keys) = store();
    let request = |call| serialize(&Request { format: FORMAT, store: store.id, node: 2, call });
    let put = Version { number: 1_700_000_000_000_000, salt: [7; 16] };
    let object = Object { id: [9; 32], put, size: 501, symbols: 16, pure: false };
    let fetch = Fetch { object, first_stripe: 1, projection: None, end: Appended(Some(2)) };
    let folders = folders_of(&keys, b"2026/may/report.pdf");
    let record = Record::sign((&store, &keys), (object.id, Some(folders.clone())), put, None);
    let fence = Fence::sign(&store, &keys, put.number + 1, [3; 16]);
    let checkpoint = Checkpoint::sign((&store, &keys), (9, fence.floor), [object].into_iter());
    let messages = [
        ("fetch-range", request(Call::Fetch(fetch))),
        ("continue", request(Call::Continue([5; 16]))),
        ("earlier", request(Call::Earlier(0xbc))),
        ("description", store.describe()),
        ("shelf", serialize(&Shelf { keep: 600, versions: vec![(vec![1, 2], 3)] })),
        ("list-folder", request(Call::List(folders[1].into()))),
        ("record", record.bytes),
        ("fence", request(Call::Fence(fence.bytes))),
        ("prune", request(Call::Prune)),
        ("ask-checkpoint", request(Call::Checkpoint(9))),
        ("checkpoint", checkpoint.bytes),
    ];
    assert_eq!(in_hex(&messages), include_str!("../../proto/golden/store-calls.txt"));
}
