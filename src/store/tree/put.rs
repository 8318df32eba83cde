//! Stores those entries of a folder that differ from their objects.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_fs_ext::{FollowSymlinks, OpenOptionsFollowExt, OpenOptionsMaybeDirExt};
use cap_std::fs::{Dir, DirEntry, Metadata, MetadataExt, OpenOptions, OpenOptionsExt};
use tokio::task::block_in_place;

use super::batch::{Progress, Task, Totals};
use super::{Stored, prefix_of};
use crate::files::access::plain_mode_of;
use crate::store::attributes::{Attributes, Kind};
use crate::store::{Client, Keys, Moved, Name, Source, Store, StoreError, blocking};
use crate::text::{escape_path, read_at_most};

/// What the walk has found.
struct Entry {
    /// The path from the top folder. The path of a folder below the top ends in a slash.
    path: PathBuf,
    size: u64,
    /// The mode does not yet allow for an access list.
    attributes: Attributes,
}

/// The object that an entry has already.
#[derive(Clone, Copy)]
struct Earlier {
    size: u64,
    attributes: Option<Attributes>,
}

/// `shown` is what the user calls `top`. What was done before a failure is still in `totals`.
pub(crate) async fn put(
    client: &Client,
    top: Dir,
    shown: &Path,
    name: &Name,
    progress: &impl Progress,
    totals: &mut Totals,
) -> Result<(), StoreError> {
    let (top, prefix) = (Arc::new(top), prefix_of(name));
    let entries = block_in_place(|| {
        walk(&top, client.context().store, |path, why| totals.fail(&shown.join(path), why))
    });
    let (listed, blame) = client.list(&prefix, false).await?;
    totals.moved.blame |= blame;
    let (stored, mut work) = (Stored::new(&listed, &prefix), Vec::new());
    for entry in entries {
        let path = entry.path.as_os_str().as_bytes();
        let earlier = stored.objects.get(path).filter(|_| !stored.is_displaced(path));
        match earlier.map(|it| Earlier { size: it.object.size, attributes: it.attributes }) {
            Some(Earlier { size, attributes: Some(stored) })
                if size == entry.size && entry.attributes.is_untouched_since(&stored) =>
            {
                totals.unchanged += u64::from(stored.kind != Kind::Folder);
            }
            earlier => work.push((entry, earlier)),
        }
    }
    progress.expect(work.iter().map(|(entry, _)| entry.size).sum());
    let task = |(entry, earlier): (Entry, Option<Earlier>)| {
        let (client, top, progress) = (client.clone(), top.clone(), progress.clone());
        let name = Name::new([&prefix, entry.path.as_os_str().as_bytes()].concat());
        let (shown, size, is_counted) =
            (shown.join(&entry.path), entry.size, entry.attributes.kind != Kind::Folder);
        let work = async move {
            let name = name.map_err(|error| StoreError::Source(io::Error::other(error)))?;
            put_entry(client, top, name, entry, earlier, progress).await
        };
        Task { shown, size, is_counted, work: Box::pin(work) }
    };
    totals.run(work.into_iter().map(task), matches!(client, Client::Nodes(_))).await
}

async fn put_entry(
    client: Client,
    top: Arc<Dir>,
    name: Name,
    entry: Entry,
    earlier: Option<Earlier>,
    progress: impl Progress,
) -> Result<Option<Moved>, StoreError> {
    let (keys, size) = (client.context().keys.clone(), entry.size);
    let look = move || match earlier {
        Some(earlier) if entry.is_same_as(earlier, &top, &keys)? => Ok(None),
        _ => entry.open(&top).map(Some),
    };
    match blocking(look).await.map_err(StoreError::Source)? {
        Some((source, attributes)) => client
            .put(&name, source, Some(attributes), |bytes| progress.advance(bytes))
            .await
            .map(Some),
        None => {
            progress.advance(size);
            Ok(None)
        }
    }
}

