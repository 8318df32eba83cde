//! `vpec store recover`: a store's configuration, from its secret and its data.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;

use super::init::{Addresses, node_files};
use super::init_backends::{self, CLIENT_FILE};
use crate::cli::setup_files::SetupFiles;
use crate::cli::{Exit, Failure, Outcome, Output, values};
use crate::link::key_file;
use crate::store::backends::Location;
use crate::store::{Keys, nodes};
use crate::text::escape_path;
use crate::wire::Secret;

const FOR_EVER: Duration = Duration::from_secs(36_500 * crate::config::values::DAY);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("places").required(true))]
pub(super) struct Args {
    /// The folder for the new files
    #[arg(long)]
    dir: PathBuf,
    /// The store's client.secret
    #[arg(long, value_name = "FILE")]
    secret: PathBuf,
    /// Each back end, in any order. For one that is lost, give the empty place that is to replace it
    #[arg(long = "backend", value_name = "URL", group = "places")]
    #[arg(conflicts_with_all = ["base_port", "addresses"])]
    backends: Vec<Location>,
    /// The folder of each node that is left, in any order
    #[arg(long = "data", value_name = "FOLDER", group = "places")]
    folders: Vec<PathBuf>,
    /// How long to keep a version that is replaced or removed, which only the old files knew [default: for ever]
    #[arg(long, value_name = "TIME", value_parser = values::retention)]
    keep: Option<Duration>,
    #[command(flatten)]
    addresses: Addresses,
}

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    let secret = key_file::load(&args.secret)?;
    let files =
        if args.folders.is_empty() { args.of_backends(secret)? } else { args.of_nodes(secret)? };
    init_backends::write(&files, &args.dir, &args.backends)?;
    if args.keep.is_none() {
        tracing::warn!(
            "only the old files knew `keep`, so every earlier version stays until you set it in the new ones"
        );
    }
    files.announce(&args.dir, json!({}), output);
    let first =
        if args.folders.is_empty() { "Check the store" } else { "Start the nodes, and check it" };
    let file = escape_path(args.dir.join(CLIENT_FILE));
    output.say(format_args!("Wrote {file}. {first}:  vpec store scrub -c {file}"));
    Ok(Exit::Complete)
}

impl Args {
    fn of_backends(&self, secret: Secret) -> Result<SetupFiles, Failure> {
        let (signing_key, mut store, mut indexes) =
            (Keys::new(&secret).signing_key(), None, Vec::new());
        for (backend, label) in self.backends.iter().zip(init_backends::labels(&self.backends)?) {
            let label = label.inspect_err(|error| tracing::warn!("{error}")).ok().flatten();
            let ours = label.filter(|(store, _)| store.signing_key == signing_key);
            if ours.is_none() {
                tracing::warn!(
                    "{backend} does not show this store's label, so it gets a number that is left"
                );
            }
            indexes.push(ours.as_ref().map(|(_, index)| *index));
            store = store.or(ours.map(|(store, _)| store));
        }
        let none = "none of these back ends shows a store that has this secret";
        let store = store.ok_or_else(|| Failure::failed(none))?;
        let count = store.shape().nodes();
        if self.backends.len() != count {
            return Err(Failure::usage(format_args!(
                "the store has {count} back ends; give --backend that often, with an empty place for each that is lost"
            )));
        }
        let slots = in_order(&self.backends, &indexes, count)?;
        let mut rest = self.backends.iter().zip(&indexes).filter(|(_, index)| index.is_none());
        let ordered = slots.into_iter().filter_map(|slot| slot.or_else(|| Some(rest.next()?.0)));
        Ok(init_backends::files(
            &store.code,
            secret,
            &ordered.cloned().collect::<Vec<_>>(),
            self.keep.or(Some(FOR_EVER)),
        ))
    }

    fn of_nodes(&self, secret: Secret) -> Result<SetupFiles, Failure> {
        let absolute = |folder: &PathBuf| {
            let unusable = |why: &dyn std::fmt::Display| {
                Failure::usage(format_args!("cannot use {}: {why}", escape_path(folder)))
            };
            let found = folder.canonicalize().map_err(|error| unusable(&error))?;
            found.into_os_string().into_string().map_err(|_| unusable(&"its name is not UTF-8"))
        };
        let folders: Vec<String> = self.folders.iter().map(absolute).collect::<Result<_, _>>()?;
        let (store, indexes) =
            nodes::server::identify(&self.folders, Keys::new(&secret).signing_key())?;
        for (folder, _) in self.folders.iter().zip(&indexes).filter(|(_, index)| index.is_none()) {
            tracing::warn!("{} is no node of this store, and is left out", escape_path(folder));
        }
        let slots = in_order(&folders, &indexes, store.shape().nodes())?;
        let slots: Vec<_> = slots.into_iter().map(|it| it.map(String::as_str)).collect();
        node_files(&store.code, secret, &self.addresses, self.keep.or(Some(FOR_EVER)), &slots)
    }
}

/// Puts each of `places` at the index that it claims.
fn in_order<'a, T: std::fmt::Display>(
    places: &'a [T],
    indexes: &[Option<usize>],
    count: usize,
) -> Result<Vec<Option<&'a T>>, Failure> {
    let mut slots = vec![None; count];
    for (place, index) in places.iter().zip(indexes) {
        if let Some(other) = index.and_then(|index| slots.get_mut(index)?.replace(place)) {
            return Err(Failure::usage(format_args!(
                "{other} and {place} claim the same number; leave out the one that is a copy, or replace it"
            )));
        }
    }
    Ok(slots)
}
