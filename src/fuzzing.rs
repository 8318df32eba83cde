//! Entry points for the fuzzers in `fuzz/`. Each takes any bytes, and panics only on a fault.
//! The tests below give each entry point some quick seeded input.

use std::ops::ControlFlow;
use std::pin::pin;
use std::sync::OnceLock;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::code::{self, Code, Fingerprint, MAX_PATHS, Params, Ratio};
use crate::files::sink::{
    Allowed, Authority, Mapped, Opener, Sink, Surroundings, Unpacker, open_folder,
};
use crate::mux::{Limits, Mux, Side};
use crate::session::{
    Application, Carriage, Delivery, MAX_MESSAGES, MAX_WINDOW_GROWTH, Session, max_window,
};
use crate::shares::{ShareSet, Target, share_name};
use crate::wire::Secret;
use crate::wire::control::{Flow, InboundMessage, OutboundStatus};
use crate::wire::frame::{Frame, Kind};
use crate::wire::handshake::{Grant, Initiator, Mode, Responder, Terms};
use crate::wire::receipt::Receipt;
use crate::wire::records::{Record, Reply};
use crate::wire::sync::{Comparison, Opening, SyncOptions};

fn take(input: &mut &[u8]) -> usize {
    input.split_off_first().copied().unwrap_or(0).into()
}

/// A piece of up to 255 bytes, preceded by its length.
fn piece<'a>(input: &mut &'a [u8]) -> &'a [u8] {
    let len = take(input).min(input.len());
    input.split_off(..len).unwrap_or_default()
}

/// Damages the packets of a real block. Within the budget no byte may be wrong.
pub fn decoder(mut input: &[u8]) {
    let input = &mut input;
    let paths = take(input) % MAX_PATHS + 1;
    let Ok(params) = Params::new(paths, take(input) % paths.div_ceil(2)) else { return };
    let code = match take(input) {
        255 => Code::detecting(params),
        bearable => Code::cheapest(params, Ratio::of(bearable % 17, 16)),
    };
    let fingerprint = (take(input) % 2 == 1).then(|| Fingerprint::plain(0));
    let block = piece(input).repeat(take(input) % 32);
    let encode = |block: &[u8]| -> Vec<_> {
        code.encode_shared(&block.to_vec().into(), fingerprint)
            .iter()
            .map(|p| Some(p.to_vec()))
            .collect()
    };
    let sent = encode(&block);
    let mut packets = sent.clone();
    while !input.is_empty() {
        let (path, at) = (take(input) % paths, take(input) << 8 | take(input));
        match (take(input) % 5, &mut packets[path]) {
            (0, packet) => *packet = None,
            (1, packet) => *packet = Some(piece(input).to_vec()),
            (2, Some(packet)) => packet.truncate(at),
            (3, Some(packet)) if at + 14 <= packet.len() => packet[at..at + 14].rotate_left(7),
            (_, Some(packet)) => packet
                .iter_mut()
                .skip(at)
                .zip(piece(input))
                .for_each(|(byte, change)| *byte ^= change),
            (_, None) => {}
        }
    }
    let in_budget =
        packets.iter().zip(&sent).filter(|(got, sent)| got != sent).count() <= params.tolerate();
    let _ = code::syndrome_graph(params, &packets).map(|graph| graph.certified());
    match code::decode(params, &packets, fingerprint) {
        Ok(decoded) if in_budget => {
            let mut expected = block.clone();
            decoded.erased.iter().for_each(|range| expected[range.clone()].fill(0));
            assert_eq!(decoded.block, expected);
            assert!(
                decoded.erased.iter().map(|range| range.len()).sum::<usize>()
                    <= code.max_erasure().share_of(block.len())
            );
            assert!(decoded.liars.iter().all(|path| packets[path] != sent[path]));
        }
        outcome => assert!(!in_budget, "{outcome:?}"),
    }
}

struct Fuzzed<const BOTH_WAYS: bool>;

