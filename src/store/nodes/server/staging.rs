//! Takes in a share. If its connection is lost or the node is restarted, what has come waits a while
//! for the client to go on.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::calls::Refusal;
use super::disk::{Disk, children, has_aged};
use super::share_file::ShareWriter;
use super::turns::Turn;
use super::{Node, Source};
use crate::link::{Link, LinkError, Stream};
use crate::store::error::DiskError;
use crate::store::nodes::message::{self, MAX_MESSAGE_LEN, StageTag, stage_tag};
use crate::store::packet;
use crate::store::record::Object;
use crate::wire::random_bytes;

/// How long an interrupted share is kept.
pub(super) const WAIT: Duration = Duration::from_secs(600);
/// A first packet up to this size is most likely the whole share. It waits in memory for the rest, so that
/// one turn at the disk does it all.
const SMALL_SHARE: usize = 64 << 10;
const PREFIX: &str = ".vpec-put-";
/// The call that had the file before may take this long to notice that its connection is gone.
const HANDOVER: Duration = Duration::from_secs(20);

/// What was written but not synced can be trusted only until the machine restarts.
static BOOT: LazyLock<String> = LazyLock::new(|| {
    let id = crate::sys::boot_id().unwrap_or(random_bytes::<16>().into());
    hex::encode(&blake3::hash(&id).as_bytes()[..8])
});

/// Removes the file, unless the client may yet go on with it.
struct Leftover<'a> {
    path: Option<PathBuf>,
    link: &'a dyn Link,
    has_failed: bool,
}

impl Node {
    /// Takes in a share. With a `tag`, it goes on with an earlier call's share.
    pub(super) async fn stage(
        &self,
        tag: Option<StageTag>,
        link: &dyn Link,
        stream: &mut Stream,
    ) -> Result<(), Refusal> {
        let mut leftover = Leftover { path: None, link, has_failed: false };
        let outcome = self.take_share(tag, &mut leftover.path, stream).await;
        leftover.has_failed = outcome.is_err() && link.is_open();
        if let Err(Refusal::Disk(DiskError::Full(_))) = outcome {
            let _ = self.on_disk(|disk| Ok(disk.drop_interrupted(Duration::ZERO))).await;
        }
        outcome
    }

    async fn take_share(
        &self,
        tag: Option<StageTag>,
        path: &mut Option<PathBuf>,
        stream: &mut Stream,
    ) -> Result<(), Refusal> {
        let limit = packet::max_len(&self.store, Object::max_symbols(&self.store.code));
        let mut file = None;
        if let Some(tag) = tag {
            let stripes = file.insert(self.open_share(tag, path).await?).stripes();
            message::answer(&mut stream.writer, stripes).await?;
        }
        // A stream also ends when its client gives up, so only an empty message means "whole".
        let mut next_packet = async || stream.reader.read(limit).await?.ok_or(Refusal::Malformed);
        let mut unwritten = Vec::new();
        loop {
            let packet = next_packet().await?;
            if packet.is_empty() {
                break;
            }
            let is_small = file.is_none() && unwritten.is_empty() && packet.len() <= SMALL_SHARE;
            unwritten.push(packet);
            if !is_small {
                let open = match file {
                    Some(file) => file,
                    None => self.open_share(stage_tag(&unwritten[0]), path).await?,
                };
                let packets = std::mem::take(&mut unwritten);
                file = Some(self.on_disk(move |disk| disk.append(open, packets)).await?);
            }
        }
        let bytes = stream.reader.read(MAX_MESSAGE_LEN).await?.ok_or(Refusal::Malformed)?;
        let object: Object = postcard::from_bytes(&bytes).map_err(|_| Refusal::Malformed)?;
        let publish_small = async move |turn: Turn<'_>| {
            let failed = |error| turn.disk.failure(error);
            let file = turn.disk.append(turn.disk.begin_share().map_err(failed)?, unwritten)?;
            let file = file.finish_among(turn.syncs).await.map_err(failed)?;
            turn.publish(&object, file, Source::Client).await
        };
        match file {
            Some(file) => self.on_disk(move |it| it.publish(&object, file, Source::Client)).await?,
            None => self.write_in_turn(object.id, publish_small).await?,
        }
        Ok(message::answer(&mut stream.writer, ()).await?)
    }

    async fn open_share(
        &self,
        tag: StageTag,
        opened: &mut Option<PathBuf>,
    ) -> Result<ShareWriter, Refusal> {
        let path = self.disk.incoming().join(format!("{PREFIX}{}-{}", *BOOT, hex::encode(tag)));
        let deadline = Instant::now() + HANDOVER;
        while Instant::now() < deadline {
            let name = path.clone();
            let open = move |disk: &Disk| {
                let file = disk.prepare().and_then(|()| ShareWriter::resume_unsynced(&name));
                file.map_err(|error| disk.failure(error))
            };
            if let Some(file) = self.on_disk(open).await? {
                *opened = Some(path);
                return Ok(file);
            }
            sleep(Duration::from_millis(50)).await;
        }
        Err(LinkError::NoAnswer.into())
    }
}

impl Drop for Leftover<'_> {
    fn drop(&mut self) {
        if self.has_failed || self.link.stats().was_closed_by_peer {
            let _ = self.path.as_ref().map(fs::remove_file);
        }
    }
}

impl Disk {
    fn append(&self, mut file: ShareWriter, packets: Vec<Bytes>) -> Result<ShareWriter, DiskError> {
        let appended = packets.into_iter().try_for_each(|packet| file.append(&[packet]));
        appended.map(|()| file).map_err(|error| self.failure(error))
    }

    /// Drops the shares that no call has written to for `time`.
    pub(super) fn drop_interrupted(&self, time: Duration) -> io::Result<()> {
        for (path, file) in self.arriving()? {
            if has_aged(&path, time) && file.try_lock().is_ok() {
                let _ = fs::remove_file(path);
            }
        }
        Ok(())
    }

    /// Whether a call is writing a share that it began before `time`, as far as the disk can tell.
    pub(super) fn is_taking_share_begun_before(&self, time: SystemTime) -> io::Result<bool> {
        let is_older =
            |file: &File| file.metadata().and_then(|it| it.created()).is_ok_and(|it| it < time);
        Ok(self.arriving()?.any(|(_, file)| is_older(&file) && file.try_lock().is_err()))
    }

    fn arriving(&self) -> io::Result<impl Iterator<Item = (PathBuf, File)>> {
        let is_share = |path: &PathBuf| {
            path.file_name().is_some_and(|it| it.as_encoded_bytes().starts_with(PREFIX.as_bytes()))
        };
        let open = |path: PathBuf| File::open(&path).ok().map(|file| (path, file));
        Ok(children(&self.incoming())?.into_iter().filter(is_share).filter_map(open))
    }
}
