//! The names under which a file lives until it is whole. `proto/resume.md` describes them.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;

use cap_std::fs::MetadataExt;

use super::place::SinkPlace;
use super::spelling;
use crate::files::folder::with_suffix;
use crate::files::map::{FIRST_LINE, MAP_SUFFIX, PARTIAL_SUFFIX};
use crate::wire::random_bytes;

/// A name that no other file in the folder is likely to have, and that is the same each time.
pub(super) fn digest(name: &OsStr) -> String {
    hex::encode(&blake3::hash(name.as_bytes()).as_bytes()[..12])
}

fn unique() -> String {
    hex::encode(random_bytes::<12>())
}

/// The name for a small file or a link, which is not worth resuming. A later run reuses it, so
/// nothing is left behind after a crash.
pub(super) fn hidden_name(name: &OsStr) -> OsString {
    format!(".vpec-{}", digest(name)).into()
}

pub(super) fn is_hidden(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b".vpec-")
}

/// The `hidden_name` of `name`, unless the source has an entry of that name.
pub(super) fn own_hidden_name(place: &SinkPlace, name: &OsStr) -> Option<OsString> {
    Some(hidden_name(name)).filter(|hidden| !place.is_listed(hidden))
}

/// The `own_hidden_name` of `name`, and then a random name for when that one is in use.
pub(super) fn hidden_names(
    place: &SinkPlace,
    name: &OsStr,
) -> impl Iterator<Item = OsString> + use<> {
    let spare = std::iter::once_with(|| format!(".vpec-{}", unique()).into());
    own_hidden_name(place, name).into_iter().chain(spare)
}

const PREVIOUS_SUFFIX: &str = ".vpec-previous";

/// Where the file that a stream replaces is kept. The second is for a name that would be too long.
pub(super) fn previous_names(name: &OsStr) -> impl Iterator<Item = OsString> {
    let short = format!("vpec-{}{PREVIOUS_SUFFIX}", digest(name));
    [with_suffix(name, PREVIOUS_SUFFIX), short.into()].into_iter()
}

/// The name of a file that is stored beside a different one of its name. It keeps its extension.
pub(super) fn name_beside(name: &OsStr, hash: &[u8; 32]) -> OsString {
    const LONGEST_STEM: usize = 200;
    const LONGEST_EXTENSION: usize = 16;
    let name = name.as_bytes();
    let dot = name.iter().skip(1).rposition(|byte| *byte == b'.').map(|at| at + 1);
    let (stem, extension) =
        name.split_at(dot.filter(|at| name.len() - at <= LONGEST_EXTENSION).unwrap_or(name.len()));
    let end = str::from_utf8(stem).map_or(LONGEST_STEM, |it| it.floor_char_boundary(LONGEST_STEM));
    let tag = format!(".{}", hex::encode(&hash[..6]));
    OsStr::from_bytes(&[&stem[..end.min(stem.len())], tag.as_bytes(), extension].concat())
        .to_owned()
}

const DISPLACED: &str = ".vpec-old-";

/// The names, in the order tried, under which an entry waits while one of another kind takes its place.
pub(super) fn displaced_names(name: &OsStr) -> impl Iterator<Item = OsString> {
    let usual = format!("{DISPLACED}{}", digest(name));
    [usual.clone(), format!("{usual}-{}", unique())].into_iter().map(Into::into)
}

pub(super) fn is_displaced(name: &OsStr) -> bool {
    name.as_bytes().starts_with(DISPLACED.as_bytes()) && digest_in(name).is_some()
}

/// The digest in a name that vpec may have made.
pub(super) fn digest_in(name: &OsStr) -> Option<&str> {
    let name = name.to_str()?;
    let start = [DISPLACED, ".vpec-", "vpec-"].into_iter().find_map(|it| name.strip_prefix(it));
    start?.get(..24)
}

