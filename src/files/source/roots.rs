//! What the user named, and the name under which each arrives.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Pipe, WalkOptions};
use crate::files::Named;
use crate::text::escape_path;

#[derive(Clone, Debug)]
pub(crate) enum Roots {
    /// Each of these arrives under its last component.
    Named(Vec<Root>),
    /// What is in this folder arrives, without the folder.
    Within(PathBuf),
    /// Sources that arrive by rsync's rules.
    Merged(Arc<Named>, WalkOptions),
}

#[derive(Clone, Debug)]
pub(crate) struct Root {
    pub(super) parent: PathBuf,
    pub(super) name: OsString,
    pub(super) arrives_as: OsString,
    /// What to read, if this is sent as a stream.
    pub(super) pipe: Option<Arc<Pipe>>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum RootError {
    #[error("cannot send {0}: {1}; check the name")]
    Unusable(String, io::Error),
    #[error("{0} has no name to arrive under; name the folders within it")]
    Nameless(String),
    #[error(
        "{0} and {1} would arrive under the same name; send them separately, or send a folder \
         that holds both"
    )]
    Clash(String, String),
}

impl Roots {
    pub fn named(paths: &[PathBuf]) -> Result<Self, RootError> {
        let mut taken: HashMap<OsString, &Path> = HashMap::new();
        let mut roots = Vec::new();
        for path in paths {
            let root = Root::new(path)?;
            match taken.insert(root.arrives_as.clone(), path) {
                None => roots.push(root),
                Some(other) if other == path => {}
                Some(other) => return Err(RootError::Clash(escape_path(other), escape_path(path))),
            }
        }
        Ok(Self::Named(roots))
    }

    /// A pipe can be read only once, so a transfer that has one cannot start again.
    pub fn has_pipe(&self) -> bool {
        match self {
            Self::Named(roots) => roots.iter().any(|root| root.pipe.is_some()),
            Self::Merged(named, _) => named.has_streams(),
            Self::Within(_) => false,
        }
    }

    /// Has the only root arrive as `name`, if it is a pipe.
    pub fn with_stream_name(mut self, name: OsString) -> Option<Self> {
        let Self::Named(roots) = &mut self else { return None };
        let [Root { arrives_as, pipe: Some(_), .. }] = &mut roots[..] else { return None };
        *arrives_as = name;
        Some(self)
    }
}

impl Root {
    fn new(path: &Path) -> Result<Self, RootError> {
        let unusable = |error| RootError::Unusable(escape_path(path), error);
        // `.`, `..` and `link/` mean the folder that they lead to.
        let is_literal = path
            .file_name()
            .is_some_and(|name| path.as_os_str().as_bytes().ends_with(name.as_bytes()));
        let real =
            if is_literal { path.to_owned() } else { path.canonicalize().map_err(unusable)? };
        let pipe = Pipe::named(&real).map_err(unusable)?.map(Arc::new);
        if pipe.is_none() && is_link_to_stream(&real) {
            let shown = escape_path(path);
            tracing::warn!(
                "{shown} is a link to a device or a pipe, and only the link is sent; to send what \
                 it gives, use `send - --name NAME < {shown}`"
            );
        }
        let (parent, name) = real
            .parent()
            .zip(real.file_name())
            .ok_or_else(|| RootError::Nameless(escape_path(path)))?;
        Ok(Self {
            parent: parent.to_owned(),
            name: name.to_owned(),
            arrives_as: path.file_name().unwrap_or(name).to_owned(),
            pipe,
        })
    }
}

/// Whether `path` is a link to a device, a pipe or a socket, as the names in `/dev/mapper` and `/dev/disk` are.
fn is_link_to_stream(path: &Path) -> bool {
    path.is_symlink() && path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir())
}
