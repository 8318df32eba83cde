//! A store in a throwaway folder, and ways to tamper with its nodes' files.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::common::{Process, Site};

/// The paper's example, whose default point is (α, β, r) = (1, 1, 5).
pub const PAPER: &str = "--read 7 --helpers 7 --tolerate 1";
/// (α, β, r) = (2, 1, 3) on five nodes.
pub const SMALL: &str = "--alpha 2 --beta 1";

/// `usual`, or `full` in a full-size run.
pub fn sized(usual: usize, full: usize) -> usize {
    if std::env::var_os("VPEC_FULL_SIZE").is_some() { full } else { usual }
}

/// The files below a folder, by their path within it.
pub type Files = BTreeMap<PathBuf, Vec<u8>>;

pub fn read_files(root: &Path) -> Files {
    let (mut files, mut folders) = (Files::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|child| child.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else {
                files.insert(path.strip_prefix(root).unwrap().to_owned(), fs::read(&path).unwrap());
            }
        }
    }
    files
}

pub fn is_share(path: &Path) -> bool {
    path.extension().is_some_and(|kind| kind == "share")
}

pub fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn backend_flags(site: &Site, folders: impl IntoIterator<Item = usize>) -> String {
    let flag = |n| format!(" --backend file://{}", site.path(format!("folder-{n}")).display());
    folders.into_iter().map(flag).collect()
}

/// Nodes and back ends count from 1.
pub struct Lab {
    running: BTreeMap<usize, Process>,
    pub site: Site,
    pub nodes: usize,
    /// What `store init` said.
    pub init: Value,
}

impl Lab {
    pub fn new(nodes: usize, flags: &str) -> Self {
        let mut lab = Self::stopped(nodes, flags);
        (1..=nodes).for_each(|node| lab.start(node));
        lab
    }

    pub fn stopped(nodes: usize, flags: &str) -> Self {
        let site = Site::empty();
        let addresses: String =
            (1..=nodes).map(|n| format!(" --node {}:{}", site.ip, 4500 + n)).collect();
        // Most tests count on the old version going at once.
        let keep = if flags.contains("--keep") { "" } else { "--keep 0" };
        let init = site
            .run(&format!("store init --dir . {keep} {flags}{addresses}"))
            .exits(0)
            .event("init");
        // A busy machine must not make an honest node look late.
        let patient = "\npatience = \"30s\"\nrole";
        site.edit("client.toml", "\nrole", patient);
        for file in (1..=nodes).map(|node| format!("node-{node}.toml")) {
            site.edit(&file, "\nrole", patient);
            site.edit(&file, "*:", &format!("{}:", site.ip));
        }
        Self { running: BTreeMap::new(), site, nodes, init }
    }

    /// A store of back ends, which are `folder-1` and so on.
    pub fn of_folders(nodes: usize, flags: &str) -> Self {
        let site = Site::empty();
        let words = format!("store init --dir . {flags} {}", backend_flags(&site, 1..=nodes));
        let init = site.run(&words).exits(0).event("init");
        site.edit("client.toml", "\nrole", "\npatience = \"30s\"\nrole");
        Self { running: BTreeMap::new(), site, nodes, init }
    }

    pub fn has_backends(&self) -> bool {
        !self.init["backends"].is_null()
    }

    pub fn start(&mut self, node: usize) {
        self.adopt(node, self.site.run(&format!("store node -c node-{node}.toml")));
    }

    pub fn adopt(&mut self, node: usize, process: Process) {
        self.running.insert(node, process.ready());
    }

    pub fn process(&mut self, node: usize) -> &mut Process {
        self.running.get_mut(&node).unwrap()
    }

    pub fn kill(&mut self, node: usize) {
        self.running.remove(&node);
    }

    /// Starts a command of the client.
    pub fn run(&self, words: &str) -> Process {
        self.site.run(&format!("store {words} -c client.toml"))
    }

    /// Runs a command of the client that must succeed, and returns its `done` event.
    #[track_caller]
    pub fn done(&self, words: &str) -> Value {
        self.run(words).exits(0).event("done")
    }

    #[track_caller]
    pub fn put(&self, name: &str, data: impl AsRef<[u8]>) -> Value {
        self.site.write("in", data);
        self.done(&format!("put in {name}"))
    }

    /// The object, or the error of a `get` that failed and wrote nothing.
    #[track_caller]
    pub fn get(&self, name: &str) -> Result<Vec<u8>, String> {
        let _ = fs::remove_file(self.site.path("out"));
        let mut get = self.run(&format!("get {name} out"));
        if get.child.wait().unwrap().success() {
            return Ok(self.site.read("out"));
        }
        assert!(!self.site.path("out").exists());
        Err(get.exits(1).event("error")["message"].as_str().unwrap().to_owned())
    }

    /// Checks the object's bytes, and returns the `done` event.
    #[track_caller]
    pub fn holds(&self, name: &str, data: impl AsRef<[u8]>) -> Value {
        let done = self.done(&format!("get {name} out"));
        assert!(self.site.read("out") == data.as_ref(), "{name} came back different");
        done
    }

    #[track_caller]
    pub fn names(&self) -> Vec<String> {
        let objects = self.run("ls").exits(0).events("object");
        objects.iter().map(|object| object["name"].as_str().unwrap().to_owned()).collect()
    }

    pub fn objects_folder(&self, node: usize) -> PathBuf {
        match self.has_backends() {
            true => self.site.path(format!("folder-{node}")),
            false => self.site.path(format!("node-{node}/objects")),
        }
    }

    pub fn files(&self, node: usize) -> Files {
        read_files(&self.objects_folder(node))
    }

    /// Gives a node these files and no others.
    pub fn set_files(&self, node: usize, files: &Files) {
        fs::remove_dir_all(self.objects_folder(node)).unwrap();
        fs::create_dir(self.objects_folder(node)).unwrap();
        files
            .iter()
            .for_each(|(path, bytes)| self.site.write(self.objects_folder(node).join(path), bytes));
    }

    /// Replaces the node by one with an empty disk.
    pub fn wipe(&mut self, node: usize) {
        self.kill(node);
        fs::remove_dir_all(self.site.path(format!("node-{node}"))).unwrap();
        self.start(node);
    }

    /// Flips two bits in every packet of a node's shares, one of them among the first β rows.
    pub fn corrupt(&self, node: usize) {
        let mut files = self.files(node);
        for (_, bytes) in files.iter_mut().filter(|(path, _)| is_share(path)) {
            let mut rest = &mut bytes[..];
            while let Some((len, tail)) = rest.split_first_chunk_mut::<4>() {
                let (packet, later) = tail.split_at_mut(u32::from_le_bytes(*len) as usize);
                let len = packet.len();
                [len / 7, len * 3 / 4].into_iter().for_each(|at| packet[at] ^= 0x10);
                rest = later;
            }
        }
        self.set_files(node, &files);
    }
}
