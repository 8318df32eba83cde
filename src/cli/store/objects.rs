//! `vpec store put`, `get`, `ls` and `rm`.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::{event, warn_about};
use crate::cli::{Exit, Failure, Outcome, Output, progress};
use crate::files::map::PARTIAL_SUFFIX;
use crate::files::outputs::{is_stdout, open_stream};
use crate::store::client::{Client, Moved};
use crate::store::{Blame, Name, StoreError, Writeback};
use crate::text::escape_path;

pub(super) async fn put(client: &Client, file: &Path, name: &Name, output: &Output) -> Outcome {
    let unread = |error| format!("cannot read {}: {error}", escape_path(file));
    let source = Source::open(file).map_err(unread).map_err(Failure::usage)?;
    let bar =
        progress::bar(source.opened.as_ref().map(Metadata::len)).with_message(name.to_string());
    let moved =
        client.put(name, source, |bytes| bar.inc(bytes)).await.map_err(|error| match error {
            StoreError::Source(error) => Failure::failed(unread(error)),
            other => Failure::failed(format_args!("cannot store {name}: {other}")),
        })?;
    drop(bar);
    done(client, "stored", name, &moved, output)
}

pub(super) async fn get(client: &Client, name: &Name, file: &Path, output: &Output) -> Outcome {
    let failed =
        |error| Failure::failed(format_args!("cannot write {}: {error}", escape_path(file)));
    if !is_stdout(file) && file.is_dir() {
        return Err(Failure::usage(format_args!("{} is a folder: name a file", escape_path(file))));
    }
    let (sink, pending) = open_output(file).map_err(failed)?;
    let bar = progress::bar(Some(0)).with_message(name.to_string());
    let show = |bytes, size| {
        bar.set_length(size);
        bar.set_position(bytes);
    };
    let moved =
        client.get(name, Writeback::new(sink, 0), show).await.map_err(|error| match error {
            StoreError::Output(error) => failed(error),
            StoreError::NotFound(_) => error.into(),
            other => Failure::failed(format_args!("cannot read {name}: {other}")),
        })?;
    pending.map(Pending::finish).transpose().map_err(failed)?;
    drop(bar);
    done(client, "read", name, &moved, output)
}

pub(super) async fn list(client: &Client, prefix: &[u8], output: &Output) -> Outcome {
    let (mut objects, blame) = client.list().await?;
    objects.retain(|(name, _)| name.as_bytes().starts_with(prefix));
    let width = objects.iter().map(|(_, object)| object.size.to_string().len()).max().unwrap_or(0);
    for (name, object) in &objects {
        let stored = humantime::format_rfc3339_seconds(object.stored_at()).to_string();
        output.say(format_args!("{:width$}  {stored}  {name}", object.size));
        output.event("object", named(name, json!({ "bytes": object.size, "stored": stored })));
    }
    let bytes: u64 = objects.iter().map(|(_, object)| object.size).sum();
    conclude(client, json!({ "objects": objects.len(), "bytes": bytes }), blame, output)
}

pub(super) async fn remove(client: &Client, name: &Name, output: &Output) -> Outcome {
    let blame = client.remove(name).await?;
    output.say(format_args!("removed {name}"));
    conclude(client, named(name, json!({})), blame, output)
}

fn done(client: &Client, did: &str, name: &Name, moved: &Moved, output: &Output) -> Outcome {
    output.say(format_args!("{did} {name} ({})", ByteSize(moved.bytes).display().si()));
    let fields = named(name, json!({ "bytes": moved.bytes, "wire_bytes": moved.wire_bytes }));
    conclude(client, fields, moved.blame, output)
}

fn conclude(client: &Client, fields: Value, blame: Blame, output: &Output) -> Outcome {
    warn_about(blame, |node| client.reason(node));
    event(output, "done", fields, blame);
    Ok(Exit::Complete)
}

/// Adds a name to an event. One that had to be escaped also comes as its exact bytes.
pub(super) fn named(name: &Name, mut fields: Value) -> Value {
    let shown = name.to_string();
    if shown.as_bytes() != name.as_bytes() {
        fields["name_hex"] = hex::encode(name.as_bytes()).into();
    }
    fields["name"] = shown.into();
    fields
}

/// A file that fails at its end if it changed meanwhile, so that no mixture is stored.
struct Source {
    file: File,
    /// How a regular file was when it was opened.
    opened: Option<Metadata>,
}

impl Source {
    fn open(path: &Path) -> io::Result<Self> {
        let file = match path.as_os_str() == "-" {
            true => io::stdin().as_fd().try_clone_to_owned()?.into(),
            false => File::open(path)?,
        };
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            return Err(io::Error::other(
                "it is a folder; pack it first, as in `tar c DIR | vpec store put - NAME`",
            ));
        }
        Ok(Self { file, opened: Some(metadata).filter(Metadata::is_file) })
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer)?;
        let stamp = |metadata: &Metadata| (metadata.len(), metadata.mtime(), metadata.mtime_nsec());
        match &self.opened {
            Some(opened) if len == 0 && stamp(opened) != stamp(&self.file.metadata()?) => {
                Err(io::Error::other("it changed while it was being read, so nothing was stored"))
            }
            _ => Ok(len),
        }
    }
}

/// A file that takes its real name only when it is whole, and otherwise vanishes.
struct Pending {
    file: NamedTempFile,
    folder: PathBuf,
    target: PathBuf,
}

/// Where the bytes go. Devices and pipes are written directly.
fn open_output(path: &Path) -> io::Result<(File, Option<Pending>)> {
    if let Some(stream) = open_stream(path)? {
        return Ok((stream, None));
    }
    let target = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let folder = target.parent().unwrap_or(&target).to_owned();
    // A missing folder is then reported as such, and not under the temporary name.
    fs::metadata(&folder)?;
    let mode = fs::metadata(path).map_or(0o666, |found| found.mode() & 0o777);
    let mut builder = tempfile::Builder::new();
    builder.prefix(".").suffix(PARTIAL_SUFFIX).permissions(Permissions::from_mode(mode));
    let file = builder.tempfile_in(&folder)?;
    Ok((file.as_file().try_clone()?, Some(Pending { file, folder, target })))
}

impl Pending {
    fn finish(self) -> io::Result<()> {
        self.file.as_file().sync_all()?;
        self.file.persist(&self.target)?;
        File::open(&self.folder)?.sync_all()
    }
}
