//! Reads the sources, the destination and the ways there, as rsync does.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::copy::Via;
use crate::files::Filter;
use crate::files::filter::Scope;
use crate::files::source::FileOptions;
use crate::sys::{is_interface, real_path};
use crate::text::{escape, escape_path};

/// A user, if one is named, and a host.
type Login = (Option<String>, String);

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Places {
    pub login: Option<Login>,
    pub is_pull: bool,
    pub sources: Vec<Vec<u8>>,
    pub destination: Vec<u8>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum BadOperand {
    #[error(
        "give at least one source, and then the destination; with -n, a copy only lists what it would bring"
    )]
    TooFew,
    #[error("all the sources must be on one host")]
    SeveralHosts,
    #[error("one side must be this host; run vpec cp on one of the two")]
    BothFar,
    #[error("the command of -e has a quote that is not closed")]
    OpenQuote,
    #[error("the command of -e is empty")]
    NoCommand,
    #[error("for what is in the home folder {0}, write {0}/")]
    BareHome(String),
    #[error("cannot copy {0} into itself, unless --exclude leaves the copy out")]
    IntoItself(String),
    #[error("--delete would delete {0} itself, which is within its copy")]
    DeletesItself(String),
    #[error("\"{text}\" {why}")]
    NoPath { text: String, why: &'static str },
    #[error("this host has no interface {0}; `ip link` lists them")]
    NoInterface(String),
    #[error("write a host or an interface, with no user and no port; --ports names those")]
    Via,
}

impl Places {
    pub fn parse(operands: &[OsString]) -> Result<Self, BadOperand> {
        let [first, others @ .., last] = operands else {
            return Err(BadOperand::TooFew);
        };
        let ((from, path), (to, destination)) = (operand(first)?, operand(last)?);
        let mut sources = vec![path];
        for other in others {
            let (login, path) = match other.as_bytes() {
                [b':', path @ ..] if from.is_some() => (from.clone(), far_path(path)),
                _ => operand(other)?,
            };
            if login != from {
                return Err(BadOperand::SeveralHosts);
            }
            sources.push(path);
        }
        // For a bare `~` or `~user`, the far end would choose the name that the folder arrives under.
        if let Some(home) = sources.iter().find(|it| it.starts_with(b"~") && !it.contains(&b'/')) {
            return Err(BadOperand::BareHome(escape(home)));
        }
        if from.is_some() && to.is_some() {
            return Err(BadOperand::BothFar);
        }
        Ok(Self { is_pull: from.is_some(), login: from.or(to), sources, destination })
    }

    /// Refuses folders that overlap on one host. A copy of a folder into itself would never end,
    /// and `--delete` would take a source within its own copy for a stray.
    pub fn check_apart(
        &self,
        filter: &Arc<Filter>,
        files: &FileOptions,
        is_relative: bool,
    ) -> Result<(), BadOperand> {
        let real = real_path(Path::new(OsStr::from_bytes(&self.destination)));
        let device =
            |path: &Path| path.ancestors().find_map(|it| it.metadata().ok()).map(|it| it.dev());
        for bytes in &self.sources {
            let given = Path::new(OsStr::from_bytes(bytes));
            let Some(source) =
                given.canonicalize().ok().filter(|_| given.is_dir() && !given.is_symlink())
            else {
                continue;
            };
            let name: PathBuf = match is_relative {
                true => {
                    let start = bytes.windows(3).position(|it| it == b"/./").unwrap_or(0);
                    Path::new(OsStr::from_bytes(&bytes[start..]))
                        .iter()
                        .filter(|it| *it != "/" && *it != ".")
                        .collect()
                }
                false => given
                    .file_name()
                    .filter(|name| bytes.ends_with(name.as_bytes()))
                    .unwrap_or_default()
                    .into(),
            };
            let is_left_out = |within: &Path| {
                files.walk.one_file_system && device(&real) != device(&source)
                    || Scope::leaves_out_way(filter.clone(), given, &name, within)
            };
            if real.strip_prefix(&source).is_ok_and(|within| !is_left_out(within)) {
                return Err(BadOperand::IntoItself(escape_path(given)));
            }
            if files.sync.delete
                && source.parent().is_some_and(|parent| parent.starts_with(real.join(name)))
            {
                return Err(BadOperand::DeletesItself(escape_path(given)));
            }
        }
        Ok(())
    }
}

