//! The far end reaches nothing that is not permitted.

use std::net::TcpListener;

use crate::common::Site;
use crate::{assert_echoes, assert_reset};

fn untouched(site: &Site) -> TcpListener {
    let listener = TcpListener::bind((site.ip, 0)).unwrap();
    listener.set_nonblocking(true).unwrap();
    listener
}

#[test]
fn only_what_is_permitted_is_reached() {
    let site = Site::direct(3, 1);
    let (echo, other) = (site.echo_server(), untouched(&site));
    let (forbidden, closed) = (other.local_addr().unwrap(), (site.ip, 1).into());
    let mut receiver = site.receive(&format!("--permit {echo} --permit {closed}"));
    let mut tunnel = site.tunnel(&[echo, forbidden, closed], "");
    tunnel.assert_refused(1);
    tunnel.process.says(&format!("the receiver needs --permit {forbidden}"));
    receiver.says("is not permitted");
    tunnel.assert_refused(2);
    tunnel.process.says(&format!("cannot connect to {closed}"));
    assert_echoes(&tunnel.connect(0), 10);
    assert!(other.accept().is_err());

    site.write("file", "text");
    site.send("file").exits(1).says("it needs --out");
}

#[test]
fn a_receiver_of_files_permits_nothing_and_can_do_both() {
    let site = Site::direct(3, 1);
    site.run("receive -c keys/receiver.toml").exits(2).says("--permit");
    let (echo, receiver) = (site.echo_server(), site.receive("--out out"));
    let mut tunnel = site.tunnel(&[echo], "");
    tunnel.assert_refused(0);
    tunnel.process.says("is not permitted");
    drop((receiver, tunnel));

    let mut receiver = site.receive(&format!("--out out --once --permit {echo}"));
    let tunnel = site.tunnel(&[echo], "");
    let socket = tunnel.connect(0);
    assert_echoes(&socket, 10);
    site.write("file", "text");
    site.send("file").exits(0);
    receiver.exits(0);
    assert_eq!(site.text("out/file"), "text");
    assert_reset(&socket);
}

#[test]
fn a_senders_own_list_replaces_the_flags_and_follows_a_reload() {
    let site = Site::direct(3, 1);
    let [own, common] = [(); 2].map(|()| site.echo_server());
    let list = format!("permit = [\"{own}\"]");
    site.edit("keys/receiver.toml", "[[sender]]", &format!("[[sender]]\n{list}"));
    let receiver = site.receive(&format!("--permit {common}"));
    let reload = || _ = site.run(&format!("reload {}", receiver.child.id())).exits(0);
    let mut tunnel = site.tunnel(&[own, common], "");
    let earlier = tunnel.connect(0);
    assert_echoes(&earlier, 10);
    tunnel.assert_refused(1);

    site.edit("keys/receiver.toml", &list, "permit = []");
    reload();
    tunnel.assert_refused(0);
    site.edit("keys/receiver.toml", "permit = []", "");
    reload();
    assert_echoes(&tunnel.connect(1), 10);

    site.edit("keys/receiver.toml", "end-to-end.key", "sender-1.key");
    reload();
    assert_reset(&earlier);
    tunnel.process.says("no longer listed");
    tunnel.assert_refused(1);
}
