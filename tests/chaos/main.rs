//! The adversary: drills, and the proxy between real senders and receivers.
#![cfg(feature = "cli")]

#[path = "../common/mod.rs"]
mod common;
mod drill;
mod links;
mod proxy;
mod usage;