/// Splits an operand into its login, if any, and its path. A colon before any slash ends the name of a host.
fn operand(text: &OsStr) -> Result<(Option<Login>, Vec<u8>), BadOperand> {
    let (text, mut in_brackets) = (text.as_bytes(), false);
    let end = text.iter().position(|&byte| {
        in_brackets = byte == b'[' || in_brackets && byte != b']';
        byte == b'/' || byte == b':' && !in_brackets
    });
    let refuse = |why| Err(BadOperand::NoPath { text: escape(text), why });
    let (login, path) = match end.map(|end| text.split_at(end)) {
        _ if text.is_empty() => return refuse("is no path; for this folder, write ."),
        Some((b"rsync", [b':', b'/', b'/', ..]) | ([_, ..], [b':', b':', ..])) => {
            return refuse("is for an rsync daemon; vpec goes over ssh, so write HOST:PATH");
        }
        Some((login @ [_, ..], [b':', path @ ..])) => (String::from_utf8_lossy(login), path),
        // Without the `./`, the far end would take this local name for a home folder.
        _ if text.starts_with(b"~") => return Ok((None, [b"./", text].concat())),
        _ => return Ok((None, text.to_vec())),
    };
    let (user, host) =
        login.rsplit_once('@').map_or((None, &*login), |(user, host)| (Some(user), host));
    let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
    // ssh takes a name that starts with `-` for an option, and may pass a name to a shell in a ProxyCommand.
    let is_plain = |word: &str, more: &str| {
        let is_allowed = |letter: char| {
            letter.is_alphanumeric() || "._-".contains(letter) || more.contains(letter)
        };
        !word.is_empty() && !word.starts_with('-') && word.chars().all(is_allowed)
    };
    if !is_plain(host, ":%+") || user.is_some_and(|user| !is_plain(user, "@\\+=,%#:")) {
        return refuse(
            "does not start with a host; for a file with a colon in its name, put ./ before it",
        );
    }
    Ok((Some((user.map(str::to_owned), host.to_owned())), far_path(path)))
}

fn far_path(path: &[u8]) -> Vec<u8> {
    if path.is_empty() { b".".to_vec() } else { path.to_vec() }
}

/// Splits a command at spaces outside quotes. Within quotes, a doubled quote stands for one quote.
pub(super) fn words(command: &OsStr) -> Result<Vec<OsString>, BadOperand> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<Vec<u8>>, None);
    let mut bytes = command.as_bytes().iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        match (quote, byte) {
            (None, b' ') => words.extend(word.take()),
            (None, b'"' | b'\'') => (quote, word) = (Some(byte), Some(word.unwrap_or_default())),
            (Some(open), _) if byte == open && bytes.next_if_eq(&open).is_none() => quote = None,
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.extend(word);
    match (quote, words.is_empty()) {
        (Some(_), _) => Err(BadOperand::OpenQuote),
        (_, true) => Err(BadOperand::NoCommand),
        _ => Ok(words.into_iter().map(OsString::from_vec).collect()),
    }
}

pub(super) fn via(text: &str) -> Result<Via, BadOperand> {
    let (host, interface) = match text.split_once('%') {
        None if is_interface(text) => {
            return Ok(Via { host: None, interface: Some(text.to_owned()) });
        }
        None => (text, None),
        Some((host, name)) if is_interface(name) => (host, Some(name.to_owned())),
        Some((_, name)) => {
            return Err(BadOperand::NoInterface(name.to_owned()));
        }
    };
    let host = host.trim_matches(['[', ']']);
    if host.is_empty() || host.contains(['/', '@']) || host.matches(':').count() == 1 {
        return Err(BadOperand::Via);
    }
    Ok(Via { host: Some(host.to_owned()), interface })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Places, BadOperand> {
        Places::parse(&line.split(' ').map(OsString::from).collect::<Vec<_>>())
    }

    #[test]
    fn a_colon_before_any_slash_names_a_host() {
        let login =
            |line| parse(line).unwrap().login.map(|(user, host)| (user.unwrap_or_default(), host));
        assert_eq!(login("./a:b c/d:e"), None);
        assert_eq!(login("a me@corp@[::1]:b"), Some(("me@corp".into(), "::1".into())));
        let pull = parse("far: :b far:c d").unwrap();
        assert!(pull.is_pull && pull.sources == [b".", b"b", b"c"]);
        for line in
            ["a", "a:b c:d", "a b:c d", "a -oProxyCommand=x:b", "a $(x):b", "a b::c", "a rsync://b"]
        {
            assert!(parse(line).is_err(), "{line}");
        }
    }

    #[test]
    fn a_command_is_split_as_rsync_splits_it() {
        let split = words(r#"ssh  -o 'A "b" c''d' "" x\y"#.as_ref()).unwrap();
        assert_eq!(split, ["ssh", "-o", r#"A "b" c'd"#, "", r"x\y"]);
        assert!(words("ssh 'a".as_ref()).is_err() && words(" ".as_ref()).is_err());
    }
}
