//! Peers that do not behave as we do, over real QUIC.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio_util::sync::CancellationToken;

use super::Receiver;
use crate::code::{Code, Params};
use crate::config::{ReceiverConfig, RelayConfig, SenderConfig};
use crate::link::{DialSpec, Dialer, ListenSpec, Listener, PublicKey, Service, Supply};
use crate::receiver::{Destination, ReceiveOptions};
use crate::runtime::relay::{self, Relay};
use crate::runtime::{Client, Server};
use crate::transfer::Report;
use crate::transfer::send::Sender;
use crate::transfer::{Description, Source};
use crate::wire::Secret;
use crate::wire::frame::{Frame, MAX_FIRST_FRAME, Refuse};

fn key() -> Secret {
    Secret::from([1; 32])
}

fn listen_spec() -> ListenSpec {
    ListenSpec::new("127.0.0.1:0".to_owned(), key(), vec![PublicKey::of(&key())])
}

fn dial_spec(address: impl ToString) -> DialSpec {
    DialSpec::new(address.to_string(), key(), vec![PublicKey::of(&key())])
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receiver_names_both_versions_and_reads_nothing_long_from_a_stranger() {
    let config =
        ReceiverConfig::for_one_sender(Params::new(1, 0).unwrap(), vec![listen_spec()], "a", key());
    let options = ReceiveOptions {
        once: true,
        ..ReceiveOptions::new(Destination::Stdout, Duration::from_secs(2))
    };
    let receiver = Receiver::bind(config, options, &[]).unwrap();
    let stranger = async {
        let peer =
            dial_spec(&receiver.server.addresses()[0]).dial(Service::Transfer).await.unwrap();
        let mut long = peer.open().await.unwrap();
        long.writer.write_bytes(&mut [Bytes::from_static(&[255; 4])]).await.unwrap();
        assert_eq!(long.reader.read(MAX_FIRST_FRAME).await.unwrap(), None);
        let mut older = peer.open().await.unwrap();
        older.writer.write(vec![Bytes::from_static(b"\0vpec\x01\0")]).await.unwrap();
        older.reader.read_frame(MAX_FIRST_FRAME).await.unwrap()
    };
    let (mut report, stop) = (Report::default(), CancellationToken::new());
    let (answer, ()) = tokio::join!(stranger, receiver.run(&stop, |ended| report = ended));
    assert_eq!(answer, Some(Frame::Refuse(Refuse::Version(2))));
    assert!(
        report
            .receipt
            .failure
            .unwrap()
            .contains("it speaks wire version 1, and this receiver speaks version 2")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sender_names_both_versions() {
    let listener = Listener::bind(&listen_spec(), Service::Transfer).unwrap();
    let params = Params::new(1, 0).unwrap();
    let config =
        SenderConfig { params, secret: key(), paths: vec![dial_spec(listener.local_addr())] };
    let description = Description { timeout: Duration::from_secs(60), ..Description::default() };
    let older = async {
        let peer = listener.accept().await.unwrap();
        peer.accept()
            .await
            .unwrap()
            .writer
            .write_frame(Frame::Refuse(Refuse::Version(1)))
            .await
            .unwrap();
        peer
    };
    let source = Source::Stream {
        input: Arc::new(std::fs::File::open("/dev/null").unwrap().into()),
        name: b"n".to_vec(),
    };
    let (sender, stop) = (
        Sender::new(Client::new("sender", config), Code::polytope(params), description, None),
        CancellationToken::new(),
    );
    let (report, _peer) = tokio::join!(sender.send(source, Arc::default(), &stop), older);
    assert!(
        report
            .receipt
            .failure
            .unwrap()
            .contains("the receiver speaks wire version 1, and this sender speaks version 2")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_takes_little_more_than_its_next_hop_does() {
    const PIECE: [u8; 4096] = [0; 4096];
    let next_hop = Listener::bind(&listen_spec(), Service::Relay).unwrap();
    let (params, forward) = (Params::new(1, 0).unwrap(), dial_spec(next_hop.local_addr()));
    let relay =
        Relay::bind(RelayConfig { path: 0, params, listen: listen_spec(), forward: Some(forward) })
            .unwrap();
    let stop = CancellationToken::new();
    let fill = async {
        let _stop = stop.drop_guard_ref();
        let peer = dial_spec(relay.address()).dial(Service::Transfer).await.unwrap();
        let mut stream = peer.open().await.unwrap();
        stream.writer.write_bytes(&mut [Bytes::from_static(&PIECE)]).await.unwrap();
        let onward = next_hop.accept().await.unwrap();
        let _never_read = onward.accept().await.unwrap();
        let mut taken = 0;
        loop {
            let piece = &mut [Bytes::from_static(&PIECE)];
            match tokio::time::timeout(Duration::from_secs(1), stream.writer.write_bytes(piece))
                .await
            {
                Ok(written) => taken += written.map(|()| PIECE.len()).unwrap(),
                Err(_) => return taken,
            }
        }
    };
    let (taken, ()) = tokio::join!(fill, relay.run(&stop, relay::forward));
    assert!(taken < 1 << 20, "{taken}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receiver_that_dials_takes_transfers_and_dials_again() {
    let (params, site) = (Params::new(1, 0).unwrap(), tempfile::tempdir().unwrap());
    let listening =
        Supply::listening(Listener::bind(&listen_spec(), Service::Copy { sends: true }).unwrap());
    let dialling = Supply::dialling(Dialer::new(
        dial_spec(listening.address()),
        Service::Copy { sends: false },
    ));
    let config = ReceiverConfig::for_one_sender(params, vec![listen_spec()], "a", key());
    let options =
        ReceiveOptions::new(Destination::Folder(site.path().join("out")), Duration::from_secs(60));
    let receiver = Receiver::new(Server::over(config, vec![dialling]), options, &[]);
    let client = Client::over("sender", params, key(), vec![listening.clone()]).into();
    let (sender, stop) = (
        Sender::new(client, Code::polytope(params), Description::default(), None),
        CancellationToken::new(),
    );
    let sending = async {
        for name in ["first", "second"] {
            std::fs::write(site.path().join(name), name).unwrap();
            let input = Arc::new(std::fs::File::open(site.path().join(name)).unwrap().into());
            let report = sender
                .send(Source::Stream { input, name: name.into() }, Arc::default(), &stop)
                .await;
            assert!(report.receipt.is_whole(), "{report:?}");
            assert_eq!(std::fs::read(site.path().join("out").join(name)).unwrap(), name.as_bytes());
            listening.newest().unwrap().close(&crate::link::LinkError::Closed(String::new()));
        }
    };
    tokio::select! {
        () = sending => {}
        () = receiver.run(&stop, drop) => panic!("the receiver ended"),
        () = listening.follow(drop) => panic!("the listener ended"),
    }
}
