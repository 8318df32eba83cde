//! What a confined far end lets a job do. It trusts nothing in the job, which any holder of the key can make.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::job::{Job, to_path};
use crate::files::filter::Rule;
use crate::files::sink::resolve;
use crate::sys::{confine, leads_outside};
use crate::text::escape_path;
use crate::wire::sync::Comparison;

pub(crate) struct Confinement {
    pub folder: PathBuf,
    pub may_read: bool,
    pub may_write: bool,
    pub may_delete: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("this key's folder cannot be used: {0}")]
    NoFolder(#[from] io::Error),
    #[error("this key may not {0}")]
    NotAllowed(&'static str),
    #[error("{0} leads out of this key's folder, or through a link that is not relative")]
    Outside(String),
}

impl Confinement {
    /// Confines this process, and makes `job` one that stays within the folder.
    pub(super) fn admit(&self, job: &mut Job) -> Result<(), Refusal> {
        let reads_rules =
            job.description.filter.rules.iter().any(|it| matches!(it, Rule::PerFolder(_)));
        let (files, is_pull) = (&mut job.description.files, job.is_pull);
        for (is_refused, deed) in [
            (is_pull && !self.may_read, "read"),
            // What such rules protect would show the lines of any file.
            (reads_rules && !self.may_read, "use rules from folders, as -F does"),
            (!is_pull && !self.may_write, "write"),
            (is_pull && files.remove && !(self.may_write && self.may_delete), "remove files"),
            (
                !is_pull
                    && !self.may_delete
                    && (files.sync.delete || job.description.storing.replaces_full_folders),
                "delete",
            ),
            (is_pull && files.walk.follows_links, "follow links, as -L does"),
            (is_pull && files.walk.copies_devices, "read devices"),
        ] {
            if is_refused {
                return Err(Refusal::NotAllowed(deed));
            }
        }
        confine(&self.folder)?;
        files.sync.privileges = false;
        if is_pull {
            job.sources.iter_mut().for_each(|source| *source = within(source));
            return Ok(());
        }
        // A sender that is told whether its hash is the copy's can test guesses at the contents.
        if !self.may_read && files.sync.comparison == Comparison::Hash {
            files.sync.comparison = Comparison::Parts;
        }
        let (storing, top) = (&mut job.description.storing, std::env::current_dir()?);
        storing.hides_contents = !self.may_read;
        job.destination = within(&job.destination);
        let destination = to_path(&job.destination);
        check(&destination, &destination)?;
        for path in storing
            .snapshots
            .iter_mut()
            .chain(storing.backup.iter_mut().flat_map(|it| &mut it.folder))
        {
            let given = to_path(path);
            if given.is_absolute() {
                *path = top.join(to_path(&within(path))).as_os_str().as_bytes().to_vec();
            }
            check(&resolve(&destination, path), &given)?;
        }
        Ok(())
    }
}

/// This only makes for a clear message. What keeps a job inside is how its folders are opened.
fn check(path: &Path, given: &Path) -> Result<(), Refusal> {
    if leads_outside(path) { Err(Refusal::Outside(escape_path(given))) } else { Ok(()) }
}

/// Takes the folder for the root and for the home.
fn within(path: &[u8]) -> Vec<u8> {
    let path = if path == b"~" {
        b"/"
    } else {
        path.strip_prefix(b"~").filter(|it| it.starts_with(b"/")).unwrap_or(path)
    };
    match &path[path.iter().take_while(|byte| **byte == b'/').count()..] {
        _ if path.starts_with(b"/./") => [b".", path].concat(),
        rest @ ([] | [b'~', ..]) => [b"./", rest].concat(),
        rest => rest.to_vec(),
    }
}
