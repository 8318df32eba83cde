//! Each end of a meeting, against another that does not behave as we do.

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::*;
use crate::link::{DialSpec, Link, ListenSpec, Listener, Service};
use crate::wire::Secret;

fn key(byte: u8) -> PublicKey {
    PublicKey::of(&Secret::from([byte; 32]))
}

fn relay() -> Listener {
    let spec = ListenSpec::new("127.0.0.1:0".to_owned(), [1; 32].into(), vec![key(3), key(4)]);
    Listener::bind(&ListenSpec { receivers: vec![key(2)], ..spec }, Service::Relay).unwrap()
}

fn dial(relay: &Listener, byte: u8) -> DialSpec {
    DialSpec::new(relay.address(), [byte; 32].into(), vec![key(1)])
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receiver_takes_from_a_relay_only_the_senders_that_it_lists() {
    let (relay, (found, mut links)) = (relay(), mpsc::unbounded_channel());
    let waiter = Waiter::new(WaitSpec { relay: dial(&relay, 2), senders: vec![key(3)] });
    let following = async move { waiter.follow(|link| _ = link.map(|it| found.send(it))).await };
    let _following = AbortOnDropHandle::new(tokio::spawn(following));
    let greet = async |purpose: FromRelay| {
        let link = relay.accept().await.unwrap();
        let mut stream = link.open().await.unwrap();
        say(&mut stream.writer, &purpose).await.unwrap();
        (link, stream)
    };
    let (_waiting, mut control) = greet(FromRelay::Wait).await;
    let FromReceiver::Senders(list) = hear(&mut control.reader).await.unwrap() else {
        panic!("no list")
    };
    assert_eq!((keys_of(list), links.recv().await.unwrap().key()), (vec![key(3)], key(1)));

    say(&mut control.writer, &FromRelay::Call).await.unwrap();
    let (unlisted, _stream) = greet(FromRelay::Serve(key(4).into())).await;
    assert!(matches!(unlisted.closed().await, LinkError::Refused(_)));
    say(&mut control.writer, &FromRelay::Call).await.unwrap();
    let _listed = greet(FromRelay::Serve(key(3).into())).await;
    assert_eq!(links.recv().await.unwrap().key(), key(3));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sender_that_takes_every_place_gives_way_to_another_and_to_the_receiver() {
    let (relay, mut held) = (relay(), Vec::<Arc<dyn Link>>::new());
    for byte in [[3; 256].as_slice(), &[4, 2]].concat() {
        held.push(dial(&relay, byte).dial(Service::Meeting).await.unwrap());
        let accepted = relay.accept().await.unwrap();
        assert_eq!(accepted.key(), key(byte));
        held.push(accepted);
    }
    let error = match dial(&relay, 3).dial(Service::Transfer).await {
        Ok(link) => link.closed().await,
        Err(error) => error,
    };
    assert!(error.to_string().contains("256 connections"), "{error}");
}

#[test]
fn a_list_takes_no_more_memory_than_its_message() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let mut message = serialize(&FromReceiver::Senders(vec![[7; 32]; rng.usize(..5)]));
        let at = rng.usize(..message.len().min(3));
        message[at] = rng.u8(..);
        fuzz(&message);
    }
}
