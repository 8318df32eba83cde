//! `vpec store put`, `get`, `ls` and `rm`.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use bytesize::ByteSize;
use serde_json::{Value, json};

use super::{event, warn_about};
use crate::cli::output_file::OutputFile;
use crate::cli::{Exit, Failure, Outcome, Output, progress};
use crate::files::outputs::{is_stdout, open_input};
use crate::files::source::Pipe;
use crate::store::client::{Client, Moved};
use crate::store::{Blame, Name, StoreError, Writeback};
use crate::text::escape_path;

pub(super) async fn put(client: &Client, source: Source, name: &Name, output: &Output) -> Outcome {
    let shown = source.shown.clone();
    let bar = progress::bar(source.len()).with_message(name.to_string());
    let moved =
        client.put(name, source, |bytes| bar.inc(bytes)).await.map_err(|error| match error {
            StoreError::Source(error) => {
                Failure::failed(format_args!("cannot read {shown}: {error}"))
            }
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
    let target = OutputFile::open(file).map_err(failed)?;
    let sink = target.file().try_clone().map_err(failed)?;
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
    target.finish().map_err(failed)?;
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

/// What `put` reads. It fails at its end unless it is whole, so that no part or mixture is stored.
pub(super) struct Source {
    input: Input,
    shown: String,
}

enum Input {
    /// A regular file, and how it was when it was opened.
    File(File, Metadata),
    Pipe(Pipe),
}

impl Source {
    pub fn open(path: &Path, command: Option<&OsStr>) -> Result<Self, Failure> {
        let (input, shown) = match command {
            None => (Input::open(path), escape_path(path)),
            Some(script) if path == "-" => {
                (Pipe::from_command(script).map(Input::Pipe), "the source".to_owned())
            }
            Some(_) => return Err(Failure::usage("with --from-command, write - for the file")),
        };
        match input {
            Ok(input) => Ok(Self { input, shown }),
            Err(error) => Err(Failure::usage(format_args!("cannot read {shown}: {error}"))),
        }
    }

    fn len(&self) -> Option<u64> {
        if let Input::File(_, opened) = &self.input { Some(opened.len()) } else { None }
    }
}

impl Input {
    fn open(path: &Path) -> io::Result<Self> {
        let file = open_input(path)?;
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            return Err(io::Error::other(
                "it is a folder; pack it, as in `vpec store put - NAME --from-command 'tar c DIR'`",
            ));
        }
        Ok(if metadata.is_file() { Self::File(file, metadata) } else { Self::Pipe(file.into()) })
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (file, opened) = match &mut self.input {
            Input::File(file, opened) => (file, opened),
            Input::Pipe(pipe) => return pipe.read(buffer),
        };
        let len = file.read(buffer)?;
        let stamp = |metadata: &Metadata| (metadata.len(), metadata.mtime(), metadata.mtime_nsec());
        match len == 0 && stamp(opened) != stamp(&file.metadata()?) {
            true => {
                Err(io::Error::other("it changed while it was being read, so nothing was stored"))
            }
            false => Ok(len),
        }
    }
}
