//! What a sender with the secret, but not our code, might say.

use std::cell::Cell;
use std::path::Path;
use std::rc::Rc;

use tempfile::TempDir;

use super::*;
use crate::files::Depth;
use crate::files::{Filter, Named};
use crate::session::Delivery;
use crate::wire::frame::Kind;
use crate::wire::records::*;
use crate::wire::sync::{Count, Opening, Stretch, SyncOptions};

const PLAIN: Attributes = Attributes { mode: 0o755, seconds: 0, nanoseconds: 0 };

fn file(name: &[u8], size: u64) -> Record {
    Record::List(Entry::File { name: name.to_vec(), size, crowded: false })
}

fn enter(name: &[u8]) -> Record {
    Record::List(Entry::Enter { name: name.to_vec(), attributes: PLAIN })
}

fn begin(size: u64) -> Record {
    Record::Begin { size: Some(size), attributes: PLAIN }
}

/// Stores a file named `first` in `out`, and then takes `records` and `data`.
fn receive(
    site: &Path,
    records: &[Record],
    data: Option<Delivery>,
) -> (Result<bool, SinkError>, Receipt) {
    let mut sink =
        open_folder(&site.join("out"), Order::default(), Surroundings::default()).unwrap();
    let mut bytes = Vec::new();
    [file(b"first", 0), begin(0), Record::Close]
        .iter()
        .chain(records)
        .for_each(|record| record.write(&mut bytes));
    let mut unpacker = Unpacker::new(&Order::default());
    let mut outcome =
        unpacker.unpack(Delivery { kind: Kind::Metadata, bytes, erased: Vec::new() }, &mut *sink);
    if let (Ok(_), Some(data)) = (&outcome, data) {
        outcome = unpacker.unpack(data, &mut *sink);
    }
    (outcome, sink.finish())
}

#[track_caller]
fn assert_refused(records: &[Record], message: &str) {
    let site = TempDir::new().unwrap();
    let error = receive(site.path(), records, None).0.unwrap_err().to_string();
    assert!(error.contains(message), "{error}");
    assert_eq!(site.path().read_dir().unwrap().count(), 1, "nothing is outside the folder");
    assert!(site.path().join("out/first").exists(), "what came before is kept");
    assert!(!site.path().join("out/x").exists());
}

#[test]
fn names_that_leave_the_folder_are_refused() {
    for name in [&b"../x"[..], b"/tmp/x", b"..", b".", b"", b"a/b", b"a\0"] {
        let link = Record::List(Entry::Link {
            name: name.to_vec(),
            target: b"t".to_vec(),
            attributes: PLAIN,
        });
        for record in [file(name, 0), enter(name), link] {
            assert_refused(
                &[record],
                &format!("refused the name \"{}\"", crate::text::escape(name)),
            );
        }
    }
    assert_refused(
        &[Record::List(Entry::Leave(Coverage::Part)), file(b"x", 0)],
        "order of records",
    );
}

#[test]
fn a_link_and_then_a_file_beneath_it_write_nothing_outside() {
    let site = TempDir::new().unwrap();
    let link = [
        Record::List(Entry::Link {
            name: b"door".to_vec(),
            target: b"..".to_vec(),
            attributes: PLAIN,
        }),
        Record::Next,
    ];
    let beneath = [
        enter(b"door"),
        Record::Next,
        file(b"x", 0),
        begin(0),
        Record::Close,
        Record::List(Entry::Leave(Coverage::Part)),
        Record::Next,
    ];
    // In one transfer, and then in two.
    let runs = [[&link[..], &beneath].concat(), link.to_vec(), beneath.to_vec()];
    for (records, failures) in runs.into_iter().zip([1, 0, 1]) {
        let (outcome, receipt) = receive(site.path(), &[records, vec![Record::End]].concat(), None);
        assert!(outcome.unwrap() && receipt.failed_entries == failures, "{receipt:?}");
        assert!(!site.path().join("x").exists());
        if !site.path().join("out/door").is_symlink() {
            std::fs::remove_dir_all(site.path().join("out/door")).unwrap();
        }
    }
}

