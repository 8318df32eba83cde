//! What a folder needs beyond what the library does for it.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use tokio::sync::mpsc;

use super::layout::FOLDERS;

/// Shares leave this much of a disk free, so that there is room to remove them. Short ones may take
/// some of that, since restic writes locks and indexes before it removes anything.
const RESERVE: u64 = 4 << 20;
const LAST_RESERVE: u64 = 1 << 20;
const SHORT_SHARE: u64 = 256 << 10;

pub(super) fn lacks_room_for_share(root: &Path, len: u64) -> bool {
    let needed = len + if len > SHORT_SHARE { RESERVE } else { LAST_RESERVE };
    // Some file systems report no sizes at all.
    rustix::fs::statvfs(root).is_ok_and(|space| {
        space.f_blocks > 0 && space.f_bavail.saturating_mul(space.f_frsize) < needed
    })
}

/// The files below `folder`, each with its key and size. The library's own listing ends at the first
/// name that is no key, and other programs leave such files about.
pub(super) fn list(root: &Path, folder: &str) -> mpsc::Receiver<io::Result<(String, u64)>> {
    let ((sender, files), root) = (mpsc::channel(256), root.to_owned());
    let top = root.join(folder);
    tokio::task::spawn_blocking(move || {
        let walked = walk(top, |path, found| {
            let key = path.strip_prefix(&root).unwrap_or(path).to_string_lossy().into_owned();
            sender.blocking_send(Ok((key, found.len()))).map_err(io::Error::other)
        });
        walked.or_else(|error| sender.blocking_send(Err(error)))
    });
    files
}

/// A write that is killed leaves `KEY#N`.
pub(super) fn drop_unfinished_files(root: &Path, before: SystemTime) {
    for top in FOLDERS {
        let _ = walk(root.join(top), |path, found| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let is_draft = name.rsplit_once('#').is_some_and(|it| it.1.parse::<u32>().is_ok());
            if is_draft && found.modified()? < before {
                let _ = std::fs::remove_file(path);
            }
            Ok(())
        });
    }
}

fn walk(
    top: PathBuf,
    mut visit: impl FnMut(&Path, std::fs::Metadata) -> io::Result<()>,
) -> io::Result<()> {
    let mut folders = vec![top];
    while let Some(folder) = folders.pop() {
        let Some(entries) = unless_gone(std::fs::read_dir(folder))? else { continue };
        for entry in entries {
            let Some(entry) = unless_gone(entry)? else { break };
            match unless_gone(entry.metadata())? {
                Some(found) if found.is_dir() => folders.push(entry.path()),
                Some(found) => visit(&entry.path(), found)?,
                None => {}
            }
        }
    }
    Ok(())
}

/// A prune may be deleting meanwhile.
fn unless_gone<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
