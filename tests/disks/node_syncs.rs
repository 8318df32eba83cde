//! What a busy storage node has acknowledged is on its disk, though many puts share each sync.

use std::collections::HashSet;
use std::sync::mpsc;
use std::time::Duration;

use crate::common::{Process, Site, random_bytes};
use crate::faults::{Call, Fault, spawn_faulty};
use crate::mounts::Mount;
use crate::{contents, shell};

const NODES: usize = 4;
const FILES: usize = 300;

/// A store whose nodes will keep their files in `disk`, and a folder to put there.
fn prepare(site: &Site) {
    let nodes: String = (1..=NODES).map(|n| format!(" --node {}:{}", site.ip, 4500 + n)).collect();
    site.run(&format!("store init --dir disk --tolerate 1{nodes}")).exits(0);
    site.edit("disk/client.toml", "\nrole", "\npatience = \"30s\"\nrole");
    (1..=NODES).for_each(|n| site.edit(&config(n), "*:", &format!("{}:", site.ip)));
    write_tree(site, 0);
}

fn write_tree(site: &Site, seed: usize) {
    (0..FILES).for_each(|n| site.write(format!("tree/{n}"), random_bytes((seed + n) as u64, 500)));
}

fn config(node: usize) -> String {
    format!("disk/node-{node}.toml")
}

fn node_command(site: &Site, node: usize) -> std::process::Command {
    site.command(&format!("store node -c {}", config(node)))
}

fn put(site: &Site) -> Process {
    site.run("store put tree tree -c disk/client.toml")
}

/// A copy of the image has only what has reached the device, as a disk has after a power cut.
#[test]
fn a_power_cut_loses_no_put_of_a_folder() {
    let site = Site::empty();
    let make = "truncate -s 64M image; mkfs.ext4 -q -b 4096 -N 12000 image
        mount -o loop,commit=600 image disk";
    let _disk = Mount::image(&site, "disk", "ext4", make);
    prepare(&site);
    let _nodes: Vec<_> =
        (1..=NODES).map(|node| Process::spawn(&mut node_command(&site, node)).ready()).collect();
    // The second time, each put also sets an earlier version aside.
    for seed in [0, FILES] {
        write_tree(&site, seed);
        put(&site).exits(0);
        Process::spawn(&mut shell(&site, &format!("cp image image-{seed}"))).exits(0);
        let _after =
            Mount::image(&site, "after", "ext4", &format!("mount -o loop image-{seed} after"));
        for node in 1..=NODES {
            let stored = |disk| {
                let mut found = contents(&site.path(format!("{disk}/node-{node}")));
                found.retain(|path, _| !path.starts_with("incoming"));
                found
            };
            let (running, after) = (stored("disk"), stored("after"));
            assert!(running.len() > 3 * FILES);
            let is_kept = |(path, bytes)| after.get(path) == Some(bytes);
            assert!(running.iter().all(is_kept), "node {node}");
        }
    }
}

/// Starts three nodes, all of which a put needs. `decide` is asked about the first one's calls.
fn watched_nodes(
    site: &Site,
    mut decide: impl FnMut(&Call) -> Option<Fault> + Send + 'static,
) -> [Process; 3] {
    let slowly = move |call: &Call| {
        // Puts then pile up, as they do on a real disk.
        if call.name == "sync" {
            std::thread::sleep(Duration::from_millis(2));
        }
        decide(call)
    };
    let plain = |node| Process::spawn(&mut node_command(site, node));
    [spawn_faulty(&mut node_command(site, 1), &site.path("disk"), slowly), plain(2), plain(3)]
        .map(Process::ready)
}

#[test]
fn a_file_takes_its_name_only_after_a_sync_and_many_share_one() {
    let site = Site::empty();
    let _disk = Mount::tmpfs(&site, "disk", "64M");
    prepare(&site);
    let (seen, calls) = mpsc::channel();
    let _nodes = watched_nodes(&site, move |call| {
        let _ = seen.send((call.name, call.path.clone()));
        None
    });
    put(&site).exits(0);
    let (mut unsynced, mut renames, mut shared) = (HashSet::new(), 0, 0);
    for (name, path) in calls.try_iter() {
        match name {
            "write" => drop(unsynced.insert(path)),
            "sync" => drop(unsynced.remove(&path)),
            "syncfs" => shared = shared.max(std::mem::take(&mut unsynced).len()),
            "rename" => {
                assert!(!unsynced.contains(&path), "{path:?}");
                renames += 1;
            }
            _ => {}
        }
    }
    assert!(renames >= 2 * FILES && shared > 1, "{renames} renames; at most {shared} shared");
}

/// A second sync would succeed, whatever the first has lost.
#[test]
fn one_failed_sync_of_the_whole_disk_fails_the_puts_that_wait_for_it() {
    for failing in 1..=2 {
        let site = Site::empty();
        let _disk = Mount::tmpfs(&site, "disk", "64M");
        prepare(&site);
        let mut syncs = 0;
        let _nodes = watched_nodes(&site, move |call| {
            syncs += u32::from(call.name == "syncfs");
            (call.name == "syncfs" && syncs == failing).then_some(Fault::Fail(libc::EIO))
        });
        put(&site).exits(1).says("Input/output error");
    }
}