impl<const BOTH_WAYS: bool> Application for Fuzzed<BOTH_WAYS> {
    type Note = Vec<Reply>;
    type Receipt = Receipt;

    const CARRIAGE: Carriage = if BOTH_WAYS { Carriage::Messages } else { Carriage::Sequence };
}

/// Gives frames to both ends of a session, and control messages that are sealed with the real keys.
pub fn wire(input: &[u8]) {
    session::<false>(input);
    session::<true>(input);
}

fn session<const BOTH_WAYS: bool>(mut input: &[u8]) {
    let (input, secret, mut now) = (&mut input, Secret::from([1; 32]), Instant::now());
    let (params, timeout) =
        (Params::new(3, 1).expect("these are allowed"), Duration::from_secs(30));
    let terms =
        Terms { mode: Mode::Pure, is_bonded: input.len() % 2 == 1, ..Terms::new(params, timeout) };
    // Each end meets a peer that has the secret, and asks for anything at all.
    let their_terms = postcard::from_bytes(piece(input)).unwrap_or(terms);
    let usual = Grant { limit: 4, timeout };
    let grant = postcard::from_bytes(piece(input)).unwrap_or(usual);
    let read = |hello: &[u8]| Responder::read(&secret, hello).expect("it has the secret");

    let mut sender = Session::<Fuzzed<BOTH_WAYS>>::dial(params, &secret, terms, now);
    let Some(Frame::Open { hello, .. }) = sender.poll_frame(0) else {
        unreachable!("a stream starts with its hello")
    };
    let (mut as_receiver, answer) = read(&hello).accept(grant);
    (0..2).for_each(|path| sender.on_frame(path, Frame::Accept(answer.clone()), now));

    let (mut initiator, hello) = Initiator::start(&secret, &their_terms);
    let mut receiver = Session::accept(params, read(&hello), timeout, 4, now);
    let Some(Frame::Accept(answer)) = receiver.poll_frame(0) else {
        unreachable!("a stream starts with its answer")
    };
    let (mut as_sender, _) = initiator.finish(&answer).expect("the answer is true");

    [&mut sender, &mut receiver]
        .into_iter()
        .filter(|it| it.is_bonded())
        .for_each(Session::break_fingerprints);
    let window = if BOTH_WAYS { MAX_MESSAGES } else { max_window(params) * MAX_WINDOW_GROWTH };
    while !input.is_empty() {
        let (choice, bytes) = (take(input), piece(input));
        let flow = if BOTH_WAYS && bytes.len() % 2 == 1 { Flow::Backward } else { Flow::Forward };
        let (inbound, outbound) = match flow {
            Flow::Forward => (&mut as_receiver.control, &mut as_sender.control),
            Flow::Backward => (&mut as_sender.control, &mut as_receiver.control),
        };
        let control = |(number, sealed)| Frame::Control { number, sealed };
        let frame = match choice >> 6 {
            0 => postcard::from_bytes::<InboundMessage<Vec<Reply>, Receipt>>(bytes)
                .ok()
                .map(|message| control(inbound.seal(flow, &message))),
            1 => postcard::from_bytes::<OutboundStatus>(bytes)
                .ok()
                .map(|status| control(outbound.seal(flow, &status))),
            _ => Frame::parse(Bytes::copy_from_slice(bytes)).ok(),
        };
        let Some(frame) = frame else { continue };
        if let Frame::Open { hello, .. } = &frame {
            assert!(Responder::read(&secret, hello).is_err());
        }
        assert_eq!(Frame::parse(frame.clone().encode().concat().into()).as_ref(), Ok(&frame));
        now += Duration::from_millis(40 * (choice as u64 >> 3 & 7).pow(3));
        for session in [&mut sender, &mut receiver] {
            for held in 1.. {
                let Some((number, keys)) = session.reserve() else { break };
                assert!(held <= window, "the window has no bound");
                let len = if BOTH_WAYS { 8000 } else { 50 };
                session
                    .push(keys.seal(Code::polytope(params), number, Kind::Data, vec![1; len]), now);
            }
            for path in (0..3).filter(|path| choice >> path & 1 == 1) {
                session.on_frame(path, frame.clone(), now);
                assert!(session.tick(now) > now);
                while session.poll_frame(path).is_some() {}
            }
            while let Some(job) = session.poll_job() {
                session.on_verdict(job.run(|_| ()), now);
            }
            let _ =
                (session.diagnosis(), session.news(), session.poll_delivery(), session.take_note());
        }
    }
}

