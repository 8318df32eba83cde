//! What joins the two threads of a copy on one host, in place of a session. Listings and small files pass as
//! blocks in memory. The writer has the kernel copy larger data from the reader's open file.

use std::cell::Cell;
use std::fs::File;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, SyncSender, sync_channel};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use crate::files::Stopped;
use crate::files::sink::{Order, Replier, Sink, SinkError, Surroundings, open_folder};
use crate::files::source::{Outlet, Progress};
use crate::receiver::{Destination, Inlet, stdout_sink};
use crate::session::Delivery;
use crate::transfer::send::Pace;
use crate::wire::frame::Kind;
use crate::wire::records::Reply;

const BLOCK_LEN: usize = 256 << 10;
/// The most bytes of one loan. Between loans the reader looks for a change, and the writer for a signal.
const LOAN_LEN: usize = 8 << 20;
/// How many blocks, and how many notes of replies, may wait.
const QUEUE: usize = 16;

/// How the copy stands, for both threads and for whoever waits for them.
#[derive(Default)]
pub(super) struct Standing {
    pub ended: CancellationToken,
    why: OnceLock<String>,
    /// The bytes of listings and contents that the reader has handed over.
    pub bytes: AtomicU64,
}

enum Parcel {
    Block(Delivery),
    /// The writer answers with how many of the `len` bytes it has copied.
    Loan {
        file: File,
        len: u64,
        copied: SyncSender<u64>,
    },
}

/// The reader's end.
pub(super) struct Giver {
    parcels: SyncSender<Parcel>,
    replies: mpsc::Receiver<Vec<Reply>>,
    pace: Pace,
    standing: Arc<Standing>,
}

/// The writer's end.
pub(super) struct Taker {
    parcels: mpsc::Receiver<Parcel>,
    /// Keeps the queue open, so that a reader that fails can say why before the writer notices.
    _open: SyncSender<Parcel>,
    replies: SyncSender<Vec<Reply>>,
    destination: Destination,
    blocks_taken: Cell<u64>,
    progress: Arc<Progress>,
    standing: Arc<Standing>,
}

pub(super) fn ends(
    pace: Pace,
    destination: Destination,
    progress: Arc<Progress>,
    standing: &Arc<Standing>,
) -> (Giver, Taker) {
    let ((given, taken), (replied, replies)) = (sync_channel(QUEUE), sync_channel(QUEUE));
    let taker = Taker {
        parcels: taken,
        _open: given.clone(),
        replies: replied,
        destination,
        blocks_taken: Cell::new(0),
        progress,
        standing: standing.clone(),
    };
    (Giver { parcels: given, replies, pace, standing: standing.clone() }, taker)
}

impl Standing {
    /// Ends the copy, and returns the first reason that was given.
    pub fn end(&self, why: String) -> String {
        let first = self.why.get_or_init(|| why).clone();
        self.ended.cancel();
        first
    }

    fn check(&self) -> Result<(), Stopped> {
        if self.ended.is_cancelled() { Err(Stopped) } else { Ok(()) }
    }
}

impl Giver {
    fn give(&self, parcel: Parcel, len: usize) -> Result<(), Stopped> {
        self.pace.charge(|| len).into_iter().for_each(std::thread::sleep);
        self.parcels.send(parcel).map_err(|_| Stopped)
    }
}

impl Outlet for Giver {
    const IS_LOCAL: bool = true;

    fn block_len(&self) -> usize {
        self.pace.step(BLOCK_LEN)
    }

    fn lend(&mut self, file: &File, range: Range<u64>) -> Result<u64, Stopped> {
        let Ok(file) = file.try_clone() else { return Ok(0) };
        let len = (range.end - range.start).min(self.pace.step(LOAN_LEN) as u64);
        let (copied, answer) = sync_channel(1);
        self.give(Parcel::Loan { file, len, copied }, len as usize)?;
        let copied = answer.recv().map_err(|_| Stopped)?;
        self.standing.bytes.fetch_add(copied, Ordering::Relaxed);
        Ok(copied)
    }

    fn send(&mut self, kind: Kind, bytes: Vec<u8>) -> Result<(), Stopped> {
        let len = bytes.len();
        self.standing.bytes.fetch_add(len as u64, Ordering::Relaxed);
        self.give(Parcel::Block(Delivery { kind, bytes, erased: Vec::new() }), len)
    }

    fn replies(&mut self, wait: bool) -> Result<Vec<Reply>, Stopped> {
        let replies = match wait {
            true => self.replies.recv().map_err(|_| Stopped)?,
            false => self.replies.try_recv().unwrap_or_default(),
        };
        self.check().map(|()| replies)
    }

    fn await_receiver(&self) {}

    fn check(&self) -> Result<(), Stopped> {
        self.standing.check()
    }

    fn is_trusted(&self) -> bool {
        true
    }
}

impl Inlet for Taker {
    fn next(
        &self,
        limit: Duration,
        sink: Option<&mut dyn Sink>,
    ) -> Result<Option<Delivery>, SinkError> {
        self.progress.confirm(self.blocks_taken.get());
        let parcel = self.parcels.recv_timeout(limit);
        self.standing.check().map_err(|_| SinkError::Stopped)?;
        match parcel {
            Ok(Parcel::Block(block)) => {
                self.blocks_taken.update(|count| count + 1);
                Ok(Some(block))
            }
            Ok(Parcel::Loan { file, len, copied }) => {
                let _ = copied.send(sink.map_or(Ok(0), |sink| sink.copy_from(&file, len))?);
                Ok(None)
            }
            Err(_) => Ok(None),
        }
    }

    fn open(&self, order: Order) -> Result<Box<dyn Sink>, SinkError> {
        let (replies, standing) = (self.replies.clone(), self.standing.clone());
        let replier: Replier = Box::new(move |note| {
            // A reader that has given all need not stay for the last replies.
            let _ = replies.send(note);
            standing.check()
        });
        let Destination::Folder(out) = &self.destination else { return stdout_sink(replier) };
        let ended = self.standing.ended.clone();
        let is_stopped = Some(Box::new(move || ended.is_cancelled()) as _);
        open_folder(out, order, Surroundings { replier, is_stopped, ..Surroundings::default() })
    }

    fn await_verdict(&self) -> Result<bool, SinkError> {
        Ok(false)
    }

    fn fail(&self, error: SinkError) -> String {
        self.standing.end(error.to_string())
    }
}
