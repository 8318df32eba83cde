//! Pairs each metadata block's records with the data block that follows it.

use super::{MAX_SIZE, OUT_OF_ORDER, Order, Sink, SinkError};
use crate::session::Delivery;
use crate::text::escape;
use crate::wire::Malformed;
use crate::wire::compression::Decompressor;
use crate::wire::control::bounded;
use crate::wire::frame::Kind;
use crate::wire::records::{Coverage, Entry, Record};

pub(crate) struct Unpacker {
    /// The rest of a metadata block, from the first record that needs data.
    waiting: Vec<u8>,
    decompressor: Option<Decompressor>,
}

impl Unpacker {
    pub fn new(order: &Order) -> Self {
        Self {
            waiting: Vec::new(),
            decompressor: order.options.compress.then(Decompressor::default),
        }
    }

    /// Gives a block to `sink`, and tells whether the transfer has ended.
    pub fn unpack(&mut self, mut block: Delivery, sink: &mut dyn Sink) -> Result<bool, SinkError> {
        if let Some(decompressor) = &mut self.decompressor {
            if !block.erased.is_empty() {
                return Err(Malformed("compressed block, which has erasures").into());
            }
            block.bytes = decompressor.unpack(block.kind, block.bytes)?;
        }
        let (records, data) = match (block.kind, std::mem::take(&mut self.waiting)) {
            (Kind::Data, waiting) if waiting.is_empty() => {
                return sink.data(&block.bytes, &block.erased).map(|()| false);
            }
            (Kind::Data, waiting) => (waiting, Some(block.bytes)),
            (Kind::Metadata, waiting) if waiting.is_empty() => (block.bytes, None),
            (Kind::Metadata | Kind::Live, _) => return Err(OUT_OF_ORDER.into()),
        };
        let (mut rest, mut at) = (&records[..], 0);
        let mut ended = false;
        while !rest.is_empty() && !ended {
            let before = rest;
            match (checked(Record::take(&mut rest)?)?, &data) {
                (Record::Data(_), None) => {
                    self.waiting = before.to_vec();
                    return Ok(false);
                }
                (Record::Data(len), Some(data)) => {
                    let bytes = usize::try_from(len)
                        .ok()
                        .and_then(|len| data[at..].get(..len))
                        .ok_or(OUT_OF_ORDER)?;
                    let end = at + bytes.len();
                    let touching =
                        block.erased.iter().filter(|range| range.start < end && range.end > at);
                    let erased: Vec<_> = touching
                        .map(|range| range.start.max(at) - at..range.end.min(end) - at)
                        .collect();
                    sink.data(bytes, &erased)?;
                    at = end;
                }
                (record, _) => {
                    ended = record == Record::End;
                    sink.record(record)?;
                }
            }
        }
        match data.is_some_and(|data| at < data.len()) {
            true => Err(OUT_OF_ORDER.into()),
            false => Ok(ended),
        }
    }
}

/// Applies the limits that hold for every sink.
fn checked(record: Record) -> Result<Record, Malformed> {
    // Escaping makes a text longer, so it is cut afterwards.
    let shown = |text: &str| bounded(&escape(text));
    match record {
        Record::Begin { size: Some(size), .. } if size > MAX_SIZE => {
            Err(Malformed("file, whose size is 2^63 bytes or more"))
        }
        Record::Abandon(why) => Ok(Record::Abandon(shown(&why))),
        Record::List(Entry::Skipped(why)) => Ok(Record::List(Entry::Skipped(shown(&why)))),
        Record::List(Entry::Withheld { name, why, is_failure }) => {
            Ok(Record::List(Entry::Withheld { name, why: shown(&why), is_failure }))
        }
        Record::List(Entry::Leave(Coverage::EmptySource(source))) => {
            Ok(Record::List(Entry::Leave(Coverage::EmptySource(shown(&source)))))
        }
        Record::Listed(
            entry @ (Entry::Skipped(_) | Entry::Withheld { .. } | Entry::Leave(_)),
            _,
        ) => checked(Record::List(entry)),
        other => Ok(other),
    }
}
