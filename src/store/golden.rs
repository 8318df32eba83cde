//! Writes the files of `proto/golden/store` and `store-2` again, and compares them byte for byte.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use super::attributes::{Attributes, Kind};
use super::code::{Code, Counts, Matrix, Shape, Share};
use super::drill::adversary::files_in;
use super::keys::Signed;
use super::nodes::checkpoint::{Checkpoint, Fence};
use super::nodes::message::{Call, CallResult, Entry, Fetch, PROTOCOL, Request, Shelf};
use super::nodes::record::{Body, Content, Record, folders_of};
use super::nodes::server::{Disk, Source};
use super::packet::{self, StripeOf};
use super::places::Stored;
use super::record::Version;
use super::{Keys, Name, Object, RepairOrder, RepairTally, Store};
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

pub(super) fn attributes(keys: &Keys, text: &str) -> Attributes {
    let mut digester = keys.digester();
    digester.0.update(text.as_bytes());
    let (mode, group, modified) = (0o640, 50, (1_600_000_000, 5));
    Attributes { kind: Kind::File, mode, group, modified, changed: 9, digest: digester.digest() }
}

fn write_store(root: &Path, version: u8) {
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
    let content =
        Content::seal(&keys, &name, Stored { object, attributes: Some(attributes(&keys, &text)) });
    let sign = |id, content: Option<Content>| match version {
        1 => {
            let body = (1_u8, id, put, content.map(|it| (it.object, it.sealed_name)));
            Record::verify(&store, &keys.signed(&store, Signed::Record, &body)).unwrap()
        }
        _ => {
            let body = Body {
                id,
                version: put,
                content,
                folders: Some(Vec::new()),
                written: 1_700_000_001,
            };
            Record::sign(&store, &keys, body)
        }
    };
    let (record, removal) =
        (sign(id, Some(content)), sign(keys.id(&Name::new("gone").unwrap()), None));
    for node in 0..5 {
        let disk =
            Disk::open(&root.join(format!("node-{}", node + 1)), store.clone(), node).unwrap();
        let mut file = disk.begin_share().unwrap();
        for (stripe, data) in (0..).zip(text.as_bytes().chunks(object.capacity(&store.code))) {
            let place = StripeOf { store: &store, object: &object, stripe };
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
        let format = root.join(format!("node-{}/format", node + 1));
        fs::write(
            &format,
            fs::read_to_string(&format).unwrap().replacen('2', &version.to_string(), 1),
        )
        .unwrap();
    }
    // Calls are not stored, so those of version 1 are no longer made, and later ones lie elsewhere.
    match version {
        1 => fs::write(
            root.join("messages.txt"),
            include_str!("../../proto/golden/store/messages.txt"),
        )
        .unwrap(),
        _ => assert_eq!(
            messages(&store, object, &record),
            include_str!("../../proto/golden/store-messages.txt")
        ),
    }
}

fn messages(store: &Store, object: Object, record: &Record) -> String {
    let id = object.id;
    let request = |call| serialize(&Request { protocol: PROTOCOL, store: store.id, node: 2, call });
    let entry = Entry { id, record: Some(record.bytes.clone()), shares: vec![object] };
    let tally =
        RepairTally { finished: true, bytes: 300, rebuilt: 1, liars: 2, ..Default::default() };
    let order = RepairOrder { only: Some(vec![id]), again: true, whole: false };
    let fetch = Fetch { object, first_stripe: 1, projection: Some(vec![1, 0]), end: 2 };
    let messages = [
        ("lookup", request(Call::Lookup(id))),
        ("list", request(Call::List(Some([4; 4])))),
        ("fetch", request(Call::Fetch(fetch))),
        ("stage", request(Call::Stage)),
        ("discard", request(Call::Discard(object))),
        ("commit", request(Call::Commit(record.bytes.clone()))),
        ("repair", request(Call::Repair(order))),
        ("continue", request(Call::Continue([5; 16]))),
        ("earlier", request(Call::Earlier(0xbc))),
        ("fence", request(Call::Fence(vec![1, 2]))),
        ("prune", request(Call::Prune)),
        ("ask-checkpoint", request(Call::Checkpoint(9))),
        ("bar", request(Call::Bar(id, object.put))),
        ("entry", serialize(&CallResult::Given((entry, Some(vec![1_u8, 2]))))),
        ("tally", serialize(&CallResult::Given(tally))),
        (
            "shelf",
            serialize(&CallResult::Given(Shelf { keep: 600, versions: vec![(vec![1, 2], 3)] })),
        ),
        ("refusal", serialize(&CallResult::<()>::Refused("no".to_owned()))),
        ("full", serialize(&CallResult::<()>::Full("no".to_owned()))),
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
    compare("store", |root| write_store(root, 1));
    compare("store-2", |root| write_store(root, 2));
}

#[test]
fn descriptions_fences_checkpoints_and_records_with_folders_keep_their_bytes() {
    let golden = |name: &str| {
        let mut lines = include_str!("../../proto/golden/store-calls.txt").lines();
        hex::decode(lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')).unwrap())
            .unwrap()
    };
    let ((store, keys), put) = (store(), Version { number: 1_700_000_000_000_000, salt: [7; 16] });
    let object = Object { id: [9; 32], put, size: 501, symbols: 16, pure: false };
    let fence = Fence::sign(&store, &keys, put.number + 1, [3; 16]);
    let checkpoint = Checkpoint::sign(&store, &keys, 9, fence.floor, [object].into_iter());
    assert_eq!((store.describe(), checkpoint.bytes), (golden("description"), golden("checkpoint")));
    assert!(golden("fence").ends_with(&fence.bytes));
    let folders = Some(folders_of(&keys, b"2026/may/report.pdf"));
    let body = Body { id: object.id, version: put, content: None, folders, written: 1_700_000_000 };
    assert_eq!(Record::verify(&store, &golden("record")).unwrap().body, body);
}
