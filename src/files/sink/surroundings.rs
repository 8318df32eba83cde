//! Starts a transfer into a folder.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::backups::Backups;
use super::dry_run::DryRun;
use super::fences::Fences;
use super::order::Landing;
use super::own_files::OwnFiles;
use super::place::Shared;
use super::protection::Protection;
use super::replies::Replies;
use super::root::{Root, cannot_write};
use super::tree::{Listeners, TreeSink};
use super::{Order, Quota, Replier, Sink, SinkError};
use crate::wire::sync::Count;

/// What a transfer into a folder needs from the service around it.
pub(crate) struct Surroundings {
    /// The sender's own folder, relative to the output folder.
    pub folder: PathBuf,
    /// The folders of the other senders.
    pub other_folders: Vec<PathBuf>,
    pub replier: Replier,
    pub quota: Option<Arc<Quota>>,
    /// The receiver's configuration, keys and commands.
    pub own_files: Arc<[PathBuf]>,
    pub share_with_group: bool,
    /// Whether the transfer has ended, for work that takes long.
    pub is_stopped: Option<Box<dyn Fn() -> bool + Send + Sync>>,
    /// Called while another transfer holds a partial file that this one wants.
    pub on_contention: Box<dyn Fn() + Send>,
    /// Called with each file that starts to arrive, as it is to be shown.
    pub on_begin: Box<dyn Fn(String)>,
    /// Called with each file that has its real name and is on disk.
    pub on_complete: Box<dyn FnMut(PathBuf)>,
}

impl Default for Surroundings {
    fn default() -> Self {
        Self {
            folder: PathBuf::new(),
            other_folders: Vec::new(),
            replier: Box::new(|_| Ok(())),
            quota: None,
            own_files: Arc::default(),
            share_with_group: false,
            is_stopped: None,
            on_contention: Box::new(|| ()),
            on_begin: Box::new(drop),
            on_complete: Box::new(drop),
        }
    }
}

/// The sink that carries out `order` under the folder `out`, or at the path `out`.
pub(crate) fn open_folder(
    out: &Path,
    order: Order,
    surroundings: Surroundings,
) -> Result<Box<dyn Sink>, SinkError> {
    let Surroundings { replier, quota, share_with_group, is_stopped, .. } = surroundings;
    let (root, to) = match &order.landing {
        Landing::Path(count) => {
            (Root::at_path(out, *count, order.storing.makes_parents)?, Path::new(""))
        }
        Landing::Within(to) => (Root::within(out, &surroundings.folder, to)?, &**to),
    };
    let own_files =
        OwnFiles::find(&surroundings.own_files).map_err(|error| cannot_write(out, error))?;
    let others: Vec<_> = surroundings.other_folders.iter().map(|other| out.join(other)).collect();
    let fences = Fences::new(&out.join(&surroundings.folder), to, &others)
        .map_err(|error| root.cannot_write(error))?;
    let changes_nothing = order.options.dry_run
        || order.landing == Landing::Path(Count::Nothing)
        || order.options.deletes_first && root.find()?.is_none();
    let backups = order.storing.backup.as_ref().map(|backup| Backups::new(backup, &root));
    let shared = Shared {
        protection: Protection::new(
            order.filter.clone(),
            order.options.delete_excluded,
            root.path(),
        ),
        backups: backups.transpose().map_err(|error| root.cannot_write(error))?,
        quota,
        own_files,
        fences,
        share_with_group,
        order,
        is_stopped,
        ..Shared::default()
    };
    let replies = Replies::new(replier);
    if changes_nothing {
        return Ok(Box::new(DryRun::new(root, shared, replies)?));
    }
    let Surroundings { on_contention, on_begin, on_complete, .. } = surroundings;
    let listeners = Listeners { on_contention, on_begin, on_complete };
    Ok(Box::new(TreeSink::new(root, shared, replies, listeners)?))
}
