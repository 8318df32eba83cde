//! `put` and `get` of a folder. Each file, link and folder in it is an object, and many move at once.

mod batch;
mod get;
mod put;

use std::collections::HashMap;

use super::record::Name;
use super::report::Listed;
pub(crate) use batch::{Progress, Totals};
pub(crate) use get::{get, get_link, restore};
pub(crate) use put::put;

/// `NAME/`, with one slash. It is also the name of the folder's own object.
pub(crate) fn prefix_of(name: &Name) -> Vec<u8> {
    let end = name.as_bytes().iter().rposition(|&byte| byte != b'/').map_or(0, |at| at + 1);
    [&name.as_bytes()[..end], b"/"].concat()
}

/// Leaves out the objects that stand for folders, but for those that hold nothing else. `listed` is sorted.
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
struct Stored<'a>(HashMap<&'a [u8], &'a Listed>);

impl<'a> Stored<'a> {
    fn new(listed: &'a [Listed], prefix: &[u8]) -> Self {
        Self(listed.iter().map(|it| (&it.name.as_bytes()[prefix.len()..], it)).collect())
    }

    /// Whether a file has since taken the place of this folder, or a folder that of this file.
    fn is_displaced(&self, path: &[u8]) -> bool {
        let rival = path.strip_suffix(b"/").map_or_else(|| [path, b"/"].concat(), Vec::from);
        let both = self.0.get(path).zip(self.0.get(&rival[..]));
        both.is_some_and(|(own, rival)| {
            (own.is_folder() || rival.is_folder()) && rival.object.put > own.object.put
        })
    }
}
