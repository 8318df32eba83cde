//! The receiving end of transfers. Each file uses only those before it.
//!
//! | File | Job |
//! |---|---|
//! | `hooks.rs` | the `on_complete` command |
//! | `incoming.rs` | the transfers that are running, and how they share the receiver |
//! | `output.rs` | the thread that writes one of them out |
//! | `intake.rs` | one transfer, from its hello to its receipt |

mod folders;
mod hooks;
mod incoming;
mod intake;
mod output;

pub(crate) use incoming::Transfers;
pub(crate) use intake::{GRACE, Intake, ReceiveOptions};
pub(crate) use output::Destination;
