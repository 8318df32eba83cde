//! Files that hold one secret: the line `vpec-key 1`, a space, and 64 hexadecimal digits.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;
use zeroize::Zeroizing;

use crate::sys::write_new;
use crate::text::{self, escape, escape_path};
use crate::wire::Secret;

const MAGIC: &str = "vpec-key";
const VERSION: &str = "1";
const MAX_LEN: u64 = 1024;

#[derive(Debug, thiserror::Error)]
#[error("key file {path}: {problem}")]
pub(crate) struct KeyFileError {
    path: String,
    #[source]
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it already exists, and a key is never overwritten")]
    Exists,
    #[error("it is not a vpec key; make one with `vpec key new FILE`")]
    NotAKey,
    #[error(
        "it is not a vpec key, or not in UTF-8; save it so, or make one with `vpec key new FILE`"
    )]
    NotText,
    #[error("it has version {0}, and this vpec reads version {VERSION}; upgrade vpec")]
    Version(String),
}

/// A key file's line, which may also stand in a configuration file in place of the file's name.
pub(crate) fn spell(secret: &Secret) -> Zeroizing<String> {
    let digits = Zeroizing::new(hex::encode(secret.expose()));
    Zeroizing::new([MAGIC, " ", VERSION, " ", &digits].concat())
}

/// Whether `text` is meant as a key's line, and not as a file's name.
pub(crate) fn is_spelled(text: &str) -> bool {
    text.split_whitespace().next() == Some(MAGIC) && text.trim() != MAGIC
}

pub(crate) fn read_spelled(text: &str) -> Option<Secret> {
    parse(text).ok()
}

/// `text` without its long runs of hexadecimal digits, which may be a key that stands in the wrong place.
pub(crate) fn hide_keys(text: &str) -> String {
    static DIGITS: LazyLock<Regex> =
        LazyLock::new(|| Regex::new("[[:xdigit:]]{24,}").expect("the pattern is valid"));
    DIGITS.replace_all(text, "…").into_owned()
}

/// Writes a new file that only its owner can read.
pub(crate) fn create(path: &Path, secret: &Secret) -> Result<(), KeyFileError> {
    let line = Zeroizing::new([&spell(secret), "\n"].concat());
    write_new(path, 0o600, line.as_bytes()).map_err(|error| {
        let exists = error.kind() == io::ErrorKind::AlreadyExists;
        let problem = if exists { Problem::Exists } else { error.into() };
        KeyFileError { path: escape_path(path), problem }
    })
}

pub(crate) fn load(path: &Path) -> Result<Secret, KeyFileError> {
    let read = || -> Result<Secret, Problem> {
        let file = File::open(path)?;
        if file.metadata()?.mode() & 0o004 != 0 {
            tracing::warn!(
                "every user can read the key file {}; run chmod 600 on it",
                escape_path(path)
            );
        }
        let mut bytes = Zeroizing::new(Vec::new());
        file.take(MAX_LEN).read_to_end(&mut bytes)?;
        parse(&Zeroizing::new(text::decode(&bytes).ok_or(Problem::NotText)?))
    };
    let shown = || if path.exists() { escape_path(path) } else { hide_keys(&escape_path(path)) };
    read().map_err(|problem| KeyFileError { path: shown(), problem })
}

fn parse(text: &str) -> Result<Secret, Problem> {
    match text.split_whitespace().collect::<Vec<_>>()[..] {
        [MAGIC, VERSION, digits] => <[u8; 32] as hex::FromHex>::from_hex(digits)
            .map(Secret::from)
            .map_err(|_| Problem::NotAKey),
        [MAGIC, version, ..] if version != VERSION && version.parse::<u16>().is_ok() => {
            Err(Problem::Version(escape(version)))
        }
        _ => Err(Problem::NotAKey),
    }
}
