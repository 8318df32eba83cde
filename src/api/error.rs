use std::fmt::Display;

use super::report::Report;
use crate::session::SessionError;
use crate::text::escape;
use crate::transfer;
use crate::tunnel::TunnelError;
use crate::wire::frame::Refuse;

/// An error from a sender or a receiver. Its text names the cause, and is safe to print.
///
/// Where another error caused it, [`source`](std::error::Error::source) gives that error, unescaped. The text
/// already includes that cause.
#[derive(Debug, thiserror::Error)]
#[error("{text}")]
pub struct Error {
    kind: ErrorKind,
    text: String,
    report: Option<Box<Report>>,
    source: Option<Box<dyn std::error::Error + Send + Sync>>,
}

/// The kinds of [`Error`] that a program may want to tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The configuration file, a key or an argument cannot be used.
    Invalid,
    /// A path's address cannot be listened on.
    Bind,
    /// The other end refused a key or the secret, or disagrees about the paths.
    Refused,
    /// The two ends speak different versions of the wire, and the older one must be upgraded.
    TooOld,
    /// Too few paths worked, for as long as the time-out.
    TimedOut,
    /// The transfer or the session stopped early. Sending the same files again resumes.
    Stopped,
    /// The transfer ran to its end, but some entries were not delivered.
    Incomplete,
    /// Everything was delivered, but with erasures. Only a sender that forbids repair causes this.
    Erased,
}

impl Error {
    pub(super) fn new(kind: ErrorKind, text: impl Display) -> Self {
        Self { kind, text: escape(text.to_string()), report: None, source: None }
    }

    pub(super) fn caused(
        kind: ErrorKind,
        cause: impl std::error::Error + Send + Sync + 'static,
    ) -> Self {
        let error = Self::new(kind, &cause);
        Self { source: Some(cause.into()), ..error }
    }

    /// The kind of failure, for a program to match on.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// For a failed transfer, what it had done so far and what it had seen of the paths.
    pub fn report(&self) -> Option<&Report> {
        self.report.as_deref()
    }
}

fn kind_of(error: &SessionError) -> ErrorKind {
    match error {
        &SessionError::FORGOTTEN => ErrorKind::Stopped,
        SessionError::Refused(Refuse::Version(_)) => ErrorKind::TooOld,
        SessionError::Refused(_) | SessionError::KeysRefused(_) => ErrorKind::Refused,
        SessionError::TimedOut { .. } => ErrorKind::TimedOut,
        SessionError::Aborted(_)
        | SessionError::PeerAborted(_)
        | SessionError::Deceived
        | SessionError::Closed => ErrorKind::Stopped,
    }
}

/// Converts the failure of a tunnel that was never established.
pub(super) fn from_tunnel(error: TunnelError) -> Error {
    let kind = match &error {
        TunnelError::EndedByExit(_) => ErrorKind::Refused,
        TunnelError::Session(error) => kind_of(error),
    };
    Error::caused(kind, error)
}

/// Turns an ended transfer into a result. Only a transfer that is whole is a success.
pub(super) fn judge(ended: &transfer::Report) -> Result<Report, Error> {
    let (receipt, report) = (&ended.receipt, Report::new(ended));
    let error = match (&receipt.failure, &receipt.first_failed_entry) {
        (Some(why), _) => Error::new(ended.error.as_ref().map_or(ErrorKind::Stopped, kind_of), why),
        (None, Some(why)) => Error::new(ErrorKind::Incomplete, why),
        _ if receipt.is_whole() => return Ok(report),
        _ => Error::new(
            ErrorKind::Erased,
            format_args!("{} bytes were erased", receipt.erased_bytes),
        ),
    };
    let source = ended.error.clone().map(Into::into);
    Err(Error { report: Some(report.into()), source, ..error })
}
