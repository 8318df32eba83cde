//! What every kind of link must do alike.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::oneshot;

use super::*;
use crate::wire::Secret;

const KINDS: [&str; 2] = ["127.0.0.1:0", "tcp://127.0.0.1:0"];

fn key(byte: u8) -> Secret {
    Secret::from([byte; 32])
}

fn listen(address: &str) -> Listener {
    let (address, peers) = (address.to_owned(), vec![PublicKey::of(&key(2))]);
    let spec = ListenSpec::new(address, key(1), peers);
    Listener::bind(&spec, Service::Transfer).unwrap()
}

async fn dial(listener: &Listener, ours: u8, theirs: u8) -> Result<Arc<dyn Link>, LinkError> {
    let spec = DialSpec::new(listener.address(), key(ours), vec![PublicKey::of(&key(theirs))]);
    spec.dial(Service::Transfer).await
}

#[tokio::test(flavor = "multi_thread")]
async fn streams_carry_messages_and_tell_an_end_from_a_reset() {
    for kind in KINDS {
        let listener = listen(kind);
        let near = dial(&listener, 2, 1).await.unwrap();
        let far = listener.accept().await.unwrap();
        assert_eq!((near.key(), far.key()), (PublicKey::of(&key(1)), PublicKey::of(&key(2))));
        for resets in [false, true] {
            let (mut ours, message) = (near.open().await.unwrap(), Bytes::from(vec![7; 3_000_000]));
            let reading = async {
                let mut theirs = far.accept().await.unwrap();
                assert_eq!(theirs.reader.read(3_000_000).await.unwrap(), Some(message.clone()));
                theirs
            };
            let (written, mut theirs) =
                tokio::join!(ours.writer.write(vec![message.clone()]), reading);
            written.unwrap();
            if resets {
                ours.writer.reset();
            }
            drop(ours);
            assert_eq!(theirs.reader.read(1).await.ok(), (!resets).then_some(None), "{kind}");
            theirs.writer.stopped().await;
        }
        far.close(&LinkError::Refused("further on\n".to_owned()));
        assert!(matches!(near.closed().await, LinkError::Refused(why) if why == "further on\\n"));
        assert!(near.stats().was_closed_by_peer && near.stats().sent_bytes > 6_000_000);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_close_is_heard_though_the_window_is_full() {
    // The far end's runtime stands still while the near one writes, so nothing is acknowledged.
    let ((bound, address), (resume, paused)) = (oneshot::channel(), std::sync::mpsc::channel());
    let (is_still, stands_still) = oneshot::channel();
    let far = std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.unwrap().block_on(async {
            let listener = listen(KINDS[0]);
            bound.send(listener.address()).unwrap();
            let far = listener.accept().await.unwrap();
            let _stream = far.accept().await.unwrap();
            is_still.send(()).unwrap();
            paused.recv().unwrap();
            far.closed().await;
            far.stats().was_closed_by_peer
        })
    });
    let spec = DialSpec::new(address.await.unwrap(), key(2), vec![PublicKey::of(&key(1))]);
    let near = spec.dial(Service::Transfer).await.unwrap();
    let mut stream = near.open().await.unwrap();
    stream.writer.write(Vec::new()).await.unwrap();
    stands_still.await.unwrap();
    let writing = stream.writer.write(vec![vec![7; 3_000_000].into()]);
    assert!(tokio::time::timeout(Duration::from_millis(200), writing).await.is_err());
    near.close(&LinkError::StreamEnded);
    resume.send(()).unwrap();
    assert!(tokio::task::spawn_blocking(|| far.join()).await.unwrap().unwrap());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_is_not_pinned_is_refused_by_name() {
    for kind in KINDS {
        let listener = listen(kind);
        for (ours, theirs, cause) in [(3, 1, "refused our key"), (2, 3, "is not pinned")] {
            let error = match dial(&listener, ours, theirs).await {
                Ok(link) => link.closed().await,
                Err(error) => error,
            };
            assert!(matches!(&error, LinkError::Refused(why) if why.contains(cause)), "{error}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn idle_tcp_connections_do_not_keep_a_peer_out() {
    let listener = listen(KINDS[1]);
    let connect = |_| std::net::TcpStream::connect(listener.local_addr()).unwrap();
    let _idle: Vec<_> = (0..2 * spec::MAX_HANDSHAKES).map(connect).collect();
    let _near = dial(&listener, 2, 1).await.unwrap();
    assert!(listener.accept().await.is_some());
}
