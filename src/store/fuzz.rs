//! Feeds arbitrary bytes to everything that reads what a peer sent or a disk held.

use std::io::{Seek, Write};
use std::sync::LazyLock;

use bytes::Bytes;

use super::code::{Code, Counts, Finding, Matrix, Shape};
use super::keys::Signed;
use super::nodes::checkpoint::{Checkpoint, Fence};
use super::nodes::message::{self, Call, CallResult, Entry, Request, Shelf};
use super::nodes::record::Record;
use super::nodes::server::share_file::ShareReader;
use super::nodes::survey::Survey;
use super::packet::{self, StripeOf};
use super::packet::{Decoded, decode};
use super::record::Version;
use super::{Keys, Object, RepairTally, Store};
use crate::wire::Secret;

const DATA: [u8; 200] = [0xa5; 200];

static STORE: LazyLock<(Store, Keys)> = LazyLock::new(|| {
    let shape = Shape::new(Counts { nodes: 5, read: 4, helpers: 4, tolerate: 1 }, 2, 1).unwrap();
    let keys = Keys::new(&Secret::from([1; 32]));
    (Store::new(Code::search(shape).unwrap(), keys.signing_key()), keys)
});

/// Nothing may panic, and one lying node may not change what is decoded.
pub(crate) fn fuzz(input: &[u8]) {
    super::backends::fuzz::backends(&STORE.1, input);
    messages(input);
    share_file(input);
    one_liar(input);
}

fn messages(input: &[u8]) {
    let (store, keys) = &*STORE;
    if let Ok(Request { call: Call::Fetch(fetch), .. }) = postcard::from_bytes(input) {
        let _ = message::projection(store.shape(), &fetch.projection.unwrap_or_default());
        measure(&fetch.object);
    }
    let _ = postcard::from_bytes::<CallResult<RepairTally>>(input);
    for entry in postcard::from_bytes::<Vec<Entry>>(input).into_iter().flatten().take(4) {
        let (id, entries) = (entry.id, vec![Some(entry); 5]);
        let survey = Survey::of(store, None, id, store.shape().all_nodes(), &entries);
        Version::at(0, survey.floor(), [0; 16]);
    }
    // Only a signed record gets as far as its parser.
    let signed = [input, &keys.sign(store, Signed::Record, input)].concat();
    if let Some(content) = Record::verify(store, &signed).and_then(|record| record.body.content) {
        content.name(keys);
        content.attributes(keys);
        measure(&content.object);
    }
    Record::claimed_folders(input);
    let _ = postcard::from_bytes::<CallResult<Shelf>>(input);
    Fence::verify(store, &[input, &keys.sign(store, Signed::Fence, input)].concat());
    Checkpoint::verify(store, &[input, &keys.sign(store, Signed::Checkpoint, input)].concat());
    Version::from_bytes(input);
}

fn measure(object: &Object) {
    let code = &STORE.0.code;
    if object.is_well_formed(code) && object.size > 0 {
        assert!(object.stripe_symbols(code, object.stripes(code) - 1) <= object.symbols);
    }
}

fn share_file(input: &[u8]) {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input).and_then(|()| file.rewind()).unwrap();
    let mut reader = ShareReader::new(file);
    while reader.read(1 << 16).is_ok() && reader.skip(1).is_ok() {}
}

/// The first byte picks the liar and its way. The rest replaces its share, or is laid over it.
fn one_liar(input: &[u8]) {
    let ((store, keys), Some((&choice, lie))) = (&*STORE, input.split_first()) else { return };
    let put = Version { number: 1, salt: [0; 16] };
    let size = DATA.len() as u64;
    let object = Object { id: [0; 32], put, size, symbols: 16, pure: choice & 1 == 1 };
    let place = StripeOf { store, object: &object, stripe: 0 };
    let projection = (choice & 2 == 2).then(|| Matrix::selection(1, 2));
    let send = |(node, chunks): (usize, &Vec<Bytes>)| {
        let share = place.share(node, None, &chunks.concat().into()).unwrap();
        let share = projection.as_ref().map_or(share.clone(), |matrix| share.project(matrix));
        packet::join(&chunks[0], &share).concat()
    };
    let stored = place.encode(keys, DATA.to_vec());
    let mut packets: Vec<Vec<u8>> = stored.iter().enumerate().take(4).map(send).collect();
    let liar = usize::from(choice >> 2 & 3);
    match choice >> 4 & 3 {
        0 => packets[liar] = lie.to_vec(),
        1 => packets[liar] = [&stored[liar][0], lie].concat(),
        _ => packets[liar].iter_mut().rev().zip(lie).for_each(|(byte, mask)| *byte ^= mask),
    }
    let packets: Vec<_> = packets.into_iter().map(|bytes| Some(bytes.into())).collect();
    let open = |decoded: Decoded<'_>| match decoded.finding {
        Finding::Source(source) => Ok(Some(decoded.place.open(&STORE.1, source))),
        Finding::Certified(_) => Ok(None),
    };
    match decode(place, &packets, projection.as_ref(), &open).unwrap() {
        Some((data, blame)) => {
            assert_eq!(data.as_deref(), Some(&DATA[..]));
            assert!(blame.liars.iter().all(|node| node == liar));
        }
        // A projection may settle nothing, and then whole shares are fetched.
        None => assert!(projection.is_some()),
    }
}

#[test]
fn random_inputs_do_no_harm() {
    let mut rng = fastrand::Rng::with_seed(1);
    for choice in 0..=u8::MAX {
        let mut input = vec![choice; rng.usize(1..600)];
        rng.fill(&mut input[1..]);
        super::fuzz(&input);
    }
}
