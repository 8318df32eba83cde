use std::time::Duration;

use humantime::format_duration;

use crate::wire::VERSION;
use crate::wire::frame::Refuse;

/// How the text of a time-out begins.
pub(crate) const NO_PROGRESS: &str = "no progress";

/// Why a session ended without a receipt.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SessionError {
    /// More than T paths brought this refusal.
    #[error("{}", describe_refusal(*.0))]
    Refused(Refuse),
    /// On more than T paths some hop refused a key. The text names those paths.
    #[error("{0}")]
    KeysRefused(String),
    #[error("{NO_PROGRESS} for {}: {seen}", format_duration(*after))]
    TimedOut { after: Duration, seen: String },
    #[error(
        "a path that has the end-to-end secret lied while the quorum was lowered, so what came \
         meanwhile may be false; change the secret, and send again"
    )]
    Deceived,
    /// This end's application gave up.
    #[error("{0}")]
    Aborted(String),
    #[error("the sender stopped: {0}")]
    PeerAborted(String),
    /// Either end closed the session on purpose.
    #[error("the session was closed")]
    Closed,
}

impl SessionError {
    pub fn unreadable_source(error: &std::io::Error) -> Self {
        Self::Aborted(format!("cannot read the source: {error}"))
    }

    /// The receiver does not know the session, so a new one may well work.
    pub const FORGOTTEN: Self = Self::Refused(Refuse::Forgotten);

    pub fn interrupted() -> Self {
        Self::Aborted("interrupted".to_owned())
    }
}

pub(super) fn describe_refusal(refusal: Refuse) -> String {
    match refusal {
        Refuse::Version(theirs) => format!(
            "the receiver speaks wire version {theirs}, and this sender speaks version \
             {VERSION}; upgrade the older one"
        ),
        Refuse::Secret => {
            "the receiver refused our end-to-end secret; both ends need the same secret file"
                .to_owned()
        }
        Refuse::Forgotten => {
            "the receiver has restarted, or has given up on this session".to_owned()
        }
        Refuse::Terms => {
            "the receiver cannot read this sender's terms; upgrade vpec there".to_owned()
        }
    }
}
