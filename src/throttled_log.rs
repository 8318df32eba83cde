use std::time::{Duration, Instant};

/// A warning that peers can cause is logged no more often than this, so they cannot fill a disk.
const INTERVAL: Duration = Duration::from_secs(5);
const MAX_DIFFERENT: usize = 10;

/// Thins out one kind of warning.
#[derive(Default)]
pub(crate) struct ThrottledLog {
    last: Option<Instant>,
    /// What `warn_once` has logged in this interval.
    said: Vec<String>,
}

impl ThrottledLog {
    pub fn warn(&mut self, message: impl std::fmt::Display) {
        if self.is_due() {
            tracing::warn!("{message}");
        }
    }

    /// As `warn`, but a few warnings in one interval are logged too, if they differ.
    pub fn warn_once(&mut self, message: impl std::fmt::Display) {
        if self.is_due() {
            self.said.clear();
        }
        let message = message.to_string();
        if self.said.len() < MAX_DIFFERENT && !self.said.contains(&message) {
            tracing::warn!("{message}");
            self.said.push(message);
        }
    }

    /// Whether a warning may be logged now, for a caller that logs it itself. `true` starts a new interval.
    pub fn is_due(&mut self) -> bool {
        let is_due = self.last.is_none_or(|at| at.elapsed() > INTERVAL);
        self.last = if is_due { Some(Instant::now()) } else { self.last };
        is_due
    }
}