#[test]
fn input_beyond_the_limits_is_refused_by_name() {
    assert_refused(&[file(&[b'n'; MAX_NAME + 1], 0)], "nnn\": it is longer than 1024 bytes");
    let link = Entry::Link {
        name: b"far".to_vec(),
        target: vec![b't'; MAX_LINK_TARGET + 1],
        attributes: PLAIN,
    };
    assert_refused(&[Record::List(link)], "\"far\": its target is longer");
    assert_refused(&vec![file(b"x", 0); MAX_UNSETTLED + 1], "too far ahead");
    assert_refused(&vec![enter(b"d"); MAX_UNSETTLED_FOLDERS + 1], "too far ahead");
    // No file system takes this name, so the folders within it need no descriptors.
    let mut deep = vec![enter(&[b'n'; MAX_NAME]), Record::Next];
    deep.extend((0..MAX_DEPTH).flat_map(|_| [enter(b"deep"), Record::Next]));
    assert_refused(&deep, "\"deep\": it is more than 4096 folders deep");
}

#[test]
fn a_file_that_does_not_add_up_never_takes_its_name() {
    let open = [file(b"x", 9), begin(9)];
    for (record, message) in [
        (Record::Close, "shorter than its size"),
        (Record::Hole(10), "longer than its size"),
        (Record::Hole(u64::MAX), "longer than its size"),
        (Record::Keep(9), "keeps bytes that are not here"),
        (Record::End, "order of records"),
        (begin(9), "order of records"),
    ] {
        assert_refused(&[&open[..], &[record, Record::Close]].concat(), message);
    }
}

#[test]
fn an_erasure_in_a_shared_block_marks_only_the_files_and_ranges_that_it_touches() {
    let site = TempDir::new().unwrap();
    let small = |name: &[u8]| [file(name, 16), begin(16), Record::Data(16), Record::Close];
    let records =
        [&[small(b"a"), small(b"b"), small(b"c"), small(b"d")].concat()[..], &[Record::End]]
            .concat();
    let erased = vec![28..36, 44..48];
    let bytes =
        (0..64).map(|at| u8::from(!erased.iter().any(|range| range.contains(&at)))).collect();
    let (outcome, receipt) =
        receive(site.path(), &records, Some(Delivery { kind: Kind::Data, bytes, erased }));
    assert!(outcome.unwrap());
    assert_eq!((receipt.files, receipt.erased_bytes, receipt.notices.len()), (3, 12, 2));

    let read = |name: &str| std::fs::read(site.path().join("out").join(name)).unwrap();
    let runs = |name: &str| {
        String::from_utf8(read(name))
            .unwrap()
            .lines()
            .skip(3)
            .collect::<Vec<_>>()
            .join(", ")
            .replace("0x0000000", "")
    };
    assert_eq!([read("a"), read("d")], [[1; 16]; 2]);
    assert_eq!(read("b.vpec-partial"), [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0, 0, 0]);
    assert_eq!(
        [runs("b.vpec-map"), runs("c.vpec-map")],
        ["0  C  +, C  4  -", "0  4  -, 4  8  +, C  4  -"]
    );
    assert_eq!(site.path().join("out").read_dir().unwrap().count(), 7);
}

#[test]
fn a_size_that_no_file_can_have_is_refused_at_once() {
    assert_refused(&[file(b"x", 0), begin(1 << 63)], "2^63 bytes or more");
}

