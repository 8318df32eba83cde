//! What is to be copied, and what that means to each end.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uzers::os::unix::UserExt;

use crate::files::filter::Glob;
use crate::files::sink::{Authority, OwnOrder};
use crate::files::source::{Pipe, Roots};
use crate::files::{Depth, Named, OnChange};
use crate::receiver::{Destination, ReceiveOptions};
use crate::sys::{folder_of, is_confined, open_folder};
use crate::transfer::{Description, Source};

/// What is to be copied. Names reach the far end in the job, and never through its shell.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Job {
    pub is_pull: bool,
    pub sources: Vec<Vec<u8>>,
    /// The lines of `--files-from`. There is then one source.
    pub list: Option<Vec<Vec<u8>>>,
    pub destination: Vec<u8>,
    pub depth: Depth,
    /// Whether each source arrives under its whole path, and not under its last name.
    pub is_relative: bool,
    pub description: Description,
    #[serde(skip)]
    pub local_stream: Option<LocalStream>,
}

/// What stands in for the source or the destination at the user's end.
#[derive(Clone, Debug)]
pub(crate) enum LocalStream {
    From(Arc<Pipe>),
    ToStdout,
}

/// The name that a stream has in a destination that is a folder.
const STREAM_NAME: &str = "stdin";

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadJob {
    #[error(transparent)]
    Source(Box<dyn std::error::Error + Send + Sync>),
    #[error("a far source cannot be a descriptor, such as /dev/stdin")]
    FarDescriptor,
    #[error("--files-from takes one source, which is a folder")]
    SeveralBases,
    #[error("with -R, only the far host knows the path of ~; write ~/./PATH, or the whole path")]
    RelativeHome,
}

impl Job {
    pub fn writes_stream(&self) -> bool {
        matches!(self.local_stream, Some(LocalStream::ToStdout))
    }

    /// What the sender reads.
    pub(super) fn source(&self) -> Result<Source, BadJob> {
        let sources = self.sources.iter().map(|source| to_path(source));
        let sources: Vec<PathBuf> = match (self.is_pull, &self.list) {
            (false, _) => sources.collect(),
            (true, Some(_)) => sources.map(|base| at_home(&base)).collect(),
            (true, None) => sources.flat_map(|pattern| expand(&at_home(&pattern))).collect(),
        };
        let mut named = match &self.local_stream {
            Some(LocalStream::From(pipe)) => Named::stream(STREAM_NAME, pipe.clone()),
            _ => self.named(&sources)?,
        };
        match self.is_pull {
            false => named.open_streams().map_err(|error| BadJob::Source(error.into()))?,
            true if !is_confined() && named.names_descriptor() => {
                return Err(BadJob::FarDescriptor);
            }
            true => {}
        }
        Ok(Source::Tree {
            roots: Roots::Merged(named.into(), self.description.files.walk),
            selection: self.description.filter.clone(),
        })
    }

    /// The receiver's part. `on_change` is for a pull.
    pub(super) fn receiving(&self, on_change: Option<OnChange>) -> Result<ReceiveOptions, BadJob> {
        let sources: Vec<PathBuf> = self.sources.iter().map(|source| to_path(source)).collect();
        let is_from_home =
            |it: &Vec<u8>| it.starts_with(b"~") && !it.windows(3).any(|it| it == b"/./");
        let (destination, asked) = match self.is_pull {
            true if self.is_relative
                && self.list.is_none()
                && self.sources.iter().any(is_from_home) =>
            {
                return Err(BadJob::RelativeHome);
            }
            true => (
                to_path(&self.destination),
                Some((self.named(&sources)?.into(), self.list.is_none())),
            ),
            false => (at_home(&to_path(&self.destination)), None),
        };
        let Description { files, filter, storing, timeout, .. } = self.description.clone();
        let destination = if self.writes_stream() {
            Destination::Stdout
        } else {
            Destination::Folder(destination)
        };
        Ok(ReceiveOptions {
            once: true,
            authority: Authority::Receiver(Box::new(OwnOrder {
                options: files.sync,
                filter,
                storing,
                asked,
                on_change,
            })),
            advice_on_paths: "check its --via, and that the ports are open",
            ..ReceiveOptions::new(destination, timeout)
        })
    }

    fn named(&self, sources: &[PathBuf]) -> Result<Named, BadJob> {
        let mut named = Named::default();
        let mut add = |base: &Path, line: &[u8]| {
            named.add_relative(base, line, self.depth).map_err(|it| BadJob::Source(it.into()))
        };
        match (&self.list, sources, self.is_relative) {
            (None, _, false) => return Ok(Named::from_paths(sources, self.depth)),
            (None, _, true) => sources.iter().try_for_each(|path| {
                add(if path.is_absolute() { "/" } else { "" }.as_ref(), path.as_os_str().as_bytes())
            })?,
            (Some(lines), [base], true) => lines.iter().try_for_each(|line| add(base, line))?,
            (Some(lines), [base], false) => {
                let path =
                    |line: &Vec<u8>| to_path(&[base.as_os_str().as_bytes(), b"/", line].concat());
                return Ok(Named::from_paths(&Vec::from_iter(lines.iter().map(path)), self.depth));
            }
            (Some(_), ..) => return Err(BadJob::SeveralBases),
        }
        Ok(named)
    }
}

pub(super) fn to_path(bytes: &[u8]) -> PathBuf {
    OsStr::from_bytes(bytes).into()
}

fn exists(path: &Path) -> bool {
    match path.file_name().filter(|name| path.as_os_str().as_bytes().ends_with(name.as_bytes())) {
        Some(name) => {
            open_folder(folder_of(path)).is_ok_and(|it| it.symlink_metadata(name).is_ok())
        }
        None => open_folder(path).is_ok(),
    }
}

/// No shell sees a far path, so `~` and `~user` are filled in here.
fn at_home(path: &Path) -> PathBuf {
    let Some(rest) = path.as_os_str().as_bytes().strip_prefix(b"~") else { return path.to_owned() };
    let (user, rest) = rest.split_at(rest.iter().take_while(|byte| **byte != b'/').count());
    let home = match user {
        [] => std::env::home_dir(),
        _ => uzers::get_user_by_name(OsStr::from_bytes(user)).map(|it| it.home_dir().to_owned()),
    };
    home.map_or(path.to_owned(), |home| to_path(&[home.as_os_str().as_bytes(), rest].concat()))
}

/// What a shell would make of a pattern. A name that exists as it is written is no pattern.
fn expand(pattern: &Path) -> Vec<PathBuf> {
    if exists(pattern) {
        return vec![pattern.to_owned()];
    }
    let mut found = vec![OsString::new()];
    for (index, part) in pattern.as_os_str().as_bytes().split(|byte| *byte == b'/').enumerate() {
        let glob = Glob::new(part);
        let extend = |mut start: OsString| {
            start.push(if index > 0 { "/" } else { "" });
            let names: Vec<OsString> = match &glob {
                None => vec![OsStr::from_bytes(part).to_owned()],
                Some(glob) => {
                    let entries = open_folder(start.as_ref())
                        .and_then(|it| it.entries())
                        .into_iter()
                        .flatten();
                    entries
                        .flatten()
                        .map(|it| it.file_name())
                        .filter(|it| glob.matches(it))
                        .collect()
                }
            };
            names.into_iter().map(move |name| OsString::from_iter([&*start, &name]))
        };
        found = found.into_iter().flat_map(extend).collect();
    }
    found.retain(|path| exists(path.as_ref()));
    found.sort();
    if found.is_empty() {
        vec![pattern.to_owned()]
    } else {
        found.into_iter().map(Into::into).collect()
    }
}
