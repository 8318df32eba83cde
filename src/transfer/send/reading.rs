//! Reads a source as its description says, whatever carries the blocks.

use std::sync::{Arc, Mutex, OnceLock};

use crate::files::source::{
    FileOptions, Found, Ledger, Origin, Outlet, Packer, Progress, Roots, Walker, send_stream,
    send_tree,
};
use crate::files::{OnChange, Stopped};
use crate::transfer::{Description, Source, without_log};
use crate::wire::records::Entry;
use crate::wire::sync::Count;

/// Gives all of `source` to `outlet`, and notes what it has sent in `ledger`, if there is one.
pub(crate) fn read_source(
    source: Source,
    outlet: impl Outlet,
    progress: Arc<Progress>,
    Description { files, filter, to, .. }: &Description,
    on_change: Option<OnChange>,
    ledger: Option<&Mutex<Ledger>>,
) -> Result<std::io::Result<()>, Stopped> {
    let mut packer = Packer::new(outlet, progress);
    match source {
        Source::Stream { input, name } => {
            packer.open(files.sync, filter, to, Count::Many)?;
            send_stream(&input, &name, packer)
        }
        Source::Tree { roots, selection } => {
            let walk = || Walker::new(roots.clone(), selection.clone());
            // Only where sources are named as in rsync may a single entry take a new name.
            let count = match &roots {
                Roots::Merged(named, _) => walk()
                    .ok()
                    .map(count)
                    .filter(|count| !named.is_many() || *count == Count::Nothing),
                _ => None,
            };
            if files.sync.deletes_first
                && let Ok(walker) = walk()
            {
                let sync = files.sync.only_deleting();
                packer.open(sync, filter, to, count.unwrap_or_default())?;
                // The second listing meets the same trouble, and tells of it.
                let files = FileOptions { sync, remove: false, ..*files };
                without_log(|| send_tree(walker, &mut packer, files, on_change.clone(), None))?;
            }
            let walker = match walk() {
                Ok(walker) => walker,
                Err(error) => return Ok(Err(error)),
            };
            packer.open(files.sync, filter, to, count.unwrap_or_default())?;
            send_tree(walker, &mut packer, *files, on_change, ledger).map(Ok)
        }
    }
}

fn count(walker: Walker) -> Count {
    let is_entry =
        |found: &Found| found.metadata.is_some() || matches!(found.origin, Origin::Pipe(..));
    let first: Vec<Found> = walker.filter(is_entry).take(2).collect();
    match &first[..] {
        [] => Count::Nothing,
        [_] => Count::One,
        _ => Count::Many,
    }
}

/// The bytes that a tree has, once a walk on a thread of its own has added them up. Sending need not
/// wait for the total.
pub(crate) fn total_size(source: &Source) -> Arc<OnceLock<u64>> {
    let total = Arc::<OnceLock<u64>>::default();
    if let (Source::Tree { roots, selection }, true) = (source.clone(), source.can_resume()) {
        let total = total.clone();
        let size =
            |Found { entry, .. }| if let Entry::File { size, .. } = entry { size } else { 0 };
        std::thread::spawn(move || {
            let walker = Walker::new(roots, selection);
            walker.map(|walker| total.set(walker.map(size).fold(0, u64::saturating_add)))
        });
    }
    total
}
