//! `put` and `get` of a folder: each file is an object, and many move at once.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use cap_std::ambient_authority;
use cap_std::fs::Dir;
use indicatif::ProgressBar;
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::task::{JoinSet, block_in_place, spawn_blocking};

use super::conclude;
use super::objects::named;
use super::source::Source;
use crate::cli::output_file::{PRIVATE, mode_in_place_of};
use crate::cli::{Failure, Outcome, Output, progress};
use crate::store::{Client, Moved, Name, Pace, StoreError, Wanted, Writeback};
use crate::sys::{Staged, folder_of, make_private_folders};
use crate::text::{count, escape_path};

/// A file takes one place, and one more for each MiB, up to half of them.
const PLACES: u32 = 48;
/// Nodes store files below this size in batches. So several share a place, for as long as each is
/// stored well within the time that a node is waited for.
const TINY: u64 = 16 << 10;
const QUICK: Duration = Duration::from_secs(1);
const TINY_IN_A_PLACE: u32 = 4;

/// One file's way into the store, or out of it.
type Task = std::pin::Pin<Box<dyn Future<Output = Result<Moved, StoreError>> + Send>>;

#[derive(Default)]
struct Totals {
    moved: Moved,
    objects: u64,
    failed: u64,
}

/// `NAME/`, with one slash.
fn prefix_of(name: &Name) -> Vec<u8> {
    let end = name.as_bytes().iter().rposition(|&byte| byte != b'/').map_or(0, |at| at + 1);
    [&name.as_bytes()[..end], b"/"].concat()
}

/// Whether any names start with `name` and a slash.
pub(super) async fn has_files(client: &Client, name: &Name) -> Result<bool, StoreError> {
    Ok(!client.list(&prefix_of(name), false).await?.0.is_empty())
}

pub(super) async fn put(client: &Client, folder: &Path, name: &Name, output: &Output) -> Outcome {
    let top = Dir::open_ambient_dir(folder, ambient_authority());
    let unreadable = |error| format!("cannot read {}: {error}", escape_path(folder));
    let (top, mut totals) =
        (Arc::new(top.map_err(|it| Failure::usage(unreadable(it)))?), Totals::default());
    let files = block_in_place(|| walk(&top, |path, why| totals.fail(&folder.join(path), why)));
    let bar = progress::bar(Some(files.iter().map(|(_, size)| size).sum()))
        .with_message(name.to_string());
    let task = |(path, size): (PathBuf, u64)| -> (PathBuf, u64, Task) {
        let (client, top, bar, shown) =
            (client.clone(), top.clone(), bar.clone(), folder.join(&path));
        let name = Name::new([&prefix_of(name), path.as_os_str().as_bytes()].concat());
        let put = async move {
            let name = name.map_err(|error| StoreError::Source(std::io::Error::other(error)))?;
            let source = Source::in_folder(&top, &path).map_err(StoreError::Source)?;
            client.put(&name, source, |bytes| bar.inc(bytes)).await
        };
        (shown, size, Box::pin(put))
    };
    let tiny = if matches!(client, Client::Nodes(_)) { TINY } else { 0 };
    let ended = totals.run(files.into_iter().map(task), tiny).await;
    totals.tell(client, ("stored", name), ended, bar, output)
}

/// The regular files below `top`, with their sizes. No link is followed.
fn walk(top: &Dir, mut skip: impl FnMut(&Path, &dyn std::fmt::Display)) -> Vec<(PathBuf, u64)> {
    let (mut files, mut folders) = (Vec::new(), vec![PathBuf::new()]);
    while let Some(folder) = folders.pop() {
        let entries = top.read_dir(Path::new(".").join(&folder));
        let entries = entries.and_then(Iterator::collect::<Result<Vec<_>, _>>);
        for entry in entries.inspect_err(|error| skip(&folder, error)).unwrap_or_default() {
            let path = folder.join(entry.file_name());
            match entry.metadata() {
                Ok(found) if found.is_dir() => folders.push(path),
                Ok(found) if found.is_file() => files.push((path, found.len())),
                Ok(_) => skip(&path, &"it is not a regular file; to keep those, store a tar file"),
                Err(error) => skip(&path, &error),
            }
        }
    }
    files.sort();
    files
}

pub(super) async fn get(client: &Client, name: &Name, folder: &Path, output: &Output) -> Outcome {
    let (prefix, mut totals) = (prefix_of(name), Totals::default());
    let listed = client.list(&prefix, false).await?.0;
    let unwritable = |error| format!("cannot make the folder {}: {error}", escape_path(folder));
    make_private_folders(folder).map_err(|error| Failure::failed(unwritable(error)))?;
    let bar = progress::bar(Some(listed.iter().map(|it| it.object.size).sum()))
        .with_message(name.to_string());
    let task = |it: crate::store::Listed| -> (PathBuf, u64, Task) {
        let path = PathBuf::from(OsStr::from_bytes(&it.name.as_bytes()[prefix.len()..]));
        let (client, bar, folder) = (client.clone(), bar.clone(), folder.to_owned());
        let shown = PathBuf::from(OsStr::from_bytes(it.name.as_bytes()));
        let get = async move {
            let (file, target) = on_disk(move || begin_file(&folder, &path)).await?;
            let sink = Writeback::new(file.file().try_clone().map_err(StoreError::Output)?, 0);
            let moved = client.get(&it.name, &Wanted::default(), sink, |_, _| ()).await?;
            on_disk(move || file.sync().and_then(|()| file.commit(&target))).await?;
            bar.inc(moved.bytes);
            Ok(moved)
        };
        (shown, it.object.size, Box::pin(get))
    };
    let ended = totals.run(listed.into_iter().map(task), 0).await;
    totals.tell(client, ("read", name), ended, bar, output)
}

