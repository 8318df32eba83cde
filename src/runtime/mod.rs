//! Runs sessions over links, on tokio.
//!
//! A [`Client`] dials sessions and a [`Server`] accepts them. Either gives an application a
//! [`Running`] session, which it uses through its [`Driver`]. A [`relay::Relay`] joins two links,
//! and knows nothing of sessions.

mod client;
mod clock;
mod driver;
mod error;
mod forwarding;
mod inlets;
mod probe;
pub(crate) mod relay;
mod running;
mod server;

pub(crate) use client::Client;
pub(crate) use clock::sleep_while_running;
pub(crate) use driver::Driver;
pub(crate) use error::PathError;
pub(crate) use probe::{Proof, probe, prove_secret};
pub(crate) use running::{Observer, Running};
pub(crate) use server::{Caller, REVOKED, Server};
