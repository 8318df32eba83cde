use std::io;
use std::path::{Path, PathBuf};

use super::format::VERSION;
use crate::code::{Params, PathSet};
use crate::files::source::EMPTY_STREAM;
use crate::text::escape_path;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ShareError {
    #[error("cannot read {}: {cause}", escape_path(.file))]
    Read { file: PathBuf, cause: io::Error },
    #[error("cannot read {}: {cause}", escape_path(.file))]
    NoSource { file: PathBuf, cause: io::Error },
    #[error("cannot write {}: {cause}", escape_path(.file))]
    Write { file: PathBuf, cause: io::Error },
    #[error("the system has no random numbers: {0}")]
    Random(getrandom::Error),
    #[error("interrupted")]
    Interrupted,

    #[error(
        "{} is a folder, and encode takes one file: pack it first, as in \
         `vpec encode - --from-command 'tar c FOLDER' --out DIR`",
        escape_path(.0)
    )]
    SourceIsFolder(PathBuf),
    #[error("{} changed while it was read: encode it again once it is still", escape_path(.0))]
    SourceChanged(PathBuf),
    #[error(
        "{} exists: choose another folder, or pass --force to replace the shares there",
        escape_path(.0)
    )]
    SharesExist(PathBuf),

    #[error("cannot replace the shares in {}: {EMPTY_STREAM}", escape_path(.0))]
    EmptyStream(PathBuf),

    #[error(
        "{} is not a folder: name the folder that holds share-1, share-2 and so on",
        escape_path(.0)
    )]
    NotAFolder(PathBuf),
    #[error("{} is a folder: name a file", escape_path(.0))]
    TargetIsFolder(PathBuf),
    #[error(
        "{} is both an output and another file of this command: choose another name",
        escape_path(.0)
    )]
    TargetInUse(PathBuf),
    #[error(
        "{} holds no readable share: expected files named share-1, share-2 and so on",
        escape_path(.0)
    )]
    NoShares(PathBuf),
    #[error(
        "the shares have format version {0}, and this vpec reads up to version {VERSION}: \
         upgrade vpec"
    )]
    NewerVersion(u16),
    #[error(
        "the shares say that they were made with --paths {} --tolerate {}: \
         if that is what you chose, pass those",
        .0.paths(),
        .0.tolerate()
    )]
    OtherParams(Params),
    #[error("the shares come from different files, and none has a majority: find more of one set")]
    NoMajority,
    #[error("{needed} shares are needed, and too many are missing or unreadable: {absent}")]
    TooFewShares { needed: usize, absent: PathSet },
    #[error(
        "the decoded bytes do not have the file's hash, so too many shares were altered: \
         find other copies of them"
    )]
    WrongHash,
    #[error("the shares changed while they were being repaired: run the command again")]
    SharesChanged,
}

impl ShareError {
    /// Whether the arguments are at fault, and not the data or the system.
    pub fn is_usage(&self) -> bool {
        matches!(
            self,
            Self::NoSource { .. }
                | Self::SourceIsFolder(_)
                | Self::SharesExist(_)
                | Self::NotAFolder(_)
                | Self::TargetIsFolder(_)
                | Self::TargetInUse(_)
                | Self::OtherParams(_)
        )
    }

    pub(super) fn opening(file: &Path) -> impl Fn(io::Error) -> Self {
        |cause| Self::NoSource { file: file.into(), cause }
    }

    pub(super) fn reading(file: &Path) -> impl Fn(io::Error) -> Self {
        |cause| Self::Read { file: file.into(), cause }
    }

    pub(super) fn writing(file: &Path) -> impl Fn(io::Error) -> Self {
        |cause| Self::Write { file: file.into(), cause }
    }
}
