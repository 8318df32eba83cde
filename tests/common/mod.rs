//! Runs the real `vpec` binary in throwaway set-ups on loopback.

// Each test crate uses its own part of this.
#![allow(dead_code)]

pub mod forwarder;
pub mod harness;
pub mod namespace;
pub mod needs;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

pub const VPEC: &str = env!("CARGO_BIN_EXE_vpec");

/// Only a hung test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `look` finds something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A loopback address that no other test has, so fixed ports never clash.
pub fn own_loopback() -> Ipv4Addr {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let [_, _, high, low] = std::process::id().to_be_bytes();
    Ipv4Addr::new(127, 1 + (NEXT.fetch_add(1, Ordering::Relaxed) % 254) as u8, high, low)
}

/// A running program. Dropping it kills it.
pub struct Process {
    pub child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_with(command, |_| {})
    }

    /// `redirect` may replace the null input and the captured output.
    pub fn spawn_with(command: &mut Command, redirect: impl FnOnce(&mut Command)) -> Self {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        command
            .stdin(Stdio::null())
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap());
        redirect(command);
        Self { child: command.spawn().unwrap(), stdout, stderr }
    }

    pub fn stdout(&self) -> Vec<u8> {
        fs::read(self.stdout.path()).unwrap()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8(fs::read(self.stderr.path()).unwrap()).unwrap()
    }

    /// The JSON events of this kind so far, on either output.
    pub fn events(&self, kind: &str) -> Vec<Value> {
        let text = String::from_utf8_lossy(&self.stdout()).into_owned() + "\n" + &self.stderr();
        let objects = text.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        objects.filter(|object| object["event"] == kind).collect()
    }

    /// Waits for the first event of this kind.
    #[track_caller]
    pub fn event(&mut self, kind: &str) -> Value {
        wait_for(kind, || {
            let exited = self.exited();
            let event = self.events(kind).into_iter().next();
            assert!(event.is_some() || !exited, "no {kind} event:\n{}", self.stderr());
            event
        })
    }

    #[track_caller]
    pub fn ready(mut self) -> Self {
        self.event("ready");
        self
    }

    pub fn exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Waits for the exit, and checks its code.
    #[track_caller]
    pub fn exits(&mut self, code: i32) -> &mut Self {
        let status = wait_for("an exit", || self.child.try_wait().unwrap());
        assert_eq!(status.code(), Some(code), "{}", self.stderr());
        self
    }

    /// Waits until the log has `text`.
    #[track_caller]
    pub fn says(&mut self, text: &str) -> &mut Self {
        wait_for(text, || {
            let (exited, log) = (self.exited(), self.stderr());
            assert!(log.contains(text) || !exited, "no {text:?} in:\n{log}");
            log.contains(text).then_some(())
        });
        self
    }

    /// Sends a signal by its name, such as `TERM`.
    pub fn signal(&mut self, name: &str) -> &mut Self {
        let kill = format!("kill -s {name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        self
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- the log of process {}:\n{}", self.child.id(), self.stderr());
        }
    }
}

/// A folder in which commands run, with what `vpec init` wrote in `keys`.
pub struct Site {
    pub dir: TempDir,
    pub ip: Ipv4Addr,
    pub paths: usize,
}

impl Site {
    /// Path i leads straight to the receiver, at port 4400 + i.
    pub fn direct(paths: usize, tolerate: usize) -> Self {
        Self::new(paths, tolerate, false)
    }

    /// Path i leads through a relay, at port 4500 + i.
    pub fn relayed(paths: usize, tolerate: usize) -> Self {
        Self::new(paths, tolerate, true)
    }

    /// A folder with nothing in it.
    pub fn empty() -> Self {
        Self { dir: TempDir::new().unwrap(), ip: own_loopback(), paths: 0 }
    }

    fn new(paths: usize, tolerate: usize, relays: bool) -> Self {
        let site = Self { paths, ..Self::empty() };
        let mut args = format!("init --dir keys --tolerate {tolerate}");
        for path in 1..=paths {
            args += &format!(" --path {}:{}", site.ip, 4400 + path);
            if relays {
                args += &format!(" --relay {}:{}", site.ip, 4500 + path);
            }
        }
        site.run(&args).exits(0);
        site
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(name)
    }

    /// `vpec --json` with these words as its arguments.
    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(VPEC);
        command.current_dir(self.dir.path()).arg("--json").args(words.split_whitespace());
        command
    }

    pub fn run(&self, words: &str) -> Process {
        Process::spawn(&mut self.command(words))
    }

    #[track_caller]
    pub fn receive(&self, words: &str) -> Process {
        self.run(&format!("receive -c keys/receiver.toml {words}")).ready()
    }

    pub fn send(&self, words: &str) -> Process {
        self.run(&format!("send -c keys/sender.toml {words}"))
    }

    #[track_caller]
    pub fn relay(&self, path: usize) -> Process {
        self.run(&format!("relay -c keys/relay-{path}.toml")).ready()
    }

    /// The chaos proxy in place of all the relays.
    #[track_caller]
    pub fn chaos(&self, words: &str) -> Process {
        let configs: String =
            (1..=self.paths).map(|path| format!(" -c keys/relay-{path}.toml")).collect();
        self.run(&format!("chaos{configs} {words}")).ready()
    }

    /// Writes a file, and the folders above it.
    pub fn write(&self, name: impl AsRef<OsStr>, bytes: impl AsRef<[u8]>) {
        let path = self.path(name.as_ref());
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        File::create(path).unwrap().write_all(bytes.as_ref()).unwrap();
    }

    #[track_caller]
    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    /// Replaces the first `from` in a text file.
    #[track_caller]
    pub fn edit(&self, name: &str, from: &str, to: &str) {
        let text = self.text(name);
        assert!(text.contains(from), "no {from:?} in {text}");
        self.write(name, text.replacen(from, to, 1));
    }
}

/// The runs of a ddrescue map: where each starts, its length, and whether it is marked correct.
pub fn read_map(path: &Path) -> Vec<(usize, usize, bool)> {
    let number = |text: &str| usize::from_str_radix(text.strip_prefix("0x").unwrap(), 16).unwrap();
    let run = |line: &str| {
        let fields: Vec<&str> = line.split_whitespace().collect();
        (number(fields[0]), number(fields[1]), fields[2] == "+")
    };
    fs::read_to_string(path)
        .unwrap()
        .lines()
        .filter(|line| !line.starts_with('#'))
        .skip(1)
        .map(run)
        .collect()
}
