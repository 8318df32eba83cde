//! What the two ends of a transfer share.

use std::time::Duration;

use crate::code::PathSet;
use crate::runtime::Driver;
use crate::session::{Application, Carriage, Session};
use crate::wire::control::Tally;
use crate::wire::receipt::Receipt;
use crate::wire::records::Reply;

/// A transfer, as an application of a session.
pub(crate) struct Files;

impl Application for Files {
    type Note = Vec<Reply>;
    type Receipt = Receipt;

    const CARRIAGE: Carriage = Carriage::Sequence;
}

/// How one transfer ended, at either end.
#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    pub receipt: Receipt,
    pub tally: Tally,
    pub is_bonded: bool,
    /// The paths in use that carried nothing, or had stopped by the end.
    pub silent: PathSet,
    /// The frames on all paths, in both directions, without the links' own bytes.
    pub wire_bytes: u64,
    pub elapsed: Duration,
    /// At the receiver, the sender's name in its configuration.
    pub sender: Option<String>,
    /// At the sender, why there was no receipt.
    pub error: Option<crate::session::SessionError>,
}

impl Report {
    pub fn new(driver: &Driver<impl Application>, receipt: Receipt) -> Self {
        let (tally, wire_bytes) = (driver.look(Session::tally), driver.wire_bytes());
        let (is_bonded, elapsed) = (driver.look(Session::is_bonded), driver.started.elapsed());
        let silent = driver.look(|it| it.silent() | it.unheard());
        Self { receipt, tally, is_bonded, silent, wire_bytes, elapsed, ..Self::default() }
    }

    /// Whether a source file may be removed on the word of this report.
    pub fn is_trusted(&self) -> bool {
        !self.tally.protection.was_lowered
    }
}
