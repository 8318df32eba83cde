//! Writes the objects below a name into a folder.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, utimensat};
use tokio::sync::mpsc;
use tokio::task::block_in_place;

use super::batch::{Progress, Task, Totals};
use super::{Stored, prefix_of, steps};
use crate::files::access::{mode_for, mode_in_place_of};
use crate::store::attributes::{Attributes, Kind};
use crate::store::report::Found;
use crate::store::{Client, FileWriter, Listed, Moved, Name, StoreError, Wanted, blocking};
use crate::sys::{Staged, folder_of, make_private_folders, set_mode, set_modified, sync_name};
use crate::text::escape_path;

/// `listed` is all that is below `name`. What was done before a failure is still in `totals`.
pub(crate) async fn get(
    client: &Client,
    name: &Name,
    listed: &[Listed],
    top: &Path,
    progress: &impl Progress,
    totals: &mut Totals,
) -> Result<(), StoreError> {
    let (prefix, is_new) = (prefix_of(name), !top.exists());
    make_private_folders(top).map_err(StoreError::Output)?;
    let stored = Stored::new(listed, &prefix);
    let [mut folders, mut files, mut links] = [(); 3].map(|()| Vec::new());
    for entry in listed {
        let path = &entry.name.as_bytes()[prefix.len()..];
        if let Some(displaced) = steps(path).find(|step| stored.is_displaced(step)) {
            if displaced == path {
                tracing::info!(
                    "left out {}, since an entry of another kind was stored in its place",
                    entry.name
                );
            }
            continue;
        }
        let list = match entry.attributes.map(|it| it.kind) {
            // A folder that the user already had keeps its own mode.
            Some(Kind::Folder) if path.is_empty() && !is_new => continue,
            Some(Kind::Folder) => &mut folders,
            Some(Kind::Link) => &mut links,
            _ => &mut files,
        };
        list.push((Path::new(OsStr::from_bytes(path)), entry));
    }
    let shown = |entry: &Listed| PathBuf::from(OsStr::from_bytes(entry.name.as_bytes()));
    let was_link = |folder: &Path| {
        let rival =
            folder.as_os_str().as_bytes().strip_suffix(b"/").and_then(|it| stored.objects.get(it));
        rival.and_then(|it| it.attributes).is_some_and(|it| it.kind == Kind::Link)
    };
    block_in_place(|| {
        folders.retain(|(path, entry)| {
            open_folder(top, path, was_link(path))
                .inspect_err(|it| totals.fail(&shown(entry), it))
                .is_ok()
        });
    });
    progress.expect(files.iter().chain(&links).map(|(_, it)| it.object.size).sum());
    let task = |(path, entry): (&Path, &Listed)| {
        let (client, progress, name) = (client.clone(), progress.clone(), entry.name.clone());
        let (top, path) = (top.to_owned(), path.to_owned());
        let work = async move {
            let moved = get_entry(client, name, top, path).await?;
            progress.advance(moved.bytes);
            Ok(Some(moved))
        };
        Task {
            shown: shown(entry),
            size: entry.object.size,
            is_counted: true,
            work: Box::pin(work),
        }
    };
    // Links come when nothing else is being written, so that nothing can be led through one.
    totals.run(files.into_iter().map(task), false).await?;
    totals.run(links.into_iter().map(task), false).await?;
    for (path, entry) in folders.into_iter().rev() {
        let close = || {
            let (folder, target) = (File::open(top.join(path))?, top.join(path));
            entry.attributes.iter().try_for_each(|it| restore(&folder, &target, it, None))
        };
        block_in_place(close).unwrap_or_else(|error| totals.fail(&shown(entry), &error));
    }
    Ok(())
}