/// Gives packets to the receiving end of a flow of live datagrams.
pub fn live(input: &[u8]) {
    crate::live::fuzz::live(input);
}

/// Gives messages to both ends of a multiplexer whose streams are in use, and the same bytes as
/// records to a link over a pipe.
pub fn streams(whole: &[u8]) {
    let cx = &mut Context::from_waker(Waker::noop());
    for side in [Side::Opening, Side::Accepting] {
        let (mux, input) = (Mux::new(side, Limits { streams: 4, queue: 4096 }), &mut &whole[..]);
        let mut open = Vec::new();
        while !input.is_empty() {
            let choice = take(input);
            let stream = match side {
                Side::Opening => pin!(mux.open(Bytes::new())).poll(cx),
                Side::Accepting => pin!(mux.accept()).poll(cx).map_ok(|(_, to, from)| (to, from)),
            };
            if let Poll::Ready(Ok(halves)) = stream {
                open.push(halves);
            }
            if mux.on_message(Bytes::copy_from_slice(piece(input))).is_err() {
                mux.close("malformed");
                break;
            }
            for (writer, reader) in &mut open {
                let _ = reader.poll_read(cx, choice + 1);
                if let Poll::Ready(Ok(room)) = writer.poll_room(cx) {
                    writer.push(vec![0; room.min(choice * 20)].into());
                }
            }
            match choice % 8 {
                6 => drop(open.pop()),
                7 => open.iter_mut().take(1).for_each(|(writer, _)| writer.finish()),
                _ => {}
            }
            while let Some(message) = mux.take_message(2048) {
                assert!(message.chunks.concat().len() <= 2048);
            }
        }
    }
    crate::link::fuzz(whole);
    crate::tunnel::fuzz(whole);
}

/// Writes whatever records a sender with the secret might send. Nothing may land outside the
/// folder.
pub fn records(mut input: &[u8]) {
    let Ok(site) = tempfile::tempdir() else { return };
    let (out, map) = (site.path().join("out"), site.path().join("map"));
    // Something to compare with, to copy pieces from, to delete, and a way out.
    let _ = std::fs::create_dir_all(out.join("\x01/\x02"));
    let _ = std::fs::write(out.join("\x02"), [0; 5000]);
    let _ = std::os::unix::fs::symlink("../..", out.join("\x01/\x01"));
    let (mut opener, choice) = (Opener::default(), take(&mut input));
    let [has_rules, delete, dry_run, compress, quick, by_hash] =
        [1, 2, 4, 8, 16, 32].map(|it| choice & it > 0);
    let comparison = match (quick, by_hash) {
        (true, _) => Comparison::SizeAndTime,
        (_, true) => Comparison::Hash,
        _ => Comparison::Parts,
    };
    let options = SyncOptions {
        delete,
        dry_run,
        compress,
        comparison,
        tells: true,
        xattrs: true,
        ..Default::default()
    };
    let mut bytes = if has_rules { piece(&mut input).to_vec() } else { Vec::new() };
    Record::Open(Opening { options, ..Opening::default() }).write(&mut bytes);
    let _ = opener.take(Delivery { kind: Kind::Metadata, bytes, erased: Vec::new() });
    let Ok(order) =
        opener.into_order(Authority::Sender(Allowed { delete: true, owners: false, xattrs: true }))
    else {
        return;
    };
    let mut unpacker = Unpacker::new(&order);
    let Ok(tree) = open_folder(&out, order, Surroundings::default()) else { return };
    let mut sink: Box<dyn Sink> = Box::new(Mapped::new(tree, map).expect("the folder is ours"));
    while !input.is_empty() {
        let (choice, bytes) = (take(&mut input), piece(&mut input).to_vec());
        let kind = if choice % 2 == 0 { Kind::Metadata } else { Kind::Data };
        let erased =
            (choice % 4 == 3).then_some(bytes.len() / 3..bytes.len()).into_iter().collect();
        if !matches!(unpacker.unpack(Delivery { kind, bytes, erased }, &mut *sink), Ok(false)) {
            break;
        }
    }
    sink.finish();
    assert_eq!(site.path().read_dir().map(Iterator::count).ok(), Some(2));
}

