//! Writes one file or stream to a pipe or a socket, as it arrives.

use std::io::{self, Write};
use std::ops::Range;

use super::{MAX_SIZE, OUT_OF_ORDER, Replier, Sink, SinkError, TOO_LONG, TOO_SHORT, erased_len};
use crate::wire::receipt::Receipt;
use crate::wire::records::{Entry, Record, Reply};

pub(crate) trait StreamOut: Write {
    /// Marks the stream as complete. Without this call the stream must not look so.
    fn complete(&mut self) -> io::Result<()>;

    /// What the sender's user should be told.
    fn notice(&self) -> Option<&str> {
        None
    }
}

pub(crate) struct StreamSink {
    out: Box<dyn StreamOut>,
    place: String,
    replier: Replier,
    stage: Stage,
    /// The size that the sender announced. A stream has none.
    size: Option<u64>,
    /// Whether the quorum has been lowered. The stream's end then waits until the two ends have compared what
    /// came.
    is_distrusted: bool,
    receipt: Receipt,
}

#[derive(Clone, Copy)]
enum Stage {
    Waiting,
    Listed,
    Open,
    Closed,
}

impl StreamSink {
    /// `place` names `out` in messages.
    pub fn new(out: Box<dyn StreamOut>, place: String, replier: Replier) -> Self {
        Self {
            out,
            place,
            replier,
            stage: Stage::Waiting,
            size: None,
            is_distrusted: false,
            receipt: Receipt::default(),
        }
    }

    fn check_fits(&self, len: u64) -> Result<(), SinkError> {
        match len > self.size.unwrap_or(MAX_SIZE) - self.receipt.bytes {
            true => Err(TOO_LONG.into()),
            false => Ok(()),
        }
    }

    fn complete(&mut self) -> Result<(), SinkError> {
        self.out.complete().map_err(|error| self.failed(error))?;
        self.receipt.files = 1;
        Ok(())
    }

    fn failed(&self, source: io::Error) -> SinkError {
        SinkError::Io { place: format!("to {}", self.place), source }
    }
}

impl Sink for StreamSink {
    fn record(&mut self, record: Record) -> Result<(), SinkError> {
        match (self.stage, record) {
            (
                Stage::Waiting,
                Record::List(Entry::File { .. }) | Record::Listed(Entry::File { .. }, _),
            ) => {
                (self.replier)(vec![Reply::Done]).map_err(|_| SinkError::Stopped)?;
                self.stage = Stage::Listed;
            }
            (
                _,
                Record::List(Entry::Skipped(why) | Entry::Withheld { why, .. })
                | Record::Abandon(why),
            ) => {
                return Err(SinkError::Abandoned(format!("the sender {why}")));
            }
            (_, Record::List(_) | Record::Listed(..)) => return Err(SinkError::NotOneStream),
            (Stage::Listed, Record::Sparse(_)) => {}
            (Stage::Listed, Record::Vanished) => {
                return Err(SinkError::Abandoned("the file has vanished at the sender".to_owned()));
            }
            (Stage::Listed, Record::Begin { size, .. }) => {
                (self.stage, self.size) = (Stage::Open, size);
            }
            // The sender would remove its file, though whoever reads `out` may yet fail.
            (Stage::Open, Record::Hole(0)) => return Err(SinkError::CannotKeep),
            (Stage::Open, Record::Hole(mut len)) => {
                static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
                self.check_fits(len)?;
                while len > 0 {
                    let step = len.min(ZEROS.len() as u64);
                    self.data(&ZEROS[..step as usize], &[])?;
                    len -= step;
                }
            }
            (Stage::Open, Record::Close) if self.size > Some(self.receipt.bytes) => {
                return Err(TOO_SHORT.into());
            }
            (Stage::Open, Record::Close | Record::CloseChanged | Record::CloseUnvouched) => {
                self.stage = Stage::Closed
            }
            (Stage::Waiting | Stage::Closed, Record::End) if self.is_distrusted => {}
            (Stage::Waiting | Stage::Closed, Record::End) => self.complete()?,
            _ => return Err(OUT_OF_ORDER.into()),
        }
        Ok(())
    }

    fn data(&mut self, bytes: &[u8], erased: &[Range<usize>]) -> Result<(), SinkError> {
        let Stage::Open = self.stage else { return Err(OUT_OF_ORDER.into()) };
        self.check_fits(bytes.len() as u64)?;
        self.out.write_all(bytes).map_err(|error| self.failed(error))?;
        self.receipt.bytes += bytes.len() as u64;
        self.receipt.erased_bytes += erased_len(erased);
        Ok(())
    }

    fn distrust(&mut self) {
        self.is_distrusted = true;
    }

    fn conclude(&mut self, _is_checked: bool) -> Result<(), SinkError> {
        if self.is_distrusted { self.complete() } else { Ok(()) }
    }

    fn finish(mut self: Box<Self>) -> Receipt {
        self.out.notice().into_iter().for_each(|text| self.receipt.notice(text));
        self.receipt
    }
}
