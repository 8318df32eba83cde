//! A sender that removes its files meets a fault, a kill or a writer at each file-system call.

use std::fs::{self, File};
use std::io;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;

use crate::common::{Process, Site, wait_for};
use crate::contents;
use crate::faults::{Fault, Trial, spawn_faulty, with_each_fault};

fn watch_command(site: &Site) -> Command {
    site.command("send -c keys/sender.toml --watch drop --settle 1ms --remove-source-files")
}

fn wait_for_backlog(site: &Site, watcher: &mut Process, entries: u64) {
    let ask = format!("status --admin {}", watcher.event("ready")["admin"].as_str().unwrap());
    wait_for("the backlog", || {
        (site.run(&ask).event("status")["backlog"] == entries).then_some(())
    });
}

/// Empties both folders. The receiver opens its own afresh for each transfer.
fn clear(site: &Site) {
    for folder in ["drop", "out"] {
        let _ = fs::remove_dir_all(site.path(folder));
        fs::create_dir(site.path(folder)).unwrap();
    }
}

fn is_emptied(site: &Site) -> bool {
    let count = |folder| fs::read_dir(site.path(folder)).unwrap().count();
    count("drop") == 1 && count("drop/deep") == 0
}

fn run(site: &Site, trial: &Trial) {
    clear(site);
    site.write("drop/deep/file", "new");
    site.write("out/deep/file", "old");
    // The earlier file stays, so the new one is known by what it holds.
    let stored = || {
        let mut stored = contents(&site.path("out"));
        assert_eq!(stored.remove(Path::new("deep/file")).unwrap(), b"old");
        let is_beside = |name: &Path| name.to_str().unwrap().starts_with("deep/file.");
        let beside: Vec<_> = stored.extract_if(.., |name, _| is_beside(name)).collect();
        assert!(beside.len() < 2, "{beside:?}");
        stored.extend(beside.into_iter().map(|(_, bytes)| ("deep/file".into(), bytes)));
        stored
    };
    symlink("deep/file", site.path("drop/link")).unwrap();
    let source = contents(&site.path("drop"));

    let mut watcher = trial.spawn(&mut watch_command(site), &site.path("drop"));
    wait_for("the first run", || {
        let has_coped = trial.has_struck() && !watcher.events("done").is_empty();
        (has_coped || watcher.exited() || is_emptied(site)).then_some(())
    });
    watcher.kill();
    let (left, arrived) = (contents(&site.path("drop")), stored());
    for (name, bytes) in &source {
        let is_left = left.values().any(|found| found == bytes);
        assert!(is_left || arrived.get(name) == Some(bytes), "{name:?} is lost");
    }
    if !is_emptied(site) {
        let _watcher = Process::spawn(&mut watch_command(site));
        wait_for("the second run", || is_emptied(site).then_some(()));
    }
    // The first run's transfer keeps its hidden file until the receiver gives up on it.
    let is_hidden =
        |entry: io::Result<fs::DirEntry>| entry.unwrap().file_name().as_bytes()[0] == b'.';
    wait_for("the hidden file to go", || {
        (!fs::read_dir(site.path("out/deep")).unwrap().any(is_hidden)).then_some(())
    });
    assert_eq!(stored(), source);
}

#[test]
fn whichever_call_of_the_watcher_fails_nothing_is_lost_and_a_second_run_completes() {
    let site = Site::direct(1, 0);
    let _receiver = site.receive("--out out");
    with_each_fault(Fault::Fail(libc::EIO), |trial| run(&site, trial));
}

#[test]
fn wherever_the_watcher_is_killed_nothing_is_lost_and_a_second_run_completes() {
    let site = Site::direct(1, 0);
    let _receiver = site.receive("--out out");
    with_each_fault(Fault::Kill, |trial| run(&site, trial));
}

/// Sends and removes `drop/file` once for each call that this takes. `meddle` runs just before that
/// call, and `check` gets its result once the sender has ended.
fn at_each_call<T: Send + 'static>(site: &Site, meddle: fn(&Path) -> T, check: impl Fn(T)) {
    let _receiver = site.receive("--out out");
    for turn in 1.. {
        clear(site);
        site.write("drop/file", "old");
        let (file, mut calls, (done, result)) = (site.path("drop/file"), 0, mpsc::channel());
        let mut command = site.command("send -c keys/sender.toml drop/file --remove-source-files");
        let mut sender = spawn_faulty(&mut command, &site.path("drop"), move |call| {
            calls += 1;
            if calls == turn {
                println!("before {call:?}");
                done.send(meddle(&file)).unwrap();
            }
            None
        });
        wait_for("an exit", || sender.exited().then_some(()));
        match result.try_recv() {
            Ok(meddled) => check(meddled),
            Err(_) => return assert!(turn > 20 && !site.path("drop/file").exists()),
        }
    }
}

