use crate::link::LinkError;

#[derive(Debug, thiserror::Error)]
#[error("path {}: {source}", path + 1)]
pub(crate) struct PathError {
    pub path: usize,
    pub source: LinkError,
}

/// A reload asked for what only a restart can change.
#[derive(Debug, thiserror::Error)]
#[error("{0} can change only with a restart")]
pub(crate) struct NeedsRestart(pub &'static str);
