//! The receiving end, for `vpec receive`, for `cp` and for the library. Each file uses only those before it.
//!
//! | File | Job |
//! |---|---|
//! | `folders.rs` | which sender writes where |
//! | `hooks.rs` | the `on_complete` command |
//! | `transfers.rs` | the transfers that are running, and how they share the receiver |
//! | `inlet.rs` | gives a transfer's listings to their sinks |
//! | `output.rs` | the thread that writes one transfer out |
//! | `intake.rs` | one transfer, from its hello to its receipt |
//! | `drills.rs` | the data of a drill, which is only hashed |
//! | `reception.rs` | sorts sessions into transfers and tunnels, and sees them to their ends |
//! | `service.rs` | a reception that takes every transfer to one destination, and connects every permitted stream |

mod claims;
mod drills;
mod folders;
mod hooks;
mod inlet;
mod intake;
mod output;
mod reception;
#[cfg(feature = "cli")]
mod service;
#[cfg(all(test, feature = "cli"))]
mod tests;
mod transfers;

pub(crate) use intake::{Intake, ReceiveOptions};
pub(crate) use output::Destination;
pub(crate) use reception::Reception;
#[cfg(feature = "cli")]
pub(crate) use {
    inlet::{Inlet, take_transfer},
    intake::GRACE,
    output::stdout_sink,
    service::Receiver,
};