#[test]
fn whenever_a_writer_opens_the_file_it_stays() {
    let site = Site::direct(1, 0);
    // An open that meets the lease waits for it, so the writer needs a thread of its own.
    let open = |file: &Path| {
        let (mut options, file) = (File::options(), file.to_owned());
        let handle = options.clone().read(true).open(&file).ok()?;
        let at_once = options.append(true).clone().custom_flags(libc::O_NONBLOCK).open(&file);
        // Through the handle it gets the file that had the name, as an open that waits does.
        let reopen = move || options.open(format!("/proc/self/fd/{}", handle.as_raw_fd()));
        let (started, has_started) = mpsc::channel();
        let writer = thread::spawn(move || {
            started.send(std::fs::read_link("/proc/thread-self").unwrap()).unwrap();
            at_once.or_else(|_| reopen()).unwrap()
        });
        let call = Path::new("/proc").join(has_started.recv().unwrap()).join("syscall");
        let is_opening = |call: String| call.starts_with(&format!("{} ", libc::SYS_openat));
        wait_for("the writer", || {
            (writer.is_finished() || fs::read_to_string(&call).is_ok_and(is_opening)).then_some(())
        });
        Some(writer)
    };
    at_each_call(&site, open, |writer| match writer {
        Some(writer) => {
            writer.join().unwrap().write_all(b" and more").unwrap();
            assert_eq!(site.text("drop/file"), "old and more");
        }
        None => assert_eq!(site.text("out/file"), "old"),
    });
}

#[test]
fn whenever_a_new_file_takes_the_name_it_is_not_lost() {
    let site = Site::direct(1, 0);
    let replace = |file: &Path| {
        fs::write(file.with_extension("tmp"), "newer").unwrap();
        fs::rename(file.with_extension("tmp"), file).unwrap();
    };
    at_each_call(&site, replace, |()| {
        let holds = |name| fs::read(site.path(name)).is_ok_and(|bytes| bytes == b"newer");
        assert!(holds("drop/file") || holds("out/file"));
    });
}

#[test]
fn without_a_lease_a_file_is_delivered_and_kept_and_the_log_says_why() {
    let site = Site::direct(1, 0);
    site.write("drop/dump", "part 1");
    let _receiver = site.receive("--out out");
    // This is Linux's answer to a user who neither owns the file nor has CAP_LEASE.
    let mut watcher = spawn_faulty(&mut watch_command(&site), &site.path("drop/dump"), |call| {
        (call.name == "fcntl").then_some(Fault::Fail(libc::EACCES))
    });
    watcher.says("drop/dump: it is another user's").says("CAP_LEASE");
    assert_eq!([site.text("drop/dump"), site.text("out/dump")], ["part 1"; 2]);
    site.write("drop/dump", "part 1, part 2");
    wait_for("the rest", || (site.text("out/dump") == "part 1, part 2").then_some(()));
}

#[test]
fn a_file_that_could_not_be_removed_waits_in_the_backlog_and_goes_once_it_can() {
    let (site, is_mended) = (Site::direct(1, 0), Arc::new(AtomicBool::new(false)));
    site.write("drop/file", "only");
    let (_receiver, mended) = (site.receive("--out out"), is_mended.clone());
    let mut command = watch_command(&site);
    let mut watcher =
        spawn_faulty(command.args(["--admin", "0"]), &site.path("drop"), move |call| {
            (call.name == "rename" && !mended.load(Ordering::SeqCst))
                .then_some(Fault::Fail(libc::EACCES))
        });
    watcher.says("drop/file: it cannot be removed").event("done");
    wait_for_backlog(&site, &mut watcher, 1);
    is_mended.store(true, Ordering::SeqCst);
    crate::chmod(&site, "drop", 0o700);
    wait_for_backlog(&site, &mut watcher, 0);
    assert!(!site.path("drop/file").exists());
    assert_eq!((site.text("out/file"), watcher.events("done").len()), ("only".to_owned(), 1));
}
