//! `vpec cp`: one transfer between two ends that ssh has introduced. The near end is the user's, and
//! either may be the sender. A copy on one host needs neither ssh nor paths. Each file uses only those before it.
//!
//! | File | Job |
//! |---|---|
//! | `job.rs` | what is to be copied, and what that means to each end |
//! | `handover.rs` | what joins the two threads of a copy on one host |
//! | `local.rs` | a copy on one host |
//! | `meeting.rs` | what the two ends say over ssh before the transfer |
//! | `paths.rs` | a link for each path: QUIC or TCP where one answers, and ssh where too few paths do |
//! | `part.rs` | one end's part, once the two have met |
//! | `confinement.rs` | what a confined far end lets a job do |
//! | `far.rs` | the end that ssh starts |
//! | `settings.rs` | what the user's ssh configuration says of a host |
//! | `unshared.rs` | an ssh through a proxy, which must share no connection |
//! | `error.rs` | why the far end did not start |
//! | `detour.rs` | another way to the host's ssh port, for when the usual one is dead |
//! | `install.rs` | how to put this vpec on a host that lacks it |
//! | `ssh.rs` | the user's ssh command |
//! | `near.rs` | the user's end |

mod confinement;
mod detour;
mod error;
mod far;
mod handover;
mod install;
mod job;
mod local;
mod meeting;
mod near;
mod part;
mod paths;
mod settings;
mod ssh;
mod unshared;

pub(crate) use confinement::Confinement;
pub(crate) use detour::{DETOUR_COMMAND, Detour};
pub(crate) use error::StartError;
pub(crate) use far::meet_near_end;
pub(crate) use install::FarProgram;
pub(crate) use job::{Job, LocalStream};
pub(crate) use local::LocalCopy;
pub(crate) use meeting::SERVER_COMMAND;
pub(crate) use near::{Route, Via};
pub(crate) use part::{End, Part, receive};
pub(crate) use paths::Paths;
pub(crate) use ssh::Remote;
pub(crate) use unshared::stand_in_for_ssh;

#[cfg(any(test, fuzzing))]
pub(crate) use meeting::fuzz;
