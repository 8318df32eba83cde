//! A session between two ends over N paths, as a state machine. Frames and the time go in, and
//! frames and work come out. Nothing here does I/O or reads a clock, or knows what blocks hold.
//!
//! [`Acceptor`] sorts new streams into sessions, and [`Session`] is either end of one. A session has
//! up to two flows of blocks: `outbound/` sends one, and `inbound/` receives the other.

mod accept;
mod application;
mod books;
mod error;
mod handshake;
mod inbound;
mod job;
mod limits;
mod machine;
mod outbound;
mod paths;
mod roster;
mod status;
mod tempo;
mod votes;

pub(crate) use accept::{Acceptor, Admission, Opening, STRAY_TIMEOUT};
pub(crate) use application::{Application, Carriage};
pub(crate) use books::Standing;
pub(crate) use error::{NO_PROGRESS, SessionError};
pub(crate) use inbound::{BlockSeen, Delivery, LivePath};
#[cfg(any(test, fuzzing))]
pub(crate) use inbound::{Played, Playout};
#[cfg(all(test, feature = "cli"))]
pub(crate) use limits::max_repairs;
pub(crate) use limits::max_window;
#[cfg(any(test, fuzzing))]
pub(crate) use limits::{MAX_MESSAGES, MAX_WINDOW_GROWTH};
pub(crate) use machine::{Event, Session};
pub(crate) use outbound::{Bonding, Misfit};
pub(crate) use paths::{Outage, name_paths};
