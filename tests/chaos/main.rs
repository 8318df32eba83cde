//! The adversary: drills, and the proxy between real senders and receivers.

#[macro_use]
extern crate test_attribute;

#[path = "../common/mod.rs"]
mod common;
mod drill;
mod links;
mod proxy;
mod usage;

use common::harness::main;
