//! `vpec store put`, `get`, `ls` and `rm`.

use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytesize::ByteSize;
use serde_json::{Value, json};

use super::{conclude, folders};
use crate::cli::output_file::OutputFile;
use crate::cli::{Failure, Outcome, Output, progress};
use crate::files::access::mode_in_place_of;
use crate::files::outputs::is_stdout;
use crate::files::source::EMPTY_STREAM;
use crate::store::{
    Client, FileWriter, Kind, Listed, Moved, Name, Source, StoreError, Wanted, tree,
};
use crate::text::escape_path;

pub(super) async fn put(
    client: &Client,
    source: Source,
    shown: &str,
    name: &Name,
    output: &Output,
) -> Outcome {
    if is_folder(client, name).await? {
        return Err(Failure::usage(format_args!(
            "{name} is a folder; give the file's whole name, as in {name}FILE"
        )));
    }
    let bar = progress::bar(source.len()).with_message(name.to_string());
    let unreadable = |error| Failure::failed(format_args!("cannot read {shown}: {error}"));
    let attributes = source.attributes().map_err(unreadable)?;
    let (is_bare_pipe, mut source) = (source.is_bare_pipe(), BufReader::new(source));
    let peek = move || (source.fill_buf().map(<[u8]>::is_empty), source);
    let (is_empty, source) = tokio::task::spawn_blocking(peek).await.map_err(Failure::failed)?;
    if is_empty.map_err(unreadable)? && is_bare_pipe && client.size_of(name).await? > Some(0) {
        return Err(Failure::failed(format_args!("cannot store {name}: {EMPTY_STREAM}")));
    }
    let moved =
        client.put(name, source, attributes, |bytes| bar.inc(bytes)).await.map_err(|error| {
            match error {
                StoreError::Source(error) => unreadable(error),
                other => Failure::failed(format_args!("cannot store {name}: {other}")),
            }
        })?;
    drop(bar);
    done(client, "stored", name, &moved, output)
}

pub(super) async fn get(
    client: &Client,
    name: &Name,
    wanted: &Wanted,
    file: &Path,
    output: &Output,
) -> Outcome {
    let failed =
        |error| Failure::failed(format_args!("cannot write {}: {error}", escape_path(file)));
    let explain = |error| match error {
        StoreError::Output(error) => failed(error),
        StoreError::NotFound(_) | StoreError::NoVersion(..) => error.into(),
        other => Failure::failed(format_args!("cannot read {name}: {other}")),
    };
    let is_whole = wanted.bytes == Wanted::default().bytes;
    let may_be_folder = is_whole && wanted.version.is_none() && !is_stdout(file);
    let must_be_folder =
        !is_stdout(file) && (file.is_dir() || file.as_os_str().as_bytes().ends_with(b"/"));
    let found = client.find(name, wanted.version).await;
    let kind = found.as_ref().ok().and_then(|it| it.attributes).map(|it| it.kind);
    let is_link = kind == Some(Kind::Link) && is_whole && !is_stdout(file);
    if may_be_folder
        && (must_be_folder
            || kind == Some(Kind::Folder)
            || matches!(found, Err(StoreError::NotFound(_))))
        && let Some(outcome) = folders::get(client, name, file, output).await.map_err(explain)?
    {
        return outcome;
    }
    let found = found.map_err(explain)?;
    if must_be_folder {
        return Err(Failure::usage(format_args!("{} is a folder: name a file", escape_path(file))));
    }
    let (target, allowed) = (
        OutputFile::private(file).map_err(failed)?,
        file.canonicalize().ok().and_then(|it| mode_in_place_of(&it)),
    );
    if is_link && matches!(target, OutputFile::Staged { .. }) {
        let moved = tree::get_link(client, &found, file.to_owned()).await.map_err(explain)?;
        return done(client, "read", name, &moved, output);
    }
    let sink = FileWriter::new(target.file().try_clone().map_err(failed)?, 0);
    let bar = progress::bar(Some(0)).with_message(name.to_string());
    let show = |bytes, size| {
        bar.set_length(size);
        bar.set_position(bytes);
    };
    let moved = client.get(name, found, wanted, sink, show).await.map_err(explain)?;
    if let (OutputFile::Staged { staged, .. }, Some(stored)) = (&target, moved.attributes)
        && is_whole
        && stored.kind == Kind::File
    {
        // A private file stays private.
        tree::restore(staged.file(), file, &stored, allowed.map(|it| it | 0o700))
            .map_err(failed)?;
    }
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
    let listed = tree::hide_full_folders(listed);
    let width = listed.iter().map(|it| it.object.size.to_string().len()).max().unwrap_or(0);
    for Listed { name, object, stored_at, is_current, .. } in &listed {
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
    let holds_more = async || {
        let (prefix, one_by_one) =
            (tree::prefix_of(name), "remove what it holds first, one name at a time");
        match client.list(&prefix, false).await?.0.iter().any(|it| it.name.as_bytes() != prefix) {
            true => Err(Failure::failed(format_args!("{name} is a folder; {one_by_one}"))),
            false => Ok(()),
        }
    };
    if is_folder(client, name).await? {
        holds_more().await?;
    }
    let removed = client.remove(name).await;
    if let Err(StoreError::NotFound(_)) = removed {
        holds_more().await?;
    }
    let blame = removed?;
    output.say(format_args!("removed {name}"));
    conclude(client, named(name, json!({})), blame, output)
}

/// Whether `name` is that of a folder's own object.
async fn is_folder(client: &Client, name: &Name) -> Result<bool, StoreError> {
    if !name.as_bytes().ends_with(b"/") {
        return Ok(false);
    }
    match client.find(name, None).await {
        Err(StoreError::NotFound(_)) => Ok(false),
        found => Ok(found?.attributes.is_some_and(|it| it.kind == Kind::Folder)),
    }
}

fn done(client: &Client, did: &str, name: &Name, moved: &Moved, output: &Output) -> Outcome {
    output.say(format_args!("{did} {name} ({})", ByteSize(moved.bytes).display().si()));
    let fields = named(name, json!({ "bytes": moved.bytes, "wire_bytes": moved.wire_bytes }));
    conclude(client, fields, moved.blame, output)
}

/// Adds a name to an event. A name that had to be escaped is also given in hex, as `name_hex`.
pub(super) fn named(name: &Name, mut fields: Value) -> Value {
    let shown = name.to_string();
    if shown.as_bytes() != name.as_bytes() {
        fields["name_hex"] = hex::encode(name.as_bytes()).into();
    }
    fields["name"] = shown.into();
    fields
}