impl Entry {
    /// Opens the entry. A link, a pipe or a device that has taken a file's place since the walk is not read.
    fn open(&self, top: &Dir) -> io::Result<(Box<dyn Read + Send>, Attributes)> {
        match self.attributes.kind {
            Kind::Link => {
                let target = top.read_link_contents(&self.path)?.into_os_string().into_vec();
                Ok((Box::new(Cursor::new(target)), self.attributes))
            }
            Kind::Folder => {
                let mode = plain_mode_of(&open(top, &self.path)?)? | self.attributes.mode & !0o777;
                Ok((Box::new(io::empty()), Attributes { mode, ..self.attributes }))
            }
            Kind::File => {
                let source = Source::of(open(top, &self.path)?)?;
                let attributes =
                    source.attributes()?.ok_or(io::Error::other("it is not a regular file"))?;
                Ok((Box::new(source), attributes))
            }
        }
    }

    /// A new change time alone, as after a restore or a new hard link, costs a read and no upload.
    fn is_same_as(&self, earlier: Earlier, top: &Dir, keys: &Keys) -> io::Result<bool> {
        if self.attributes.kind == Kind::Folder && earlier.size > 0 {
            return Err(io::Error::other(
                "a file is stored under its name with the slash; remove that with `vpec store rm`",
            ));
        }
        let Some(stored) = earlier.attributes.filter(|_| earlier.size == self.size) else {
            return Ok(false);
        };
        let ((source, attributes), mut digester) = (self.open(top)?, keys.digester());
        Ok(attributes.looks_like(&stored)
            && digester.0.update_reader(source).is_ok()
            && digester.digest() == stored.digest)
    }
}

fn open(top: &Dir, path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).maybe_dir(true).follow(FollowSymlinks::No).custom_flags(libc::O_NONBLOCK);
    Ok(top.open_with(Path::new(".").join(path), &options)?.into_std())
}

/// Whether `file` shows its folder to be one of the store's places, which would grow with every `put`.
fn is_mark_of(store: &Store, file: &DirEntry) -> bool {
    let name = file.file_name();
    (name == "label" || name == "format")
        && file.metadata().is_ok_and(|it| it.is_file())
        && file
            .open()
            .and_then(|it| read_at_most(it, 64 << 10))
            .is_ok_and(|it| store.is_named_in(&it))
}

/// No link is followed. Folders come last, so that none is listed as empty for want of its files.
fn walk(top: &Dir, store: &Store, mut skip: impl FnMut(&Path, &dyn Display)) -> Vec<Entry> {
    let entry = |path, kind, found: &Metadata| {
        let size = if kind == Kind::Folder { 0 } else { found.len() };
        Entry { path, size, attributes: Attributes::of(kind, found, found.mode()) }
    };
    let own = top.dir_metadata().inspect_err(|error| skip("".as_ref(), error));
    let (mut entries, mut folders) =
        (Vec::new(), Vec::from_iter(own.map(|it| entry(PathBuf::new(), Kind::Folder, &it))));
    while let Some(folder) = folders.pop() {
        let names = top
            .read_dir(Path::new(".").join(&folder.path))
            .and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let Ok(names) = names.inspect_err(|error| skip(&folder.path, error)) else { continue };
        if names.iter().any(|it| is_mark_of(store, it)) {
            tracing::info!(
                "left out {}, where the store itself is kept",
                escape_path(Path::new(".").join(&folder.path))
            );
            continue;
        }
        for name in names {
            let path = folder.path.join(name.file_name());
            match name.metadata() {
                Ok(found) if found.is_dir() => {
                    folders.push(entry(path.join(""), Kind::Folder, &found))
                }
                Ok(found) if found.is_file() => entries.push(entry(path, Kind::File, &found)),
                Ok(found) if found.is_symlink() => entries.push(entry(path, Kind::Link, &found)),
                Ok(_) => skip(
                    &path,
                    &"it is a socket, a pipe or a device; to keep those, store a tar file",
                ),
                Err(error) => skip(&path, &error),
            }
        }
        entries.push(folder);
    }
    entries.sort_by_cached_key(|it| (it.attributes.kind == Kind::Folder, it.path.clone()));
    entries
}
