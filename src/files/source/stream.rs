//! Sends a pipe or a socket as one file of unknown size.

use std::io;
use std::time::{Duration, SystemTime};

use rustix::buffer::spare_capacity;
use rustix::io::Errno;

use super::{Outlet, Packer, Pipe};
use crate::files::Stopped;
use crate::wire::records::{Attributes, Entry, Record};

/// A producer that is quiet for this long has paused, and its short block goes out.
const PAUSE: Duration = Duration::from_millis(1);
/// How often an idle stream looks whether the transfer has ended.
const IDLE: Duration = Duration::from_millis(200);

/// Sends `input` as a whole transfer. After an error from `input` nothing marks the end, so the stream cannot
/// look complete.
pub(crate) fn send_stream(
    input: &Pipe,
    name: &[u8],
    mut packer: Packer<impl Outlet>,
) -> Result<io::Result<()>, Stopped> {
    packer.record(&Record::List(stream_entry(name)))?;
    match copy_stream(input, &mut packer)? {
        Ok(close) => packer.record(&close)?,
        Err(error) => return packer.flush().map(|()| Err(error)),
    }
    packer.end().map(Ok)
}

pub(super) fn stream_entry(name: &[u8]) -> Entry {
    Entry::File { name: name.to_vec(), size: 0, crowded: false }
}

/// Begins a file, and fills it from `input`. Returns the record that closes it, if the stream was whole.
pub(super) fn copy_stream(
    input: &Pipe,
    packer: &mut Packer<impl Outlet>,
) -> Result<io::Result<Record>, Stopped> {
    let mode = match input.mode() {
        Ok(mode) => mode,
        Err(error) => return Ok(Err(error)),
    };
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let attributes =
        Attributes { mode, seconds: now.as_secs() as i64, nanoseconds: now.subsec_nanos() };
    packer.record(&Record::Begin { size: None, attributes })?;
    loop {
        let wait = if packer.is_empty() { IDLE } else { PAUSE };
        let read = input.wait(Some(wait)).and_then(|()| {
            packer.read(|block, _| rustix::io::read(input, spare_capacity(block)).map(drop))
        });
        match read {
            Ok(0) => break,
            Ok(_) => packer.flush_if_due()?,
            Err(Errno::AGAIN | Errno::INTR) => idle(packer)?,
            Err(error) => return Ok(Err(error.into())),
        }
    }
    let close = if input.is_vouched_for() { Record::Close } else { Record::CloseUnvouched };
    loop {
        match input.verdict() {
            Some(verdict) => return Ok(verdict.map(|()| close)),
            None => idle(packer)?,
        }
    }
}

fn idle(packer: &mut Packer<impl Outlet>) -> Result<(), Stopped> {
    packer.flush()?;
    packer.outlet.check()
}