#[test]
fn a_long_reason_is_cut_after_it_is_escaped() {
    struct Reasons(Vec<String>);
    impl Sink for Reasons {
        fn record(&mut self, record: Record) -> Result<(), SinkError> {
            if let Record::Abandon(why) | Record::List(Entry::Skipped(why)) = record {
                self.0.push(why);
            }
            Ok(())
        }

        fn data(&mut self, _: &[u8], _: &[Range<usize>]) -> Result<(), SinkError> {
            Err(OUT_OF_ORDER.into())
        }

        fn finish(self: Box<Self>) -> Receipt {
            Receipt::default()
        }
    }
    let (why, mut bytes, mut heard) = ("\x01".repeat(200_000), Vec::new(), Reasons(Vec::new()));
    Record::Abandon(why.clone()).write(&mut bytes);
    Record::List(Entry::Skipped(why)).write(&mut bytes);
    let block = Delivery { kind: Kind::Metadata, bytes, erased: Vec::new() };
    Unpacker::new(&Order::default()).unpack(block, &mut heard).unwrap();
    let is_tame = |why: &&String| why.len() <= 1500 && !why.contains('\x01');
    assert_eq!(heard.0.iter().filter(is_tame).count(), 2);
}

#[test]
fn a_changed_file_is_cut_where_it_ended_and_a_vanished_one_stays() {
    let site = TempDir::new().unwrap();
    let out = site.path().join("out");
    std::fs::create_dir(&out).unwrap();
    ["cut", "gone"].iter().for_each(|name| std::fs::write(out.join(name), "123456789").unwrap());
    let cut = [file(b"cut", 9), begin(9), Record::Keep(4), Record::CloseChanged];
    let rest = [file(b"gone", 9), Record::Vanished, Record::End];
    let (outcome, receipt) = receive(site.path(), &[&cut[..], &rest].concat(), None);
    assert!(outcome.unwrap() && receipt.is_whole(), "{receipt:?}");
    let read = |name| std::fs::read_to_string(out.join(name)).unwrap();
    assert_eq!([read("cut"), read("gone")], ["1234", "123456789"]);
}

/// Pulls `sources` into `out`, which holds `mine/only`, from a far end that says `records`.
fn pull(sources: &[&str], options: SyncOptions, records: &[Record]) -> Result<bool, SinkError> {
    let site = TempDir::new().unwrap();
    std::fs::create_dir_all(site.path().join("out/mine")).unwrap();
    std::fs::write(site.path().join("out/mine/only"), [7; 5000]).unwrap();
    let sources: Vec<_> = sources.iter().map(Into::into).collect();
    let asked = Some((Named::from_paths(&sources, Depth::Everything).into(), true));
    let filter = Filter::new(vec![crate::files::filter::Rule::exclude("*.key")]).unwrap().into();
    let ours = OwnOrder {
        options: SyncOptions { force: true, privileges: true, ids_where_possible: true, ..options },
        filter,
        asked,
        storing: Default::default(),
        on_change: None,
    };
    let block = |records: &[Record]| {
        let mut bytes = Vec::new();
        records.iter().for_each(|record| record.write(&mut bytes));
        Delivery { kind: Kind::Metadata, bytes, erased: Vec::new() }
    };
    // The far end's own wishes count for nothing.
    let (mut opener, options) = (Opener::default(), SyncOptions { delete: true, ..options });
    opener.take(block(&[Record::Open(Opening {
        options,
        to: "..".into(),
        ..Opening::default()
    })]))?;
    let order = opener.into_order(Authority::Receiver(ours.into()))?;
    let mut unpacker = Unpacker::new(&order);
    let mut sink = open_folder(&site.path().join("out"), order, Surroundings::default())?;
    let outcome = unpacker.unpack(block(records), &mut *sink);
    sink.finish();
    assert_eq!(std::fs::read(site.path().join("out/mine/only")).unwrap(), [7; 5000]);
    assert_eq!(site.path().read_dir().unwrap().count(), 1, "nothing is outside the folder");
    outcome
}

