//! Hosts with networks of their own.

use std::fs::File;
use std::os::fd::AsFd;
use std::process::Command;
use std::thread;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::Process;

/// A network namespace, which lasts as long as the process that holds it.
pub struct Namespace(Process);

impl Namespace {
    pub fn new() -> Self {
        let script = "ip link set lo up; echo ready >&2; exec sleep 3600";
        let mut holder = Process::spawn(Command::new("unshare").args(["-n", "sh", "-ec", script]));
        holder.says("ready");
        Self(holder)
    }

    pub fn id(&self) -> u32 {
        self.0.child.id()
    }

    /// The sockets and processes that `work` makes belong to this host.
    pub fn inside<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(format!("/proc/{}/ns/net", self.id())).unwrap();
        let entered = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(entered).join().unwrap())
    }

    pub fn sh(&self, script: &str) {
        self.inside(|| _ = Process::spawn(Command::new("sh").args(["-ec", script])).exits(0));
    }
}
