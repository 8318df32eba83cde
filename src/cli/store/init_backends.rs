//! `vpec store init --backend`, and the files of a store of back ends.

use std::fmt::Write as _;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use serde_json::json;

use super::init::SECRET_FILE;
use super::run_with;
use crate::cli::setup_files::SetupFiles;
use crate::cli::{Exit, Failure, Outcome, Output, services, values};
use crate::config::ConfigFile;
use crate::store::backends::{Credentials, Location, read_label};
use crate::store::code::{Code, Shape};
use crate::store::config::{self, CLIENT_ROLE, USUAL_KEEP};
use crate::store::{Client, Keys, Store, StoreError, Timing};
use crate::sys::make_folders;
use crate::text::{count, escape_path};
use crate::wire::Secret;

pub(super) const CLIENT_FILE: &str = "client.toml";

/// A back end's store and its index there, if it has a label.
type Labelled = Result<Option<(Store, usize)>, StoreError>;

pub(super) fn run(
    dir: &Path,
    backends: &[Location],
    tolerate: usize,
    keep: Option<Duration>,
    output: &Output,
) -> Outcome {
    let shape = Shape::passive(backends.len(), tolerate).map_err(Failure::usage)?;
    let code = Code::search(shape).map_err(Failure::usage)?;
    for (backend, label) in backends.iter().zip(labels(backends)?) {
        if let Ok(Some(_)) = label {
            return Err(Failure::usage(format_args!(
                "{backend} holds a store already; choose another place, or use `vpec store recover`"
            )));
        }
    }
    let files = files(&code, Secret::generate(), backends, keep);
    write(&files, dir, backends)?;
    let client_file = dir.join(CLIENT_FILE);
    run_with(config::client(&ConfigFile::read(&client_file)?, None)?, async |client| {
        let Client::Backends(backends) = client else { return Ok(Exit::Complete) };
        for node in backends.initialize().await.iter() {
            tracing::warn!(
                "back end {0} cannot be used yet ({1}); once it can, run `vpec store repair --backend {0}`",
                node + 1,
                client.reason(node).unwrap_or_default()
            );
        }
        Ok(Exit::Complete)
    })?;
    let (nodes, rows, keep) = (shape.nodes(), shape.rows(), keep.unwrap_or(USUAL_KEEP));
    let fields = json!({
        "backends": nodes, "tolerate": tolerate, "rows": rows, "usable": rows as f64 / nodes as f64,
        "failures": 0, "write_quorum": shape.write_quorum(), "keep_seconds": keep.as_secs(),
    });
    files.announce(dir, fields, output);
    output.say(format_args!(
        "A store on {}, which together hold {:.2} times the data.\n\
         Any {tolerate} of them may lie, fall behind or vanish. There is no spare failure beyond that,\n\
         so repair one before the next goes. Earlier versions are kept for {}.\n\n\
         Store a file or a folder:  vpec store put FILE NAME -c {}\n\
         Back up {}: without it nothing in the store can be read.",
        count(nodes as u64, "back end"),
        nodes as f64 / rows as f64,
        values::show_retention(keep),
        escape_path(client_file),
        escape_path(dir.join(SECRET_FILE)),
    ));
    Ok(Exit::Complete)
}

/// Writes the files to `dir`, and makes the folders among the back ends.
pub(super) fn write(files: &SetupFiles, dir: &Path, backends: &[Location]) -> Result<(), Failure> {
    let mut folders = backends.iter().filter_map(Location::folder);
    if let Some(folder) = folders.clone().find(|it| resolved(dir).starts_with(resolved(it))) {
        let shown = escape_path(folder);
        return Err(Failure::usage(format_args!(
            "--dir would put the secret on the back end {shown}"
        )));
    }
    files.check_names_are_free(dir)?;
    folders.try_for_each(|folder| {
        let failed = |error| format!("cannot make {}: {error}", escape_path(folder));
        make_folders(folder).map_err(|error| Failure::usage(failed(error)))
    })?;
    files.write(dir)
}

/// Where `path` is, or will be once its folders are made.
fn resolved(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_default();
    absolute.components().fold(PathBuf::new(), |mut above, part| {
        match part {
            Component::ParentDir => _ = above.pop(),
            _ => above.push(part),
        }
        above.canonicalize().unwrap_or(above)
    })
}

/// Reads each back end's label, with the credentials in the environment, since there is no
/// configuration file yet.
pub(super) fn labels(backends: &[Location]) -> Result<Vec<Labelled>, Failure> {
    if let Some((first, second)) = Location::first_overlap(backends.iter()) {
        return Err(Failure::usage(format_args!(
            "back ends {first} and {second} are in the same place"
        )));
    }
    let read = |it| read_label(it, Credentials::from_environment(), Timing::default().timeout);
    services::block_on(async {
        Ok(futures_util::future::join_all(backends.iter().map(read)).await)
    })
}

pub(super) fn files(
    code: &Code,
    secret: Secret,
    backends: &[Location],
    keep: Option<Duration>,
) -> SetupFiles {
    let (shape, signing_key) = (code.shape(), Keys::new(&secret).signing_key());
    let parity: String = code.parity().map(|row| format!("    {row:?},\n")).collect();
    let mut text = format!(
        "# Back this file up. Without it nothing in the store can be read.\n\
         secret = \"{SECRET_FILE}\"\n\
         # How long a version that is replaced or removed can still be read.\nkeep = \"{}\"\n\n\
         # This section never changes.\n[store]\nsigning_key = \"{signing_key}\"\n\
         backends = {}\ntolerate = {}\nparity = [\n{parity}]\n",
        values::show_retention(keep.unwrap_or(USUAL_KEEP)),
        shape.nodes(),
        shape.tolerate(),
    );
    for backend in backends {
        let _ = write!(text, "\n[[backend]]\nurl = {}\n", toml::Value::from(backend.to_string()));
        if backend.folder().is_none() {
            text += "# access_key_id = \"\"\n# secret_access_key = \"\"\n";
        }
    }
    let mut files = SetupFiles::default();
    files.add_key(SECRET_FILE, secret);
    files.add_config(CLIENT_FILE, CLIENT_ROLE, &text);
    files.make_private();
    files
}
