//! Finds the patterns of `send --exclude` that cannot match.

use std::path::PathBuf;

/// The patterns that match nothing because they start outside the `folders` that are sent, as
/// `ex/cache` does for `ex`. Each comes with what was most likely meant.
pub(crate) fn misplaced_patterns<'a>(
    patterns: &'a [String],
    folders: &[PathBuf],
) -> Vec<(&'a str, String)> {
    let names: Vec<_> = folders
        .iter()
        .flat_map(|folder| [Some(folder.clone()), folder.canonicalize().ok()])
        .filter_map(|folder| folder?.file_name()?.to_str().map(str::to_owned))
        .collect();
    let check = |pattern: &'a String| {
        let parts: Vec<_> = pattern.trim_matches('/').split('/').collect();
        let plain = parts.iter().take_while(|part| !part.contains(['*', '?', '[', '\\', '!']));
        let start: PathBuf = plain.clone().collect();
        let is_outside = |part: &&str| *part == "." || names.iter().any(|name| name == part);
        let leading = &parts[..plain.count().min(parts.len() - 1)];
        let inside = parts[leading.iter().rposition(is_outside)? + 1..].join("/");
        let can_match = parts[0] != "."
            && folders.iter().any(|folder| folder.join(&start).symlink_metadata().is_ok());
        (!can_match).then(|| (pattern.as_str(), format!("/{inside}")))
    };
    patterns.iter().filter_map(check).collect()
}
