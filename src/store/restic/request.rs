//! What a request asks for, and whether it may.

use std::net::IpAddr;
use std::ops::Range;

use axum::http::{HeaderMap, header};
use data_encoding::BASE64;

use crate::store::Name;

const PREFIX: &str = "restic";
const KINDS: [&str; 5] = ["data", "index", "keys", "locks", "snapshots"];

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Target {
    /// A repository, with the name of its configuration's object.
    Repository(Name),
    /// One of restic's folders, with the prefix of its files' names.
    Folder(String),
    File(File),
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct File {
    pub name: Name,
    /// Every file but the configuration is named after the SHA-256 of its contents.
    pub hash: Option<[u8; 32]>,
    pub is_lock: bool,
}

impl Target {
    /// Any folders in `path` before restic's own are the name of a repository, so that one
    /// store can hold several.
    pub fn parse(path: &str) -> Option<Self> {
        let parts: Vec<&str> = path.split('/').filter(|part| !part.is_empty()).collect();
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.@%".contains(c);
        if !parts.iter().all(|part| part.chars().all(is_plain) && !matches!(*part, "." | "..")) {
            return None;
        }
        let whole = parts.iter().fold(PREFIX.to_owned(), |name, part| name + "/" + part);
        let file = |hash, is_lock| {
            Some(Self::File(File { name: Name::new(&*whole).ok()?, hash, is_lock }))
        };
        let (repository, target) = match &parts[..] {
            [repository @ .., "config"] => (repository, file(None, false)?),
            [repository @ .., kind] if KINDS.contains(kind) => {
                (repository, Self::Folder(whole + "/"))
            }
            [repository @ .., kind, name] if KINDS.contains(kind) => {
                let hash =
                    hex::FromHex::from_hex(name).ok().filter(|hash| hex::encode(hash) == *name);
                (repository, file(Some(hash?), *kind == "locks")?)
            }
            repository => (repository, Self::Repository(Name::new(whole + "/config").ok()?)),
        };
        // No part of a repository's name may be one of restic's folders, or its files would be listed among
        // those of the repository around it.
        (!repository.iter().any(|part| KINDS.contains(part))).then_some(target)
    }
}

pub(super) fn has_password(headers: &HeaderMap, password: &str) -> bool {
    let given = || {
        let (scheme, encoded) =
            headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        let pair = BASE64.decode(encoded.trim().as_bytes()).ok()?;
        let colon = pair.iter().position(|&byte| byte == b':')?;
        scheme.eq_ignore_ascii_case("basic").then(|| blake3::hash(&pair[colon + 1..]))
    };
    // Hashes are compared in constant time.
    given() == Some(blake3::hash(password.as_bytes()))
}

/// Whether a web page may have had a browser on this machine send the request.
pub(super) fn may_be_from_a_page(headers: &HeaderMap) -> bool {
    let host = headers.get(header::HOST).and_then(|it| it.to_str().ok()).unwrap_or("localhost");
    let host = host.rsplit_once(':').filter(|it| !it.1.ends_with(']')).map_or(host, |it| it.0);
    let is_local = host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    headers.contains_key(header::ORIGIN) || !is_local
}

/// What a `Range` header asks of `size` bytes. The range is empty if there is no such part, and `None` if the
/// header is to be ignored.
pub(super) fn range(header: &str, size: u64) -> Option<Range<u64>> {
    Some(match header.strip_prefix("bytes=")?.trim().split_once('-')? {
        ("", last) => size.saturating_sub(last.parse().ok()?)..size,
        (start, "") => start.parse().ok()?..size,
        (start, end) => start.parse().ok()?..end.parse::<u64>().ok()?.saturating_add(1).min(size),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_restics_own_paths_are_served() {
        let (name, hash) = (|text: &str| Name::new(text).unwrap(), "ab".repeat(32));
        assert_eq!(Target::parse("/"), Some(Target::Repository(name("restic/config"))));
        assert_eq!(Target::parse("/a//keys/"), Some(Target::Folder("restic/a/keys/".into())));
        let lock = File {
            name: name(&format!("restic/locks/{hash}")),
            hash: Some([0xab; 32]),
            is_lock: true,
        };
        assert_eq!(Target::parse(&format!("/locks/{hash}")), Some(Target::File(lock)));
        let shouted = format!("/data/{}", hash.to_uppercase());
        for bad in ["/../config", "/data/x", "/locks/a/config", "/locks/config", "/a b/", &shouted]
        {
            assert_eq!(Target::parse(bad), None, "{bad}");
        }
    }

    #[test]
    fn ranges_are_cut_to_the_file() {
        let of = |text| range(text, 10);
        assert_eq!(
            [of("bytes=2-4"), of("bytes=2-"), of("bytes=-3")],
            [Some(2..5), Some(2..10), Some(7..10)]
        );
        assert_eq!([of("bytes=8-99"), of("bytes=-99")], [Some(8..10), Some(0..10)]);
        assert!(of("bytes=10-").unwrap().is_empty() && of("bytes=1-2,4-5").is_none());
    }
}
