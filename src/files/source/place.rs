//! Where a listed entry is. A place holds no descriptor, so any number of them can wait.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use cap_std::fs::MetadataExt;
use rustix::process::{Resource, getrlimit};

use super::Selection;
use super::closed::{NotClosed, prove_closed};
use super::moves::Arrival;
use crate::files::folder::{Folder, time};
use crate::sys::open_folder;
use crate::text::{escape_path, shorten};
use crate::wire::sync::Time;

/// A cursor holds at most this fraction of the files that the process may open.
const SHARE_OF_LIMIT: u64 = 16;

/// A folder, as the way to it from one that the user named.
pub(super) struct Branch {
    parent: Option<Arc<Branch>>,
    /// One component or, without a parent, the path that the user gave.
    pub name: OsString,
    pub depth: usize,
    /// When the folder came to be where it is. That is known once the folder has been opened.
    arrival: OnceLock<Arrival>,
}

impl Branch {
    pub fn top(path: PathBuf) -> Arc<Self> {
        Arc::new(Self { parent: None, name: path.into(), depth: 0, arrival: OnceLock::new() })
    }

    /// The folder that holds what a link leads to. The link was last `changed` at that time.
    pub fn through_link(path: PathBuf, changed: Time) -> Arc<Self> {
        let mut arrival = Arrival::at(&path);
        arrival.moved = arrival.moved.max(changed);
        Arc::new(Self { parent: None, name: path.into(), depth: 0, arrival: arrival.into() })
    }

    pub fn child(self: &Arc<Self>, name: OsString) -> Arc<Self> {
        Arc::new(Self {
            parent: Some(self.clone()),
            name,
            depth: self.depth + 1,
            arrival: OnceLock::new(),
        })
    }

    pub fn arrival(&self) -> Arrival {
        self.arrival.get().copied().unwrap_or_default()
    }

    fn note_arrival(&self, opened: &Folder) {
        self.arrival.get_or_init(|| match (&self.parent, opened.dir.dir_metadata()) {
            (None, _) => Arrival::at(&Path::new(".").join(&self.name)),
            (Some(parent), Err(_)) => parent.arrival(),
            (Some(parent), Ok(it)) => parent
                .arrival()
                .of_child(time(it.mtime(), it.mtime_nsec()), time(it.ctime(), it.ctime_nsec())),
        });
    }

    /// For messages, never for opening.
    pub fn path(&self) -> PathBuf {
        let upward: Vec<_> = std::iter::successors(Some(self), |at| at.parent.as_deref()).collect();
        upward.iter().rev().map(|branch| &branch.name).collect()
    }
}

#[derive(Clone)]
pub(crate) struct SourcePlace {
    pub(super) folder: Arc<Branch>,
    pub(super) name: OsString,
    /// The entry's path from the folder that the user named.
    pub relative: PathBuf,
    /// The selection in the entry's folder, if that differs from the transfer's own.
    pub(super) scope: Option<Arc<dyn Selection>>,
}

impl SourcePlace {
    pub fn show(&self) -> String {
        shorten(&escape_path(self.path()), 1000)
    }

    /// For messages, never for opening.
    pub(super) fn path(&self) -> PathBuf {
        let name = if self.name == "." { "".as_ref() } else { self.name.as_os_str() };
        self.folder.path().join(name)
    }

    /// Whether, just now, no program has this file open for writing.
    pub fn check_closed(&self, cursor: &mut Cursor) -> Result<(), NotClosed> {
        let opened = cursor.open(&self.folder).and_then(|folder| folder.read(&self.name));
        prove_closed(&opened.map_err(NotClosed::Unknown)?.0).map(drop)
    }
}

/// Opens folders, never through a link, and keeps the nearest few open.
pub(crate) struct Cursor {
    /// The open folders. Each is within the one before it.
    held: VecDeque<(Arc<Branch>, Arc<Folder>)>,
    capacity: usize,
}

impl Cursor {
    pub fn new() -> Self {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self { held: VecDeque::new(), capacity: (limit / SHARE_OF_LIMIT).max(1) as usize }
    }

    pub(super) fn open(&mut self, branch: &Arc<Branch>) -> io::Result<Arc<Folder>> {
        let (mut below, mut at) = (Vec::new(), branch);
        let mut folder = loop {
            match (self.held.back(), &at.parent) {
                (Some((held, folder)), _) if Arc::ptr_eq(held, at) => break folder.clone(),
                (Some((held, _)), _) if held.depth >= at.depth => drop(self.held.pop_back()),
                (_, Some(parent)) => below.push(std::mem::replace(&mut at, parent)),
                (_, None) => break self.hold(at, open_top(at.name.as_ref())?),
            }
        };
        for next in below.into_iter().rev() {
            folder = self.hold(next, folder.enter(&next.name)?);
        }
        Ok(folder)
    }

    fn hold(&mut self, branch: &Arc<Branch>, folder: Arc<Folder>) -> Arc<Folder> {
        if self.held.len() >= self.capacity {
            self.held.pop_front();
        }
        branch.note_arrival(&folder);
        self.held.push_back((branch.clone(), folder.clone()));
        folder
    }
}

fn open_top(path: &Path) -> io::Result<Arc<Folder>> {
    Ok(Arc::new(Folder { dir: open_folder(path)?, path: path.to_owned() }))
}
