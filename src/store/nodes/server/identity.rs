//! Tells from nodes' folders alone which store they hold.

use std::path::{Path, PathBuf};

use super::disk::{DESCRIPTION, FORMAT_FILE, MAGIC, RECORD, VERSIONS, children, read_small};
use crate::store::StoreError;
use crate::store::keys::{SigningKey, Store};
use crate::text::escape_path;

/// Returns the store, and each folder's node. Most of the folders must agree, so liars have no say.
pub(crate) fn identify(
    folders: &[PathBuf],
    signing_key: SigningKey,
) -> Result<(Store, Vec<Option<usize>>), StoreError> {
    let claim = |folder: &PathBuf| {
        let line = std::fs::read_to_string(folder.join(FORMAT_FILE)).ok()?;
        let [MAGIC, version, id, "node", number] = line.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let node = number.parse::<usize>().ok()?.checked_sub(1)?;
        VERSIONS.contains(&version).then_some((hex::decode(id).ok()?, node))
    };
    let claims: Vec<_> = folders.iter().map(claim).collect();
    let ids = || claims.iter().flatten().map(|(id, _)| id);
    let is_agreed = |id: &&Vec<u8>| ids().filter(|other| other == id).count() * 2 > ids().count();
    let id = ids().find(is_agreed).ok_or_else(|| {
        let first = folders.first().map(escape_path).unwrap_or_default();
        StoreError::MixedFolders(first)
    })?;
    let node =
        |claim: &Option<(Vec<u8>, usize)>| claim.as_ref().filter(|it| it.0 == *id).map(|it| it.1);
    let nodes: Vec<Option<usize>> = claims.iter().map(node).collect();
    let described = |folder: &PathBuf| {
        let store = Store::described(&std::fs::read(folder.join(DESCRIPTION)).ok()?)?;
        (store.id == id[..]).then_some(store)
    };
    let store = folders.iter().find_map(described).or_else(|| {
        // Check the secret against a record first, since with a wrong one the search would take hours to fail.
        let records: Vec<Vec<u8>> = folders.iter().filter_map(|it| any_record(it)).collect();
        if !records.is_empty() && !records.iter().any(|it| signing_key.has_signed_record(id, it)) {
            return None;
        }
        tracing::info!(
            "the folders do not describe their store, so all parameters are being tried"
        );
        Store::search(id, signing_key, folders.len())
    });
    let store = store.filter(|store| store.signing_key == signing_key);
    Ok((store.ok_or(StoreError::WrongSecret)?, nodes))
}

fn any_record(folder: &Path) -> Option<Vec<u8>> {
    let within = |folder: PathBuf| children(&folder).unwrap_or_default();
    let mut names = within(folder.join("objects")).into_iter().flat_map(within);
    names.find_map(|name| read_small(&name.join(RECORD)).ok()?)
}
