//! Reads a TOML file as people save them, and says where it is wrong.

use std::cell::Cell;
use std::fmt::{self, Display};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use serde::de::value::{SeqAccessDeserializer, StrDeserializer};
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer};

use super::mistakes;
use crate::link::key_file::{self, KeyFileError};
use crate::text::{self, escape, escape_path};
use crate::wire::Secret;

const VERSION: u32 = 1;
const ROLES: [&str; 6] = ["sender", "receiver", "relay", "scenario", "store-client", "store-node"];
const MAX_LEN: u64 = 4 << 20;

/// A mistake in a configuration file. `file` is the file's name, escaped.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ConfigError {
    #[error("{file}: {source}; check the name, or make the file with `vpec init`")]
    Unreadable { file: String, source: io::Error },
    #[error("{file}: it is over 4 MiB, so it is not a configuration file")]
    TooLong { file: String },
    #[error("{file}: it is neither UTF-8 nor UTF-16 with a byte-order mark; save it as UTF-8")]
    NotText { file: String },
    #[error("{file}: it is a key; give the .toml file that names it")]
    IsKey { file: String },
    #[error("{file}: it has version {found}, and this vpec reads version {VERSION}")]
    OtherVersion { file: String, found: u32 },
    #[error(
        "{file}: it is for the role \"{}\", and this command needs \"{needed}\"",
        escape(found)
    )]
    OtherRole { file: String, found: String, needed: String },
    #[error("{file}, line {line}: {}", escape(explanation))]
    Syntax { file: String, line: usize, explanation: String, source: Box<toml::de::Error> },
    #[error("{file}: {source}")]
    Key { file: String, source: KeyFileError },
    /// The file can be read, and its settings do not go together.
    #[error("{file}: {}", escape(cause))]
    Invalid { file: String, cause: String },
}

pub(crate) struct ConfigFile {
    path: PathBuf,
    pub text: String,
    has_warned: Cell<bool>,
}

/// The keys that every version has.
#[derive(Deserialize)]
struct Heading {
    version: Option<u32>,
    role: Option<String>,
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let file = || escape_path(path);
        let read = File::open(path).and_then(|opened| text::read_at_most(opened, MAX_LEN));
        let bytes = read.map_err(|source| match source.kind() {
            ErrorKind::FileTooLarge => ConfigError::TooLong { file: file() },
            _ => ConfigError::Unreadable { file: file(), source },
        })?;
        Self::of_text(
            path,
            text::decode(&bytes).ok_or_else(|| ConfigError::NotText { file: file() })?,
        )
    }

    /// A configuration that has no file. Files that it names are relative to the working folder.
    pub fn in_memory(text: &str) -> Result<Self, ConfigError> {
        Self::of_text(Path::new(""), text.to_owned())
    }

    /// The file at `path`, if it held `text`.
    pub fn of_text(path: &Path, text: String) -> Result<Self, ConfigError> {
        let file = Self { path: path.to_owned(), text, has_warned: false.into() };
        if file.text.len() as u64 > MAX_LEN {
            return Err(ConfigError::TooLong { file: file.name() });
        }
        if file.text.trim_start().starts_with("vpec-key") {
            return Err(ConfigError::IsKey { file: file.name() });
        }
        let Heading { version, role } = file.parse()?;
        if let Some(role) = role
            && let Some(valid) = ROLES.iter().find(|valid| valid.eq_ignore_ascii_case(&role))
            && role != *valid
        {
            let cause = mistakes::in_wrong_case(&role, valid);
            return Err(file.invalid(format_args!("the role {cause}")));
        }
        match version {
            Some(VERSION) | None => Ok(file),
            Some(found) => Err(ConfigError::OtherVersion { file: file.name(), found }),
        }
    }

    fn name(&self) -> String {
        if self.path.as_os_str().is_empty() {
            "the configuration".to_owned()
        } else {
            escape_path(&self.path)
        }
    }

    /// Whether every user may read the file.
    pub fn is_public(&self) -> bool {
        use std::os::unix::fs::MetadataExt;
        self.path.metadata().is_ok_and(|found| found.mode() & 0o004 != 0)
    }

    pub fn role(&self) -> Option<String> {
        self.parse::<Heading>().ok()?.role
    }

    /// Parses the file as `T`, after making sure that it was not written for another command.
    pub fn parse_as<T: DeserializeOwned>(&self, role: &str) -> Result<T, ConfigError> {
        match self.role() {
            Some(found) if found != role => {
                Err(ConfigError::OtherRole { file: self.name(), found, needed: role.to_owned() })
            }
            _ => self.parse(),
        }
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        toml::from_str(&self.text).map_err(|error| {
            let start = self.text.floor_char_boundary(error.span().map_or(0, |span| span.start));
            let line = self.text[..start].matches('\n').count() + 1;
            let explanation = key_file::hide_keys(&mistakes::explain::<T>(&self.text, &error));
            // The source would quote the line, which may hold a key.
            let error = <toml::de::Error as de::Error>::custom(&explanation);
            ConfigError::Syntax { file: self.name(), line, explanation, source: error.into() }
        })
    }

    /// A path inside the file is relative to the file.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    /// A program that is named with a slash is relative to the file too.
    pub fn command(&self, mut words: Vec<String>) -> Vec<String> {
        if let Some(program) = words.first_mut().filter(|program| program.contains('/')) {
            *program = self.resolve(Path::new(program)).to_string_lossy().into_owned();
        }
        words
    }

    /// `key` is the name of a key file, or such a file's line.
    pub fn secret(&self, key: &Path) -> Result<Secret, ConfigError> {
        let Some(line) = spelled(key) else {
            return key_file::load(&self.resolve(key))
                .map_err(|source| ConfigError::Key { file: self.name(), source });
        };
        if self.is_public() && !self.has_warned.replace(true) {
            tracing::warn!("every user can read the keys in {}; run chmod 600 on it", self.name());
        }
        key_file::read_spelled(line).ok_or_else(|| {
            self.invalid(
                "a key in it is damaged; a key is `vpec-key 1`, a space and 64 hexadecimal digits",
            )
        })
    }

    /// An error about this file.
    pub fn invalid(&self, cause: impl Display) -> ConfigError {
        ConfigError::Invalid { file: self.name(), cause: cause.to_string() }
    }
}

pub(super) fn spelled(key: &Path) -> Option<&str> {
    key.to_str().filter(|text| key_file::is_spelled(text))
}

/// Reads a string or a number with one of the parsers in `values`, for `deserialize_with`.
pub(crate) fn parsed<'de, D: Deserializer<'de>, T, E: Display>(
    input: D,
    parse: fn(&str) -> Result<T, E>,
) -> Result<T, D::Error> {
    let text = match toml::Value::deserialize(input)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    };
    parse(&text).map_err(|cause| de::Error::custom(format_args!("\"{text}\": {cause}")))
}

/// One string, or a list of them. A list holds the old key and the new while they are rotated.
pub(crate) struct OneOrMore<T>(pub Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMore<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(OneOrMoreVisitor(PhantomData))
    }
}

struct OneOrMoreVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> de::Visitor<'de> for OneOrMoreVisitor<T> {
    type Value = OneOrMore<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string, or a list of at least one")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        Ok(OneOrMore(vec![T::deserialize(StrDeserializer::new(text))?]))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
        match Vec::deserialize(SeqAccessDeserializer::new(list))? {
            values if values.is_empty() => Err(de::Error::invalid_length(0, &self)),
            values => Ok(OneOrMore(values)),
        }
    }
}
