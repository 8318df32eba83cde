//! The adversary: drills, and the proxy between real senders and receivers.

#[macro_use]
extern crate test_attribute;

#[path = "../common/mod.rs"]
mod common;
mod control;
mod deployed;
mod drill;
mod links;
mod proxy;
mod truth;
mod usage;

use common::harness::main;
