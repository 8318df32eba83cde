//! What the rules keep from being deleted. Rules that folders add are read from the receiver's own folders.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::opening::open_named;
use crate::files::Filter;
use crate::files::filter::{Asker, Scope};
use crate::sync::Lock;

#[derive(Default)]
pub(super) struct Protection {
    filter: Arc<Filter>,
    deletes_excluded: bool,
    root: PathBuf,
    /// The scopes from the top down to the folder that was last asked about, each with its path. A folder
    /// whose rules cannot be read has none, and all in it is protected.
    scopes: Mutex<Vec<(PathBuf, Option<Scope>)>>,
}

impl Protection {
    pub fn new(filter: Arc<Filter>, deletes_excluded: bool, root: PathBuf) -> Self {
        Self { filter, deletes_excluded, root, scopes: Mutex::default() }
    }

    pub fn covers(&self, path: &Path, is_folder: bool, is_within_stray: bool) -> bool {
        let asker = Asker::Receiver { deletes_excluded: self.deletes_excluded, is_within_stray };
        match self.filter.needs_scope() {
            false => self.filter.leaves_out(path, is_folder, asker),
            true => self
                .scope_of(path.parent().unwrap_or(path))
                .is_none_or(|it| it.leaves_out(path, is_folder, asker)),
        }
    }

    /// Reads the rules of `folder`, before the transfer can have replaced them.
    pub fn enter(&self, folder: &Path) {
        if self.filter.needs_scope() {
            self.scope_of(folder);
        }
    }

    /// Has the rules read anew, so that those which have arrived meanwhile protect too.
    pub fn forget(&self) {
        self.scopes.locked().clear();
    }

    fn scope_of(&self, folder: &Path) -> Option<Scope> {
        let mut scopes = self.scopes.locked();
        while scopes.pop_if(|(path, _)| !folder.starts_with(path)).is_some() {}
        let names = [".".as_ref()].into_iter().chain(folder).skip(scopes.len());
        for name in names {
            let (path, above) = match scopes.last() {
                Some((path, above)) => (path.join(name), above.clone()),
                None => (PathBuf::new(), Some(Scope::beside(self.filter.clone(), &self.root))),
            };
            let opened = open_named(&self.root.join(&path)).ok();
            scopes.push((path, above.and_then(|above| above.enter(name, opened.as_ref()).ok())));
        }
        scopes.last()?.1.clone()
    }
}