/// Reads the bytes as each kind of text that people give us.
pub fn text(input: &[u8]) {
    let shown = crate::text::escape(input);
    assert!(!shown.chars().any(char::is_control));
    assert!(crate::text::shorten(&shown, 40).len() <= 40);
    crate::cli::fuzz(input);
}

/// Patches and decodes a real set of share files, and gives the bytes to the store's parsers.
pub fn stored(whole: &[u8]) {
    const SHARES: [&[u8]; 3] = [
        include_bytes!("../proto/golden/shares/polytope/share-1"),
        include_bytes!("../proto/golden/shares/polytope/share-2"),
        include_bytes!("../proto/golden/shares/polytope/share-3"),
    ];
    let Ok(site) = tempfile::tempdir() else { return };
    let decode = |shares: &[Vec<u8>; 3]| {
        for (path, share) in shares.iter().enumerate() {
            std::fs::write(site.path().join(share_name(path)), share).ok()?;
        }
        let (params, out) = (Params::new(3, 1).ok()?, site.path().join("out"));
        let (mut set, target) =
            (ShareSet::open(site.path(), params).ok()?, Target::create(&out, None).ok()?);
        // A forged summary can claim any length.
        let go_on =
            |done| if done < 1 << 20 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) };
        set.decode(target, &go_on).ok().filter(|report| report.erased_bytes == 0)?;
        std::fs::read(out).ok()
    };
    static SOURCE: OnceLock<Option<Vec<u8>>> = OnceLock::new();
    let (mut shares, input) = (SHARES.map(Vec::from), &mut &whole[..]);
    let source = SOURCE.get_or_init(|| decode(&shares));
    while !input.is_empty() {
        let (paths, at, patch) = (take(input), take(input) << 5 | take(input), piece(input));
        for (_, share) in shares.iter_mut().enumerate().filter(|(path, _)| paths >> path & 1 == 1) {
            let at = at.min(share.len());
            let end = if paths & 8 == 0 { share.len().min(at + patch.len()) } else { share.len() };
            share.splice(at..end, patch.iter().copied());
        }
    }
    let damaged = shares.iter().zip(SHARES).filter(|(share, true_one)| share != true_one).count();
    let decoded = decode(&shares);
    assert!(source.is_some() && (decoded == *source || decoded.is_none() && damaged > 1));
    crate::store::fuzz(whole);
}

#[cfg(test)]
mod tests {
    /// Random inputs whose bytes are mostly small, as tags and lengths are.
    fn seeded_inputs(count: u64) -> impl Iterator<Item = Vec<u8>> {
        (0..count).map(|seed| {
            let mut rng = fastrand::Rng::with_seed(seed);
            (0..rng.usize(..200)).map(|_| rng.u8(..) >> rng.u8(..8)).collect()
        })
    }

    #[test]
    fn a_receiver_that_confirms_unsent_blocks_does_not_widen_the_window() {
        super::wire(include_bytes!("../tests/data/fuzz-wire-confirms-unsent"));
    }

    #[test]
    fn no_seeded_input_finds_a_fault() {
        for target in [
            super::decoder,
            super::wire,
            super::streams,
            super::live,
            super::records,
            super::text,
            super::stored,
        ] {
            seeded_inputs(300).for_each(|input| target(&input));
        }
    }
}
