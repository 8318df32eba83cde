//! Takes a file from restic, at the pace of the uplink.
//!
//! restic drops a request that shows no progress for five minutes. So while a large file waits for its
//! turn, a further part of it is read whenever another upload has ended.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::body::{Body, BodyDataStream, HttpBody};
use bytes::{Buf, Bytes};
use futures_util::StreamExt;
use ring::digest;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::request::File;
use super::{SILENCE, Server};
use crate::store::StoreError;
use crate::store::pace::Turn;
use crate::sync::Lock;

pub(super) const MAX_READ_AHEAD: usize = 64 << 20;
/// Files up to this size need no turn, since locks and indexes must not wait behind packs.
const SMALL: u64 = 256 << 10;
const USUAL_PACK: u64 = 16 << 20;
/// A waiting file is read ahead in this many parts. restic sends five files at once, so this leaves a part of
/// each for its own turn.
const PARTS: u64 = 8;
/// An upload that has kept the uplink waiting for this long gives up its turn. Only `MAX_DAWDLERS` may do so
/// at once, to bound memory.
const DAWDLING: Duration = Duration::from_secs(3);
pub(super) const MAX_DAWDLERS: usize = 4;

/// A request's body, for a thread to read. Reading fails at the end unless the body has the expected hash.
struct Upload {
    chunks: BodyDataStream,
    unread: VecDeque<io::Result<Bytes>>,
    hasher: digest::Context,
    hash: Option<[u8; 32]>,
    runtime: Handle,
    standing: Arc<Mutex<Standing>>,
    dawdlers: Arc<Semaphore>,
}

#[derive(Default)]
struct Standing {
    turn: Option<Turn>,
    in_its_place: Option<OwnedSemaphorePermit>,
    /// The time spent waiting for restic.
    idle: Duration,
}

impl Server {
    pub(super) async fn upload(&self, file: &File, body: Body) -> Result<(), StoreError> {
        let (len, standing) = (body.size_hint().exact().unwrap_or(USUAL_PACK), Arc::default());
        let mut upload = Upload {
            chunks: body.into_data_stream(),
            unread: VecDeque::new(),
            hasher: digest::Context::new(&digest::SHA256),
            hash: file.hash,
            runtime: Handle::current(),
            standing: Arc::clone(&standing),
            dawdlers: self.dawdlers.clone(),
        };
        let mut memory = Vec::new();
        let turn = tokio::select! {
            biased;
            () = async {}, if len <= SMALL => None,
            turn = self.uplink.turn(len) => Some(turn),
            never = self.read_ahead(&mut upload, len, &mut memory) => never,
        };
        standing.locked().turn = turn;
        self.note(self.client.put(&file.name, upload, None, |_| ()).await?.blame);
        let Standing { turn, idle, .. } = std::mem::take(&mut *standing.locked());
        turn.into_iter().for_each(|turn| turn.finish(idle));
        Ok(())
    }

    async fn read_ahead<'a, Never>(
        &'a self,
        upload: &mut Upload,
        len: u64,
        memory: &mut Vec<SemaphorePermit<'a>>,
    ) -> Never {
        let (mut endings, part) = (self.uplink.endings(), len.min(2 * USUAL_PACK) / PARTS);
        'waiting: while endings.changed().await.is_ok() {
            let Ok(room) = self.read_ahead.try_acquire_many(part as u32) else { continue };
            memory.push(room);
            let mut read = 0;
            while read < part {
                let Some(chunk) = upload.chunks.next().await else { break 'waiting };
                read += chunk.as_ref().map_or(part, |it| it.len() as u64);
                upload.unread.push_back(chunk.map_err(io::Error::other));
            }
        }
        std::future::pending().await
    }
}

impl Upload {
    fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        if let Some(chunk) = self.unread.pop_front() {
            return chunk.map(Some);
        }
        let silent_since = Instant::now();
        loop {
            let began = Instant::now();
            let next = self.runtime.block_on(async { timeout(DAWDLING, self.chunks.next()).await });
            let mut standing = self.standing.locked();
            standing.idle += began.elapsed();
            if standing.idle >= DAWDLING
                && standing.turn.is_some()
                && let Ok(place) = self.dawdlers.clone().try_acquire_owned()
            {
                (standing.turn, standing.in_its_place) = (None, Some(place));
            }
            if next.is_ok() || silent_since.elapsed() >= SILENCE {
                return next?.transpose().map_err(io::Error::other);
            }
        }
    }
}

impl Read for Upload {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(mut chunk) = self.next_chunk()? {
            if chunk.is_empty() {
                continue;
            }
            let len = buffer.len().min(chunk.len());
            self.hasher.update(&chunk[..len]);
            chunk.copy_to_slice(&mut buffer[..len]);
            self.unread.push_front(Ok(chunk));
            return Ok(len);
        }
        let is_whole = self.hash.is_none_or(|it| it == self.hasher.clone().finish().as_ref());
        let wrong = || io::Error::other("its contents do not have the hash that it is named after");
        is_whole.then_some(0).ok_or_else(wrong)
    }
}
