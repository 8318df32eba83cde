//! Which sender writes where. The first sender without a `folder` has the output folder itself. Its name is
//! recorded there, so that no other sender takes over its files when the list of senders changes.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::config::Account;
use crate::sys::Staged;
use crate::text::escape_path;

const RECORD: &str = ".vpec-first-sender";

/// The path of the file that names the first sender, if that file exists or should.
pub(super) fn record_in(out: &Path, senders: &[Arc<Account>]) -> Option<PathBuf> {
    let is_contested = senders.iter().filter(|it| it.folder_by_name.is_some()).count() > 1;
    Some(out.join(RECORD)).filter(|record| is_contested || record.exists())
}

/// The folder of `account`, and those of the other senders.
pub(super) fn of(
    account: &Account,
    senders: &[Arc<Account>],
    out: &Path,
) -> (PathBuf, Vec<PathBuf>) {
    let first = record_in(out, senders).and_then(|record| first_sender(&record, senders));
    let folder_of = |it: &Account| match (&first, &it.folder_by_name) {
        (Some(first), Some(_)) if *first == it.name => PathBuf::new(),
        (Some(_), Some(folder)) => folder.clone(),
        _ => it.folder.clone(),
    };
    let others = senders.iter().filter(|other| other.name != account.name);
    (folder_of(account), others.map(|other| folder_of(other)).collect())
}

fn first_sender(record: &Path, senders: &[Arc<Account>]) -> Option<String> {
    if let Ok(text) = std::fs::read_to_string(record) {
        return Some(text.trim_end_matches('\n').to_owned());
    }
    let first = &senders.iter().find(|it| it.folder_by_name.is_some())?.name;
    let write = || {
        let mut file = Staged::with_mode(record, 0o644)?;
        writeln!(file, "{first}")?;
        file.sync().and_then(|()| file.commit(record))
    };
    if let Err(error) = write() {
        tracing::warn!(
            "cannot write {}: {error}; give each sender a `folder`",
            escape_path(record)
        );
    }
    None
}
