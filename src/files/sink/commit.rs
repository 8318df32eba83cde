//! Gives whole files their real names, a batch at a time: sync the contents, rename, and sync the
//! folders. Many small files then share one wait for the disk.

use std::collections::HashSet;
use std::io;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::SinkError;
use super::attributes::Wanted;
use super::finished::Finished;
use super::place::SinkPlace;
use crate::files::folder::Folder;
use crate::sys::{Syncer, descriptors_are_plentiful, descriptors_are_scarce, sync_file};
use crate::text::{escape_path, shorten};

const USUAL_BATCH: usize = 256;
/// A batch may grow to this while the disk is busy with the one before. Each file holds a descriptor.
const MAX_BATCH: usize = 1024;
const MAX_AGE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Batch {
    entries: Vec<Finished>,
    /// Folders that were left. Their modes and times are set after the renames within them.
    left: Vec<(Arc<SinkPlace>, Wanted)>,
    started: Option<Instant>,
    /// How many files the batch replaces. They take room until the batch is committed.
    pub replaced: usize,
}

/// What a commit did. Everything in `stored` is on disk.
#[derive(Default)]
pub(super) struct Committed {
    pub stored: Vec<Finished>,
    pub failures: Vec<(String, io::Error)>,
}

/// A batch that is being committed while the next is written.
pub(super) struct Committing(JoinHandle<Result<Committed, SinkError>>);

impl Committing {
    pub fn has_ended(&self) -> bool {
        self.0.is_finished()
    }

    pub fn wait(self) -> Result<Committed, SinkError> {
        self.0.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Batch {
    pub fn add(&mut self, entry: Finished) {
        self.started.get_or_insert_with(Instant::now);
        self.entries.push(entry);
    }

    pub fn leave(&mut self, place: Arc<SinkPlace>, wanted: Wanted) {
        self.started.get_or_insert_with(Instant::now);
        self.left.push((place, wanted));
    }

    pub fn is_due(&self) -> bool {
        self.len() >= USUAL_BATCH || self.is_overdue()
    }

    /// Whether this batch must not grow, even if the batch before it is still being committed.
    pub fn is_overdue(&self) -> bool {
        let may_be_long = self.replaced < USUAL_BATCH && descriptors_are_plentiful();
        self.len() >= if may_be_long { MAX_BATCH } else { USUAL_BATCH }
            || self.started.is_some_and(|at| at.elapsed() >= MAX_AGE)
            || !self.entries.is_empty() && descriptors_are_scarce()
    }

    fn len(&self) -> usize {
        self.entries.len() + self.left.len()
    }

    /// Hands the batch to a thread that commits it, if that is worth it and a thread can be started.
    pub fn begin_commit(&mut self, root: &Arc<SinkPlace>) -> Option<Committing> {
        // Mounts that are not Linux's own disks mostly take one call at a time.
        if !root.disk.is_native() || descriptors_are_scarce() {
            return None;
        }
        let (root, (sender, batch)) = (root.clone(), mpsc::channel::<Self>());
        let commit = move || batch.recv().unwrap_or_default().commit(&root);
        let thread = thread::Builder::new().name("commit".to_owned()).spawn(commit).ok()?;
        sender.send(std::mem::take(self)).ok().map(|()| Committing(thread))
    }

    pub fn commit(self, root: &SinkPlace) -> Result<Committed, SinkError> {
        let mut committed = Committed::default();
        if self.started.is_none() {
            return Ok(committed);
        }
        sync_files(&self.entries)
            .inspect_err(|_| self.entries.iter().for_each(Finished::give_up))?;
        for mut entry in self.entries {
            let is_distrusted = root.shared.is_distrusted.get().is_some();
            match entry
                .take_name()
                .and_then(|()| if is_distrusted { entry.cast_doubt() } else { Ok(None) })
            {
                Ok(mark) => {
                    mark.into_iter().for_each(|mark| entry.place.note_unchecked(mark));
                    committed.stored.push(entry);
                }
                Err(error) => committed.failures.push((entry.place.show(&entry.name), error)),
            }
        }
        close_folders(root, &self.left, &mut committed)
            .inspect_err(|_| committed.stored.iter().for_each(|entry| drop(entry.cast_doubt())))?;
        root.sync_backups()?;
        Ok(committed)
    }
}

impl SinkPlace {
    pub(super) fn sync_backups(&self) -> Result<(), SinkError> {
        let synced = self.shared.backups.as_ref().map_or(Ok(()), |it| it.sync(&self.shared));
        synced.map_err(|source| SinkError::Io { place: "the backups".to_owned(), source })
    }
}

fn sync_files(entries: &[Finished]) -> Result<(), SinkError> {
    let files = || entries.iter().filter_map(|entry| Some((entry, entry.file()?)));
    let mut syncer = Syncer::new(files().count());
    for (Finished { place, name, .. }, file) in files() {
        let mut sync = || match syncer.covers(file, place.identity.0, place.disk)? {
            true => Ok(()),
            false => sync_file(file, place.disk, &place.path.join(name), &place.shared.lacks),
        };
        sync().map_err(|source| SinkError::Io { place: place.show(name), source })?;
    }
    Ok(())
}

/// Gives the folders that were left their modes and times, and syncs all that have changed.
fn close_folders(
    root: &SinkPlace,
    left: &[(Arc<SinkPlace>, Wanted)],
    committed: &mut Committed,
) -> Result<(), SinkError> {
    let show = |place: &SinkPlace| shorten(&escape_path(&place.path), 1000);
    let failed =
        |place: &SinkPlace, source| SinkError::Io { place: format!("to {}", show(place)), source };
    // A folder that shuts us out cannot be opened again, and nor can those within it.
    let is_last_chance = left.iter().any(|(_, wanted)| wanted.shuts_out_owner());
    let (mut synced, mut all_can_sync) = (HashSet::new(), true);
    for (place, wanted) in left {
        let outcome = place.attempt(|folder| {
            let set = wanted.apply(&folder.dir, &place.path, &place.shared);
            if is_last_chance && synced.insert(Arc::as_ptr(place)) {
                all_can_sync &= place.sync(folder)?;
            }
            Ok(set)
        });
        if let Err(error) = outcome.map_err(|error| failed(place, error))? {
            committed.failures.push((format!("the mode and time of {}", show(place)), error));
        }
    }
    let touched = committed.stored.iter().map(|entry| &*entry.place);
    let touched = touched.chain(left.iter().map(|(place, _)| &**place)).chain([root]);
    let places: Vec<&SinkPlace> = touched.filter(|place| synced.insert(*place)).collect();
    let mut syncer = Syncer::new(places.len());
    for place in places {
        let sync = |folder: &Folder| {
            Ok(syncer.covers(&folder.dir, place.identity.0, place.disk)? || place.sync(folder)?)
        };
        all_can_sync &= place.attempt(sync).map_err(|error| failed(place, error))?;
    }
    // On most disks, syncing a file again also writes its new name.
    if all_can_sync { Ok(()) } else { sync_files(&committed.stored) }
}
