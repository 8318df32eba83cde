//! The library, against itself and against the command.

use std::io::ErrorKind as Io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use vpec::{ErrorKind, Incoming, Receiver, SendOptions, Sender};

use crate::assert_echoes;
use crate::common::{Site, random_bytes};

async fn both(site: &Site) -> (Receiver, Sender) {
    let receiver = Receiver::bind(site.path("keys/receiver.toml")).await.unwrap();
    (receiver, Sender::connect(site.path("keys/sender.toml")).await.unwrap())
}

async fn next_stream(receiver: &Receiver) -> vpec::IncomingStream {
    let Incoming::Stream(incoming) = receiver.accept().await.unwrap() else { panic!("files") };
    incoming
}

#[test]
#[tokio::main(flavor = "current_thread")]
async fn a_stream_ends_cleanly_only_after_shutdown() {
    let site = Site::direct(3, 1);
    site.edit("keys/receiver.toml", "[[sender]]", "[[sender]]\npermit = [\"service:*\"]");
    let (receiver, sender) = both(&site).await;
    let mut ours = sender.open("service:1").await.unwrap();
    let incoming = next_stream(&receiver).await;
    assert_eq!(incoming.target(), "service:1");
    let (mut theirs, mut got) = (incoming.accept(), Vec::new());
    ours.write_all(b"part").await.unwrap();
    drop(ours);
    assert_eq!(theirs.read_to_end(&mut got).await.unwrap_err().kind(), Io::ConnectionReset);
    assert_eq!(got, b"part");
    drop(theirs);

    let mut unlisted = sender.open("other:1").await.unwrap();
    assert_eq!(unlisted.read_u8().await.unwrap_err().kind(), Io::PermissionDenied);
    let mut refused = sender.open("service:2").await.unwrap();
    next_stream(&receiver).await.refuse("not \x1b now");
    assert_eq!(refused.read_u8().await.unwrap_err().to_string(), "not \\u{1b} now");
    drop((unlisted, refused));

    // `close` must see the last bytes out.
    let (sent, mut ours) = (random_bytes(1, 5_000_000), sender.open("service:3").await.unwrap());
    let writing = async {
        ours.write_all(&sent).await.unwrap();
        ours.shutdown().await.unwrap();
        drop(ours);
        sender.close().await;
    };
    let reading = async {
        let mut got = Vec::new();
        next_stream(&receiver).await.accept().read_to_end(&mut got).await.unwrap();
        got
    };
    assert!(tokio::join!(writing, reading).1 == sent);
}

#[test]
#[tokio::main]
async fn files_come_with_progress_and_a_report_of_the_liar() {
    let site = Site::relayed(3, 1);
    let _chaos = site.chaos("--attack flip --on 3");
    site.write("file", random_bytes(1, 3_000_000));
    let ((receiver, sender), out, file) = (both(&site).await, site.path("out"), site.path("file"));
    let receiving = tokio::spawn(async move {
        drop(receiver.accept().await.unwrap());
        let Incoming::Files(files) = receiver.accept().await.unwrap() else { panic!("a stream") };
        let mut bytes = 0;
        (files.save_in(out, |now| bytes = now.bytes).await.unwrap(), bytes)
    });
    let sending = tokio::spawn(async move {
        let refusal = sender.send_files([&file], |_| ()).await.unwrap_err();
        assert!(refusal.to_string().contains("did not take the files"), "{refusal}");
        let mut bytes = 0;
        (sender.send_files([&file], |now| bytes = now.bytes).await.unwrap(), bytes)
    });
    for (report, bytes) in [sending.await.unwrap(), receiving.await.unwrap()] {
        assert_eq!(
            (report.files, report.bytes, report.erased_bytes, bytes),
            (1, 3_000_000, 0, 3_000_000)
        );
        assert_eq!(report.paths.liars.iter().collect::<Vec<_>>(), [2]);
    }
    assert!(site.read("out/file") == site.read("file"));
}

#[test]
#[tokio::main]
async fn the_library_and_the_command_work_with_each_other() {
    let site = Site::direct(3, 1);
    let echo = site.echo_server();
    let command = site.receive(&format!("--permit {echo}"));
    let sender = Sender::connect(site.path("keys/sender.toml")).await.unwrap();
    let mut stream = sender.open(&echo.to_string()).await.unwrap();
    stream.write_u32(7).await.unwrap();
    assert_eq!(stream.read_u32().await.unwrap(), 7);
    drop((command, stream, sender));

    let receiver = Receiver::bind(site.path("keys/receiver.toml")).await.unwrap();
    tokio::spawn(async move {
        let (mut from, mut to) = tokio::io::split(next_stream(&receiver).await.accept());
        tokio::io::copy(&mut from, &mut to).await
    });
    assert_echoes(&site.tunnel(&[(site.ip, 1).into()], "").connect(0), 2_000_000);
}

