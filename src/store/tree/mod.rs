//! `put` and `get` of a folder. Each file, link and folder in it is an object, and many move at once.

mod batch;
mod get;
mod put;

use std::collections::HashMap;

use super::record::{Name, Version};
use super::report::Listed;
pub(crate) use batch::{Progress, Totals};
pub(crate) use get::{get, get_link, restore};
pub(crate) use put::put;

/// `NAME/`, with one slash. This prefix is also the name of the folder's own object.
pub(crate) fn prefix_of(name: &Name) -> Vec<u8> {
    let end = name.as_bytes().iter().rposition(|&byte| byte != b'/').map_or(0, |at| at + 1);
    [&name.as_bytes()[..end], b"/"].concat()
}

/// Leaves out the objects that stand for folders, except for folders that hold nothing. `listed` is sorted.
pub(crate) fn hide_full_folders(listed: Vec<Listed>) -> Vec<Listed> {
    let mut shown: Vec<Listed> = Vec::new();
    for entry in listed.into_iter().rev() {
        let holds = |next: &Listed| {
            next.name != entry.name && next.name.as_bytes().starts_with(entry.name.as_bytes())
        };
        if !entry.is_folder() || !shown.last().is_some_and(holds) {
            shown.push(entry);
        }
    }
    shown.reverse();
    shown
}

/// The current objects below a prefix, by the rest of their names.
struct Stored<'a> {
    objects: HashMap<&'a [u8], &'a Listed>,
    /// For each folder that has an object of its own, the newest write to it or within it.
    folders: HashMap<&'a [u8], Version>,
}

impl<'a> Stored<'a> {
    fn new(listed: &'a [Listed], prefix: &[u8]) -> Self {
        let path = |it: &'a Listed| &it.name.as_bytes()[prefix.len()..];
        let own = listed.iter().filter(|it| it.is_folder()).map(|it| (path(it), it.object.put));
        let mut folders: HashMap<_, _> = own.collect();
        for entry in listed {
            for folder in steps(path(entry)) {
                folders.entry(folder).and_modify(|newest| *newest = entry.object.put.max(*newest));
            }
        }
        Self { objects: listed.iter().map(|it| (path(it), it)).collect(), folders }
    }

    /// Whether a file has since taken the place of this folder, or a folder the place of this file.
    fn is_displaced(&self, path: &[u8]) -> bool {
        let file = path.strip_suffix(b"/").unwrap_or(path);
        let rivals = self.objects.get(file).zip(self.folders.get(&[file, b"/"].concat()[..]));
        rivals.is_some_and(|(file, folder)| {
            !path.is_empty() && (file.object.put > *folder) == path.ends_with(b"/")
        })
    }
}

/// The folders on the way to `path`, each with its slash, and then `path` itself.
fn steps(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    (1..=path.len())
        .filter(|&end| end == path.len() || path[end - 1] == b'/')
        .map(|end| &path[..end])
}