async fn get_entry(
    client: Client,
    name: Name,
    top: PathBuf,
    path: PathBuf,
) -> Result<Moved, StoreError> {
    let found = client.find(&name, None).await?;
    let target = on_disk(move || make_way(&top, &path)).await?;
    if found.attributes.is_some_and(|it| it.kind == Kind::Link) {
        return get_link(&client, &found, target).await;
    }
    let begin = move || Ok((Staged::beside(&target)?, target));
    let (file, target) = on_disk(begin).await?;
    let sink = FileWriter::new(file.file().try_clone().map_err(StoreError::Output)?, 0);
    let moved = client.get(&name, found, &Wanted::default(), sink, |_, _| ()).await?;
    let finish = move || {
        match moved.attributes.filter(|it| it.kind == Kind::File) {
            Some(attributes) => restore(file.file(), &target, &attributes, None)?,
            None => file.set_mode(mode_in_place_of(&target).unwrap_or(0o600))?,
        }
        file.sync()?;
        file.commit(&target)
    };
    on_disk(finish).await.map(|()| moved)
}

/// Replaces whatever but a folder is at `target` by the link that was `found`.
pub(crate) async fn get_link(
    client: &Client,
    found: &Found,
    target: PathBuf,
) -> Result<Moved, StoreError> {
    // A link's target is far shorter than a stripe.
    let (sender, mut stripes) = mpsc::channel(1);
    let (moved, outcome) =
        client.read(found, &(0..libc::PATH_MAX as u64), &sender, &|_, _| ()).await;
    let (text, modified) =
        (outcome.map(|()| stripes.try_recv().unwrap_or_default())?, found.attributes.map(time));
    let make = move || {
        let link = |path: &Path| symlink(OsStr::from_bytes(&text), path);
        let link =
            tempfile::Builder::new().prefix(Staged::PREFIX).make_in(folder_of(&target), link)?;
        if let Some(time) = modified {
            // Many disks keep no time for a link.
            let times = Timestamps { last_access: time, last_modification: time };
            let _ = utimensat(CWD, link.path(), &times, AtFlags::SYMLINK_NOFOLLOW);
        }
        link.persist(&target)?;
        sync_name(&target)
    };
    on_disk(make).await.map(|()| moved)
}

/// Gives an open file or folder its stored time and mode, but no bit beyond `allowed`. `shown` is for warnings.
pub(crate) fn restore(
    entry: &File,
    shown: &Path,
    stored: &Attributes,
    allowed: Option<u32>,
) -> io::Result<()> {
    set_mode(
        entry,
        shown,
        mode_for(entry, stored.mode, stored.group)? & allowed.unwrap_or(u32::MAX),
    )?;
    set_modified(entry, shown, time(*stored))
}

fn time(Attributes { modified: (tv_sec, nanoseconds), .. }: Attributes) -> Timespec {
    Timespec { tv_sec, tv_nsec: nanoseconds.into() }
}

async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, StoreError> {
    blocking(work).await.map_err(StoreError::Output)
}

/// Makes a folder, or lets its owner write in one that an earlier `get` has closed. If the folder `was_link`, an
/// earlier `get` may have left the link in its place.
fn open_folder(top: &Path, path: &Path, was_link: bool) -> io::Result<()> {
    if was_link
        && let link = make_way(top, &path.with_file_name(path.file_name().unwrap_or_default()))?
        && link.is_symlink()
    {
        fs::remove_file(link)?;
    }
    let folder = make_way(top, &path.join("any"))?.with_file_name("");
    match folder.metadata()?.mode() {
        mode if mode & 0o700 == 0o700 => Ok(()),
        mode => fs::set_permissions(folder, Permissions::from_mode(mode | 0o700)),
    }
}

/// Makes the folders above `path`. A name can be any bytes, and must not lead out of `top`, by itself or
/// through a link there.
fn make_way(top: &Path, path: &Path) -> io::Result<PathBuf> {
    let mut parts = path.as_os_str().as_bytes().split(|&byte| byte == b'/');
    if parts.any(|part| matches!(part, b"" | b"." | b"..")) {
        return Err(io::Error::other("that is no path within a folder; get it by itself"));
    }
    let mut above = path.ancestors().skip(1).filter(|it| !it.as_os_str().is_empty());
    if let Some(link) = above.find(|it| top.join(it).is_symlink()) {
        return Err(io::Error::other(format!("{} is a link", escape_path(top.join(link)))));
    }
    let target = top.join(path);
    make_private_folders(folder_of(&target)).map(|()| target)
}
