//! Moves files and streams over N paths, and gets them right while up to T of the paths lie, stall
//! or die.
//!
//! | Feature | Gives |
//! |---|---|
//! | none | [`code`]: the block codes and their decoder, with no I/O |
//! | `net` | `Sender`, `Receiver` and `Stream`, on tokio and Linux |
//! | `cli` (default) | all of the above, and the `vpec` command |
//!
//! A program wants `default-features = false, features = ["net"]`. The `examples` folder has one program for
//! streams and one for files. Warnings, such as that a path is lying, go to `tracing`.

// What only the command uses is still built, so that the features share one body of code.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

pub mod code;

#[cfg(feature = "net")]
pub use api::*;

#[cfg(feature = "net")]
mod api;
#[cfg(feature = "net")]
mod config;
#[cfg(feature = "net")]
mod files;
#[cfg(feature = "net")]
mod link;
#[cfg(feature = "net")]
mod mux;
#[cfg(feature = "net")]
mod receiver;
#[cfg(feature = "net")]
mod runtime;
#[cfg(feature = "net")]
mod service;
#[cfg(feature = "net")]
mod session;
#[cfg(feature = "net")]
mod spare_buffers;
#[cfg(feature = "net")]
mod sync;
#[cfg(feature = "net")]
mod sys;
#[cfg(feature = "net")]
mod text;
#[cfg(feature = "net")]
mod throttled_log;
#[cfg(feature = "net")]
mod transfer;
#[cfg(feature = "net")]
mod tunnel;
#[cfg(feature = "net")]
mod wire;

#[cfg(feature = "cli")]
mod chaos;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "cli")]
mod copy;
#[cfg(all(feature = "cli", any(test, fuzzing)))]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(feature = "cli")]
mod live;
#[cfg(feature = "cli")]
mod shares;
#[cfg(all(feature = "cli", test))]
mod simulation;
#[cfg(feature = "cli")]
mod store;
