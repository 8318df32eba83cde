//! What is to be copied, and what that means to each end.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use uzers::os::unix::UserExt;

use crate::files::filter::Glob;
use crate::files::sink::{Authority, OwnOrder};
use crate::files::source::Roots;
use crate::files::{Named, OnChange};
use crate::receiver::{Destination, ReceiveOptions};
use crate::transfer::{Description, Source};

/// What is to be copied. Names reach the far end in the job, and never through its shell.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Job {
    pub is_pull: bool,
    pub sources: Vec<Vec<u8>>,
    /// The lines of `--files-from`. There is then one source.
    pub list: Option<Vec<Vec<u8>>>,
    pub destination: Vec<u8>,
    pub is_recursive: bool,
    pub description: Description,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadJob {
    #[error(transparent)]
    Source(Box<dyn std::error::Error + Send + Sync>),
    #[error("a far source cannot be a descriptor, such as /dev/stdin")]
    FarDescriptor,
    #[error("--files-from takes one source, which is a folder")]
    SeveralBases,
}

impl Job {
    /// What the sender reads.
    pub(super) fn source(&self) -> Result<Source, BadJob> {
        let sources = self.sources.iter().map(|source| to_path(source));
        let sources: Vec<PathBuf> = match (self.is_pull, &self.list) {
            (false, _) => sources.collect(),
            (true, Some(_)) => sources.map(|base| at_home(&base)).collect(),
            (true, None) => sources.flat_map(|pattern| expand(&at_home(&pattern))).collect(),
        };
        let mut named = self.named(&sources)?;
        named.open_streams().map_err(|error| BadJob::Source(error.into()))?;
        if self.is_pull && named.has_streams() {
            return Err(BadJob::FarDescriptor);
        }
        Ok(Source::Tree {
            roots: Roots::Merged(named.into()),
            selection: self.description.filter.clone(),
        })
    }

    /// The receiver's part. `on_change` is for a pull.
    pub(super) fn receiving(&self, on_change: Option<OnChange>) -> Result<ReceiveOptions, BadJob> {
        let sources: Vec<PathBuf> = self.sources.iter().map(|source| to_path(source)).collect();
        let (destination, asked) = match self.is_pull {
            true => (
                to_path(&self.destination),
                Some((self.named(&sources)?.into(), self.list.is_none())),
            ),
            false => (at_home(&to_path(&self.destination)), None),
        };
        let Description { files, filter, timeout, .. } = self.description.clone();
        Ok(ReceiveOptions {
            once: true,
            authority: Authority::Receiver(OwnOrder {
                options: files.sync,
                filter,
                asked,
                on_change,
            }),
            advice_on_paths: "check its --via, and that the UDP ports are open",
            ..ReceiveOptions::new(Destination::Folder(destination), timeout)
        })
    }

    fn named(&self, sources: &[PathBuf]) -> Result<Named, BadJob> {
        match (&self.list, sources) {
            (None, _) => Ok(Named::from_paths(sources, self.is_recursive)),
            (Some(lines), [base]) => Named::from_list(base, lines, self.is_recursive)
                .map_err(|it| BadJob::Source(it.into())),
            (Some(_), _) => Err(BadJob::SeveralBases),
        }
    }
}

fn to_path(bytes: &[u8]) -> PathBuf {
    OsStr::from_bytes(bytes).into()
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
    if pattern.symlink_metadata().is_ok() {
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
                    let entries = Path::new(".").join(&start).read_dir().into_iter().flatten();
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
    found.retain(|path| Path::new(path).symlink_metadata().is_ok());
    found.sort();
    if found.is_empty() {
        vec![pattern.to_owned()]
    } else {
        found.into_iter().map(Into::into).collect()
    }
}
