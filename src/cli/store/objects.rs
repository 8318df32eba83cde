//! `vpec store put`, `get`, `ls` and `rm`.

use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytesize::ByteSize;
use serde_json::{Value, json};

use super::source::Source;
use super::{conclude, folders};
use crate::cli::output_file::OutputFile;
use crate::cli::{Failure, Outcome, Output, progress};
use crate::files::outputs::is_stdout;
use crate::files::source::EMPTY_STREAM;
use crate::store::{Client, Listed, Moved, Name, StoreError, Wanted, Writeback};
use crate::text::escape_path;

pub(super) async fn put(client: &Client, source: Source, name: &Name, output: &Output) -> Outcome {
    let shown = source.shown.clone();
    let bar = progress::bar(source.len()).with_message(name.to_string());
    let unreadable = |error| Failure::failed(format_args!("cannot read {shown}: {error}"));
    let (is_bare_pipe, mut source) = (source.is_bare_pipe(), BufReader::new(source));
    let peek = move || (source.fill_buf().map(<[u8]>::is_empty), source);
    let (is_empty, source) = tokio::task::spawn_blocking(peek).await.map_err(Failure::failed)?;
    if is_empty.map_err(unreadable)? && is_bare_pipe && client.size_of(name).await? > Some(0) {
        return Err(Failure::failed(format_args!("cannot store {name}: {EMPTY_STREAM}")));
    }
    let moved =
        client.put(name, source, |bytes| bar.inc(bytes)).await.map_err(|error| match error {
            StoreError::Source(error) => unreadable(error),
            other => Failure::failed(format_args!("cannot store {name}: {other}")),
        })?;
    drop(bar);
    done(client, "stored", name, &moved, output)
}

pub(super) async fn get(
    client: &Client,
    (name, wanted): (&Name, &Wanted),
    file: &Path,
    output: &Output,
) -> Outcome {
    let failed =
        |error| Failure::failed(format_args!("cannot write {}: {error}", escape_path(file)));
    let may_be_folder = *wanted == Wanted::default() && !is_stdout(file);
    if !is_stdout(file) && (file.is_dir() || file.as_os_str().as_bytes().ends_with(b"/")) {
        if may_be_folder && folders::has_files(client, name).await? {
            return folders::get(client, name, file, output).await;
        }
        return Err(match client.has(name).await? {
            true => Failure::usage(format_args!("{} is a folder: name a file", escape_path(file))),
            false => StoreError::NotFound(name.clone()).into(),
        });
    }
    let target = OutputFile::private(file).map_err(failed)?;
    let sink = target.file().try_clone().map_err(failed)?;
    let bar = progress::bar(Some(0)).with_message(name.to_string());
    let show = |bytes, size| {
        bar.set_length(size);
        bar.set_position(bytes);
    };
    let moved = match client.get(name, wanted, Writeback::new(sink, 0), show).await {
        Ok(moved) => moved,
        Err(StoreError::NotFound(_))
            if may_be_folder && folders::has_files(client, name).await? =>
        {
            drop((target, bar));
            return folders::get(client, name, file, output).await;
        }
        Err(StoreError::Output(error)) => return Err(failed(error)),
        Err(absent @ (StoreError::NotFound(_) | StoreError::NoVersion(..))) => {
            return Err(absent.into());
        }
        Err(other) => return Err(Failure::failed(format_args!("cannot read {name}: {other}"))),
    };
    target.finish().map_err(failed)?;
    drop(bar);
    done(client, "read", name, &moved, output)
}

pub(super) async fn list(
    client: &Client,
    prefix: &[u8],
    versions: bool,
    output: &Output,
) -> Outcome {
    let (listed, blame) = client.list(prefix, versions).await?;
    let width = listed.iter().map(|it| it.object.size.to_string().len()).max().unwrap_or(0);
    for Listed { name, object, stored_at, is_current } in &listed {
        let stored = humantime::format_rfc3339_seconds(*stored_at).to_string();
        let (size, version, age) =
            (object.size, object.version(), if *is_current { "current" } else { "earlier" });
        let which = if versions { format!("{version}  {age}  ") } else { String::new() };
        output.say(format_args!("{size:width$}  {stored}  {which}{name}"));
        let fields =
            json!({ "bytes": size, "stored": stored, "version": version, "current": is_current });
        output.event("object", named(name, fields));
    }
    let bytes: u64 = listed.iter().map(|it| it.object.size).sum();
    conclude(client, json!({ "objects": listed.len(), "bytes": bytes }), blame, output)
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

/// Adds a name to an event. One that had to be escaped also comes as its exact bytes.
pub(super) fn named(name: &Name, mut fields: Value) -> Value {
    let shown = name.to_string();
    if shown.as_bytes() != name.as_bytes() {
        fields["name_hex"] = hex::encode(name.as_bytes()).into();
    }
    fields["name"] = shown.into();
    fields
}
