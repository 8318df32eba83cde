//! Polytope codes, and the `vpec` tool that is built on them.
//!
//! The public API is the [`code`] module. Turn off default features to use it without the
//! network stack.

#![cfg_attr(not(feature = "cli"), allow(dead_code))]

pub mod code;

#[cfg(feature = "cli")]
mod chaos;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "cli")]
mod files;
#[cfg(all(feature = "cli", any(test, fuzzing)))]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(feature = "cli")]
mod link;
#[cfg(feature = "cli")]
mod service;
#[cfg(feature = "cli")]
mod session;
#[cfg(feature = "cli")]
mod shares;
#[cfg(all(feature = "cli", test))]
mod simulation;
#[cfg(feature = "cli")]
mod store;
#[cfg(feature = "cli")]
mod sync;
#[cfg(feature = "cli")]
mod sys;
#[cfg(feature = "cli")]
mod text;
#[cfg(feature = "cli")]
mod throttled_log;
#[cfg(feature = "cli")]
mod transfer;
#[cfg(feature = "cli")]
mod wire;
