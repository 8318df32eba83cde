//! The rules that hold in one folder: a filter's own, and those that files in the folder and above it add.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use super::rules::{BadRule, Line, Rule, RuleFile};
use super::{Asker, Filter, Question, Steps};
use crate::files::folder::Folder;
use crate::sys::{open_folder, real_path};
use crate::text::read_at_most;

/// The most bytes in a folder's file of rules.
const MAX_FILE: u64 = 1 << 20;

#[derive(Clone)]
pub(crate) struct Scope {
    filter: Arc<Filter>,
    /// The folder's absolute path.
    pub(super) folder: PathBuf,
    /// For each of the filter's files of rules, the nearest one. This is empty until a folder has been entered.
    pub(super) layers: Vec<Option<Arc<Layer>>>,
}

/// The rules of one folder's file.
pub(super) struct Layer {
    pub steps: Steps,
    /// The absolute path at which its anchored patterns start.
    pub base: PathBuf,
    pub above: Option<Arc<Layer>>,
}

impl Scope {
    /// The scope of what the user has named in `folder`. No file of rules applies to that.
    pub fn beside(filter: Arc<Filter>, folder: &Path) -> Self {
        let folder = match folder.components().any(|it| it == Component::ParentDir) {
            true => real_path(folder),
            false => std::path::absolute(Path::new(".").join(folder)).unwrap_or_default(),
        };
        Self { filter, folder, layers: Vec::new() }
    }

    /// The scope within the folder `name`, which is `opened` if it exists. The name `.` is this scope's own folder.
    pub fn enter(&self, name: &OsStr, opened: Option<&Folder>) -> io::Result<Self> {
        let folder: PathBuf = self.folder.join(name).components().collect();
        let layer = |(index, file): (usize, &RuleFile)| {
            let above =
                self.layers.get(index).cloned().map_or_else(|| read_above(file, &folder), Ok)?;
            let above = above.filter(|_| !file.is_not_inherited);
            opened.map_or(Ok(above.clone()), |opened| read(file, opened, &folder, above))
        };
        let layers = self.filter.files.iter().enumerate().map(layer).collect::<io::Result<_>>()?;
        Ok(Self { filter: self.filter.clone(), folder, layers })
    }

    /// Whether a walk of `source`, which arrives as `name`, stops short of the folder `within` it.
    #[cfg(feature = "cli")]
    pub fn leaves_out_way(filter: Arc<Filter>, source: &Path, name: &Path, within: &Path) -> bool {
        let (mut scope, mut path, mut entered) =
            (Self::beside(filter, source), name.to_owned(), OsStr::new("."));
        within.iter().any(|next| {
            let folder = scope.folder.join(entered);
            let opened = open_folder(&folder).ok().map(|dir| Folder { dir, path: folder });
            let Ok(inner) = scope.enter(entered, opened.as_ref()) else { return true };
            (scope, entered) = (inner, next);
            path.push(next);
            scope.leaves_out(&path, true, Asker::Sender)
        })
    }

    /// As `Filter::leaves_out`, for an entry of this scope's folder.
    pub fn leaves_out(&self, path: &Path, is_folder: bool, asker: Asker) -> bool {
        self.filter.answer(&Question { path, is_folder, asker, scope: Some(self) })
    }
}

/// A file that is named with a folder is also looked for from that folder down to the one above `top`.
fn read_above(file: &RuleFile, top: &Path) -> io::Result<Option<Arc<Layer>>> {
    let start = Path::new(OsStr::from_bytes(file.split_path().0));
    let start = (start != "").then(|| real_path(&top.join(start)));
    let is_below_start =
        |path: &&Path| start.as_ref().is_some_and(|start| real_path(path).starts_with(start));
    let folders: Vec<_> = top.ancestors().skip(1).take_while(is_below_start).collect();
    folders.into_iter().rev().try_fold(None, |above, path| match open_folder(path) {
        Ok(dir) => read(file, &Folder { dir, path: path.to_owned() }, path, above),
        Err(_) => Ok(above),
    })
}

/// Adds the rules of `file` in `folder`, which is at `base`, to those from `above`.
fn read(
    file: &RuleFile,
    folder: &Folder,
    base: &Path,
    mut above: Option<Arc<Layer>>,
) -> io::Result<Option<Arc<Layer>>> {
    let name = OsStr::from_bytes(file.split_path().1);
    let explain = |why: &dyn std::fmt::Display| {
        io::Error::other(format!("cannot read the rules in {}: {why}", folder.show(name)))
    };
    let text = match folder.read(name).and_then(|(opened, _)| read_at_most(opened, MAX_FILE)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(above),
        text => text.map_err(|error| explain(&error))?,
    };
    let mut rules = Vec::new();
    for line in file.parse_text(&text).map_err(|error| explain(&error))? {
        match line {
            Line::Clear => (rules, above) = (Vec::new(), None),
            Line::Rule(rule @ Rule::Pattern(_)) => rules.push(rule),
            _ => return Err(explain(&BadRule::Nested)),
        }
    }
    let steps = Steps::new(&rules, true).map_err(|error| explain(&error))?;
    Ok(Some(Arc::new(Layer { steps, base: base.to_owned(), above })))
}
