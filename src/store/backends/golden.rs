//! Writes the files of `proto/golden/backends` and `backends-2` again, and compares them byte for byte.

use std::fs;
use std::path::Path;

use super::calendar::seal_notice;
use super::checkpoint::Checkpoint;
use super::label::Label;
use super::layout::{self, LABEL, Segment};
use super::record::Record;
use crate::store::code::{Code, Shape};
use crate::store::golden::{attributes, compare, secret, write_inputs};
use crate::store::packet::StripeOf;
use crate::store::places::Stored;
use crate::store::record::Version;
use crate::store::{Keys, Name, Store};

fn write_backends(root: &Path, label_version: &str) {
    let (keys, text) = (Keys::new(&secret()), write_inputs(root));
    let code = Code::new(Shape::passive(4, 1).unwrap(), &[vec![1, 1], vec![1, 2]]).unwrap();
    let store = Store::new(code, keys.signing_key());
    let write = |key: &str, body: &dyn Fn(usize) -> Vec<u8>| {
        for node in 0..4 {
            let path = root.join(format!("folder-{}/{key}", node + 1));
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, body(node)).unwrap();
        }
    };
    write(LABEL, &|node| Label::write_as(label_version, &store, &keys, node).into());

    let version = |n: u8| Version { number: 1_700_000_000_000_000 + u64::from(n), salt: [n; 16] };
    let long_name = if label_version == "1" { "x".repeat(100) } else { "x".repeat(100) + "/x" };
    for (number, name, data) in [
        (1, "texts/lines.txt", Some("earlier")),
        (2, "texts/lines.txt", Some(&text)),
        (4, &long_name, Some("a long name")),
        (5, "gone", None),
    ] {
        let (put, size) = (version(number), data.map(|it| it.len() as u64));
        let name = Name::new(name).unwrap();
        let object = layout::object(&store.code, keys.id(&name), put, size.unwrap_or(0));
        let attributes = (number == 2).then(|| attributes(&keys, &text));
        let mut record = Record::new(
            &keys,
            &name,
            put,
            size.map(|_| Stored { object, attributes }),
            1_700_000_001,
        );
        record.tail.take_if(|_| label_version == "1");
        write(&record.key(&keys), &|_| record.body(&keys).into());
        if let Some(data) = data {
            let packets =
                StripeOf { store: &store, object: &object, stripe: 0 }.encode(&keys, data.into());
            write(&Segment { put, number: 0 }.key(&keys), &|node| packets[node].concat());
        }
    }
    let (key, body) =
        Checkpoint::new(version(3), &[version(2)], &[version(1)]).seal(&keys).unwrap();
    write(&key, &|_| body.to_vec());
}

#[test]
fn this_version_writes_the_golden_back_ends() {
    compare("backends", |root| write_backends(root, "1"));
    compare("backends-2", |root| write_backends(root, "2"));
}

#[test]
fn this_version_writes_the_golden_notice() {
    let id = Version { number: 1_700_000_000_000_006, salt: [6; 16] };
    let (key, body) = seal_notice(&Keys::new(&secret()), id, &[[1; 8]]);
    compare("notice", |root| {
        fs::create_dir(root.join(layout::NOTICES)).unwrap();
        fs::write(root.join(key), body).unwrap();
    });
}
