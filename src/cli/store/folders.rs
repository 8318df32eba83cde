//! `vpec store put` and `get` of a folder.

use std::path::Path;

use bytesize::ByteSize;
use cap_std::ambient_authority;
use cap_std::fs::Dir;
use indicatif::ProgressBar;
use serde_json::json;

use super::conclude;
use super::objects::named;
use crate::cli::{Failure, Outcome, Output, progress};
use crate::store::tree::{self, Progress, Totals};
use crate::store::{Client, Name, StoreError};
use crate::text::{count, escape_path};

impl Progress for ProgressBar {
    fn expect(&self, bytes: u64) {
        self.set_length(bytes);
    }

    fn advance(&self, bytes: u64) {
        self.inc(bytes);
    }
}

pub(super) async fn put(client: &Client, folder: &Path, name: &Name, output: &Output) -> Outcome {
    let unreadable =
        |error| Failure::usage(format_args!("cannot read {}: {error}", escape_path(folder)));
    let top = Dir::open_ambient_dir(folder, ambient_authority()).map_err(unreadable)?;
    let put = async |bar: &ProgressBar, totals: &mut Totals| {
        tree::put(client, top, folder, name, bar, totals).await
    };
    tell(client, "stored", name, put, output).await
}

/// Reads every object below `name` into `folder`. Returns `None` if nothing is stored below `name`.
pub(super) async fn get(
    client: &Client,
    name: &Name,
    folder: &Path,
    output: &Output,
) -> Result<Option<Outcome>, StoreError> {
    let (listed, _) = client.list(&tree::prefix_of(name), false).await?;
    let get = async |bar: &ProgressBar, totals: &mut Totals| {
        tree::get(client, name, &listed, folder, bar, totals).await
    };
    Ok(if listed.is_empty() { None } else { Some(tell(client, "read", name, get, output).await) })
}

async fn tell(
    client: &Client,
    did: &str,
    name: &Name,
    work: impl AsyncFnOnce(&ProgressBar, &mut Totals) -> Result<(), StoreError>,
    output: &Output,
) -> Outcome {
    let (bar, mut totals) =
        (progress::bar(Some(0)).with_message(name.to_string()), Totals::default());
    let ended = work(&bar, &mut totals).await;
    bar.finish_and_clear();
    let (files, Totals { moved, objects, unchanged, failed }) =
        (count(totals.objects, "file"), totals);
    ended.map_err(|error| {
        Failure::failed(format_args!("{did} {files} of {name}, and then: {error}"))
    })?;
    let rest = if unchanged > 0 { format!("; {unchanged} had not changed") } else { String::new() };
    output.say(format_args!(
        "{did} {files} of {name} ({}){rest}",
        ByteSize(moved.bytes).display().si()
    ));
    let fields = json!({
        "objects": objects, "unchanged": unchanged, "failed": failed, "bytes": moved.bytes,
        "wire_bytes": moved.wire_bytes,
    });
    let exit = conclude(client, named(name, fields), moved.blame, output)?;
    match failed {
        0 => Ok(exit),
        _ => Err(Failure::failed(format_args!("skipped {}", count(failed, "file")))),
    }
}