/// A partial file and the map beside it.
#[derive(Clone, Debug)]
pub(super) struct PartialNames {
    pub partial: OsString,
    pub map: OsString,
}

impl PartialNames {
    fn with_stem(stem: &OsStr) -> Self {
        Self { partial: with_suffix(stem, PARTIAL_SUFFIX), map: with_suffix(stem, MAP_SUFFIX) }
    }

    fn usual(name: &OsStr, crowded: bool) -> impl Iterator<Item = Self> {
        let plain = (!crowded).then(|| Self::with_stem(name));
        plain.into_iter().chain(std::iter::once_with(|| {
            Self::with_stem(format!("vpec-{}", digest(name)).as_ref())
        }))
    }

    /// The names that a resume looks under, in order.
    pub fn known(place: &SinkPlace, name: &OsStr, crowded: bool) -> impl Iterator<Item = Self> {
        Self::usual(name, crowded)
            .filter(|it| !place.is_listed(&it.partial) && !place.is_listed(&it.map))
    }

    /// The names for a new partial file, in order. The last is for when the others are in use.
    pub fn choices(place: &SinkPlace, name: &OsStr, crowded: bool) -> impl Iterator<Item = Self> {
        let last = std::iter::once_with(|| Self::with_stem(format!("vpec-{}", unique()).as_ref()));
        Self::known(place, name, crowded).chain(last)
    }

    /// Whether both names are free. An empty private file counts as nothing, since a crash leaves such files
    /// before the map is written.
    pub fn are_free(&self, place: &SinkPlace) -> bool {
        let is_private = |mode: u32| mode & 0o777 == 0o600 || !place.disk.is_native();
        [&self.partial, &self.map].into_iter().all(|name| {
            match place.attempt(|folder| folder.dir.symlink_metadata(name)) {
                Ok(found) => found.is_file() && found.len() == 0 && is_private(found.mode()),
                Err(error) => error.kind() == io::ErrorKind::NotFound,
            }
        })
    }

    /// Whether this version wrote the map, and for a file of this very name. Files that only share
    /// these names are left alone.
    pub fn are_ours(&self, place: &SinkPlace) -> bool {
        let start = place.attempt(|folder| {
            let (mut start, (mut map, _)) = ([0; FIRST_LINE.len()], folder.read(&self.map)?);
            map.read_exact(&mut start)?;
            spelling::check(place, folder, &self.map).map(|_| start)
        });
        start.is_ok_and(|start| start == FIRST_LINE.as_bytes())
    }
}

/// The first of `names` on which `attempt` works, or the last error.
pub(super) fn first_usable<N, T>(
    names: impl Iterator<Item = N>,
    mut attempt: impl FnMut(&N) -> io::Result<T>,
) -> io::Result<(N, T)> {
    let mut failure = io::ErrorKind::AlreadyExists.into();
    for name in names {
        match attempt(&name) {
            Ok(value) => return Ok((name, value)),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_beside_another_keeps_its_extension_and_fits() {
        let beside = |name: &str| name_beside(name.as_ref(), &[0xab; 32]).into_string().unwrap();
        let names = ["scan.pdf", "a.tar.gz", ".profile", "log"].map(beside);
        let expected = ["scan.#.pdf", "a.tar.#.gz", ".profile.#", "log.#"];
        assert_eq!(names, expected.map(|it| it.replace('#', "abababababab")));
        assert!(beside(&"报".repeat(85)).len() < 255);
    }

    #[test]
    fn a_resume_looks_under_the_documented_names() {
        let names = PartialNames::usual("abc".as_ref(), false).flat_map(|n| [n.partial, n.map]);
        // The start of BLAKE3's well-known hash of "abc".
        let hashed = "vpec-6437b3ac38465133ffb63b75";
        let expected =
            ["abc", hashed].map(|s| [format!("{s}.vpec-partial"), format!("{s}.vpec-map")]);
        assert!(names.eq(expected.as_flattened().iter().map(OsString::from)));
    }
}