#[test]
#[tokio::main(flavor = "current_thread")]
async fn a_stream_that_is_shut_down_and_dropped_reaches_a_slow_target_whole() {
    let (site, (done, mut results)) = (Site::direct(3, 1), tokio::sync::mpsc::unbounded_channel());
    let slow = site.server(move |mut socket| {
        let (mut total, mut piece) = (0, [0; 10_000]);
        let ending = loop {
            std::thread::sleep(Duration::from_millis(20));
            match std::io::Read::read(&mut socket, &mut piece) {
                Ok(len @ 1..) => total += len,
                ending => break ending.map_err(|error| error.kind()),
            }
        };
        done.send((total, ending)).unwrap();
    });
    let _receiver = site.receive(&format!("--permit {slow}"));
    let sender = Sender::connect(site.path("keys/sender.toml")).await.unwrap();
    let mut stream = sender.open(&slow.to_string()).await.unwrap();
    stream.write_all(&vec![0; 4_000_000]).await.unwrap();
    stream.shutdown().await.unwrap();
    drop(stream);
    sender.close().await;
    assert_eq!(results.recv().await, Some((4_000_000, Ok(0))));
}

#[test]
#[tokio::main(flavor = "current_thread")]
async fn a_receiver_that_is_closing_refuses_new_streams_and_finishes_the_old() {
    let site = Site::direct(3, 1);
    let (receiver, sender) = both(&site).await;
    let mut ours = sender.open("old").await.unwrap();
    let mut theirs = next_stream(&receiver).await.accept();
    drop(receiver);
    let mut late = sender.open("new").await.unwrap();
    assert_eq!(late.read_u8().await.unwrap_err().kind(), Io::ConnectionRefused);
    ours.write_u8(7).await.unwrap();
    assert_eq!(theirs.read_u8().await.unwrap(), 7);
}

#[test]
#[tokio::main(flavor = "current_thread")]
async fn a_writer_learns_whether_the_other_end_read_it_all() {
    let site = Site::direct(3, 1);
    let (receiver, sender) = both(&site).await;
    for reads_it_all in [true, false] {
        let mut ours = sender.open("target").await.unwrap();
        ours.write_all(b"two").await.unwrap();
        let mut theirs = next_stream(&receiver).await.accept();
        let reading = async move {
            theirs.read_u8().await.unwrap();
            if reads_it_all {
                theirs.read_to_end(&mut Vec::new()).await.unwrap();
            }
        };
        assert_eq!(tokio::join!(ours.deliver(), reading).0.is_ok(), reads_it_all);
    }
}

#[test]
#[tokio::main(flavor = "current_thread")]
async fn errors_have_kinds() {
    let site = Site::direct(3, 1);
    let connect = |timeout| {
        let mut options = SendOptions::default();
        options.timeout = Duration::from_secs(timeout);
        Sender::connect_with(site.path("keys/sender.toml"), options)
    };
    assert_eq!(Sender::connect(site.path("none")).await.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(connect(1).await.unwrap_err().kind(), ErrorKind::TimedOut);
    let (_receiver, sender) = both(&site).await;
    let second = Receiver::bind(site.path("keys/receiver.toml")).await;
    assert_eq!(second.unwrap_err().kind(), ErrorKind::Bind);
    let missing = sender.send_files([site.path("none")], |_| ()).await;
    assert_eq!(missing.unwrap_err().kind(), ErrorKind::Invalid);

    site.edit("keys/sender.toml", "end-to-end.key", "sender-1.key");
    let stranger = connect(100).await.unwrap();
    assert_eq!(stranger.open("a").await.unwrap_err().kind(), ErrorKind::Refused);
    site.edit("keys/sender.toml", "sender-2.key", "sender-1.key");
    site.edit("keys/sender.toml", "sender-3.key", "sender-1.key");
    assert_eq!(connect(100).await.unwrap_err().kind(), ErrorKind::Refused);
}

#[test]
#[tokio::main(flavor = "current_thread")]
async fn both_ends_take_their_configuration_from_memory() {
    let site = Site::empty();
    site.run(&format!("init --dir keys --inline-keys --path {}:4400", site.ip)).exits(0);
    let [receiver, sender] = ["receiver", "sender"].map(|it| site.text(&format!("keys/{it}.toml")));
    std::fs::remove_dir_all(site.path("keys")).unwrap();
    let bad = Sender::connect_toml(&receiver, SendOptions::default()).await.unwrap_err();
    assert!(
        bad.kind() == ErrorKind::Invalid && bad.to_string().starts_with("the configuration: "),
        "{bad}"
    );
    let receiver = Receiver::bind_toml(&receiver).await.unwrap();
    let sender = Sender::connect_toml(&sender, SendOptions::default()).await.unwrap();
    let mut ours = sender.open("service").await.unwrap();
    ours.write_u8(7).await.unwrap();
    assert_eq!(next_stream(&receiver).await.accept().read_u8().await.unwrap(), 7);
}