async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
) -> Result<T, StoreError> {
    spawn_blocking(work).await.unwrap_or_else(|it| Err(it.into())).map_err(StoreError::Output)
}

/// A name can be any bytes, and must not lead out of `folder`, by itself or through a link there.
fn begin_file(folder: &Path, path: &Path) -> std::io::Result<(Staged, PathBuf)> {
    let mut parts = path.as_os_str().as_bytes().split(|&byte| byte == b'/');
    if parts.any(|part| matches!(part, b"" | b"." | b"..")) {
        return Err(std::io::Error::other("that is no path within a folder; get it by itself"));
    }
    let mut above = path.ancestors().skip(1).filter(|it| !it.as_os_str().is_empty());
    if let Some(link) = above.find(|it| folder.join(it).is_symlink()) {
        return Err(std::io::Error::other(format!("{} is a link", escape_path(folder.join(link)))));
    }
    let target = folder.join(path);
    make_private_folders(folder_of(&target))?;
    Ok((Staged::with_mode(&target, mode_in_place_of(&target).unwrap_or(PRIVATE))?, target))
}

impl Totals {
    fn fail(&mut self, path: &Path, why: &dyn std::fmt::Display) {
        tracing::warn!("skipped {}: {why}", escape_path(path));
        self.failed += 1;
    }

    /// One file's failure does not stop the rest, unless it is the store that has failed.
    async fn run(
        &mut self,
        tasks: impl Iterator<Item = (PathBuf, u64, Task)>,
        tiny: u64,
    ) -> Result<(), StoreError> {
        let places = Arc::new(Semaphore::new((PLACES * TINY_IN_A_PLACE) as usize));
        let (mut running, was_quick) = (JoinSet::new(), Arc::new(AtomicBool::new(false)));
        let pace = Pace::new();
        for (path, size, task) in tasks {
            let whole = (1 + (size >> 20)).min(u64::from(PLACES / 2)) as u32;
            let needed = if size < tiny && was_quick.load(Ordering::Relaxed) {
                1
            } else {
                whole * TINY_IN_A_PLACE
            };
            let taken = places.clone().acquire_many_owned(needed).await;
            let turn = pace.turn(size).await;
            let (was_quick, began) = (was_quick.clone(), Instant::now());
            running.spawn(async move {
                let outcome = task.await;
                was_quick.store(began.elapsed() < QUICK, Ordering::Relaxed);
                if outcome.is_ok() {
                    turn.finish(Duration::ZERO);
                }
                drop(taken);
                (path, outcome)
            });
            while let Some(ended) = running.try_join_next() {
                self.add(ended)?;
            }
        }
        while let Some(ended) = running.join_next().await {
            self.add(ended)?;
        }
        Ok(())
    }

    fn add(
        &mut self,
        ended: Result<(PathBuf, Result<Moved, StoreError>), tokio::task::JoinError>,
    ) -> Result<(), StoreError> {
        match ended.map_err(|error| StoreError::Source(error.into()))? {
            (_, Ok(moved)) => {
                self.objects += 1;
                self.moved.bytes += moved.bytes;
                self.moved.wire_bytes += moved.wire_bytes;
                self.moved.blame |= moved.blame;
            }
            (path, Err(error)) if error.concerns_one_object() => self.fail(&path, &error),
            (_, Err(error)) => return Err(error),
        }
        Ok(())
    }

    fn tell(
        self,
        client: &Client,
        (did, name): (&str, &Name),
        ended: Result<(), StoreError>,
        bar: ProgressBar,
        output: &Output,
    ) -> Outcome {
        bar.finish_and_clear();
        let (Self { moved, objects, failed }, files) = (&self, count(self.objects, "file"));
        ended.map_err(|error| {
            Failure::failed(format_args!("{did} {files} of {name}, and then: {error}"))
        })?;
        output.say(format_args!(
            "{did} {files} of {name} ({})",
            ByteSize(moved.bytes).display().si()
        ));
        let fields = json!({
            "objects": objects, "failed": failed, "bytes": moved.bytes, "wire_bytes": moved.wire_bytes,
        });
        let exit = conclude(client, named(name, fields), moved.blame, output)?;
        match failed {
            0 => Ok(exit),
            _ => Err(Failure::failed(format_args!("skipped {}", count(*failed, "file")))),
        }
    }
}