#[test]
fn a_far_end_can_write_only_what_was_asked_for() {
    let (top, whole) =
        (Record::List(Entry::Top(PLAIN)), Record::List(Entry::Leave(Coverage::Whole)));
    let link =
        Record::List(Entry::Link { name: "x".into(), target: "/".into(), attributes: PLAIN });
    let options = SyncOptions { delete: true, no_links: true, ..SyncOptions::default() };
    for (source, records) in [
        ("x", vec![file(b".bashrc", 0)]),
        ("x", vec![enter(b"mine")]),
        ("x", vec![top.clone(), whole.clone()]),
        ("x", vec![link]),
        ("x", vec![enter(b"x"), file(b"a.key", 0)]),
        ("logs/*", vec![file(b".profile", 0)]),
        ("*.txt", vec![file(b"a.txt", 0), file(b"a.sh", 0)]),
    ] {
        let error = pull(&[source], options, &records).unwrap_err().to_string();
        assert!(error.contains("it was not asked for"), "{source}: {error}");
    }
    let emptied = [top, Record::Next, whole, Record::Next, Record::End];
    assert!(pull(&["x/"], SyncOptions::default(), &emptied).unwrap());
}

#[test]
fn a_far_end_cannot_make_the_destination_a_link() {
    let mut bytes = Vec::new();
    Record::Open(Opening { count: Count::One, ..Opening::default() }).write(&mut bytes);
    let mut opener = Opener::default();
    opener.take(Delivery { kind: Kind::Metadata, bytes, erased: Vec::new() }).unwrap();
    let asked = Some((Named::from_paths(&["folder/".into()], Depth::Everything).into(), true));
    let ours = OwnOrder {
        options: SyncOptions::default(),
        filter: Default::default(),
        asked,
        storing: Default::default(),
        on_change: None,
    };
    assert_eq!(
        opener.into_order(Authority::Receiver(ours.into())).unwrap().landing,
        order::Landing::Path(Count::Many)
    );
}

#[test]
fn a_piece_that_is_not_as_it_was_said_to_be_is_never_used() {
    let listed = Record::Listed(
        Entry::File { name: "only".into(), size: 6000, crowded: false },
        Box::default(),
    );
    let open = [enter(b"mine"), Record::Next, listed, begin(6000)];
    let copy = |start, len| Record::Copy(Stretch { start, len, hash: [0; 32] });
    let pull = |rest: &[Record]| pull(&["mine"], SyncOptions::default(), &[&open, rest].concat());
    assert!(pull(&[copy(1, 5000)]).unwrap_err().to_string().contains("not here"));
    assert!(
        pull(&[
            copy(0, 3000),
            copy(0, 3000),
            Record::Close,
            Record::List(Entry::Leave(Coverage::Part)),
            Record::Next,
            Record::End
        ])
        .unwrap()
    );
}

/// Stores one file after a lowered quorum, and tells whether `has_ended` held before and after the comparison.
fn ends_under_distrust(mut sink: Box<dyn Sink>, has_ended: impl Fn() -> bool) -> [bool; 2] {
    sink.distrust();
    for record in [file(b"first", 0), begin(0), Record::Close, Record::End] {
        sink.record(record).unwrap();
    }
    let before = has_ended();
    sink.conclude(true).unwrap();
    [before, has_ended()]
}

#[test]
fn after_a_lowered_quorum_no_one_hears_of_an_end_until_the_ends_have_compared() {
    struct Out(Rc<Cell<bool>>);
    impl io::Write for Out {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    impl StreamOut for Out {
        fn complete(&mut self) -> io::Result<()> {
            self.0.set(true);
            Ok(())
        }
    }
    let ended = Rc::new(Cell::new(false));
    let stream = StreamSink::new(Box::new(Out(ended.clone())), String::new(), Box::new(|_| Ok(())));
    assert_eq!(ends_under_distrust(Box::new(stream), || ended.take()), [false, true]);

    let (site, told) = (TempDir::new().unwrap(), ended.clone());
    let surroundings =
        Surroundings { on_complete: Box::new(move |_| told.set(true)), ..Surroundings::default() };
    let folder = open_folder(site.path(), Order::default(), surroundings).unwrap();
    assert_eq!(ends_under_distrust(folder, || ended.take()), [false, true]);
}
