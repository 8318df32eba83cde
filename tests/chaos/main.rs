//! The adversary: drills, and the proxy between real senders and receivers.
#![cfg(feature = "cli")]

#[path = "../common/mod.rs"]
mod common;
mod drill;
mod proxy;
mod usage;
