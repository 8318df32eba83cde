//! Writes the map that `--map` asks for, beside any other sink.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::{Sink, SinkError};
use crate::files::map::MapWriter;
use crate::files::outputs::open_stream;
use crate::sys::Blocking;
use crate::text::escape_path;
use crate::wire::receipt::Receipt;
use crate::wire::records::Record;

type Map = MapWriter<Blocking<File>>;

pub(crate) struct Mapped {
    inner: Box<dyn Sink>,
    path: PathBuf,
    map: Option<Map>,
    files: u64,
    /// The bytes of the open file that have not come.
    missing: u64,
}

impl Mapped {
    pub fn new(inner: Box<dyn Sink>, path: PathBuf) -> Result<Self, SinkError> {
        let mut mapped = Self { inner, path, map: None, files: 0, missing: 0 };
        mapped.map = Some(start(&mapped.path).map_err(|error| mapped.failed(error))?);
        Ok(mapped)
    }

    fn failed(&self, source: io::Error) -> SinkError {
        SinkError::Io { place: format!("the map {}", escape_path(&self.path)), source }
    }

    fn push(
        &mut self,
        len: u64,
        push: impl FnOnce(&mut Map) -> io::Result<()>,
    ) -> Result<(), SinkError> {
        self.missing = self.missing.saturating_sub(len);
        self.map.as_mut().map_or(Ok(()), push).map_err(|error| self.failed(error))
    }

    fn close(&mut self) -> Result<(), SinkError> {
        let Some(mut map) = self.map.take() else { return Ok(()) };
        map.push(self.missing, false)
            .and_then(|()| map.finish())
            .map(drop)
            .map_err(|error| self.failed(error))
    }

    /// Leaves a map that claims nothing.
    fn give_up(&mut self, why: &str) -> Result<(), SinkError> {
        if self.map.take().is_some() {
            tracing::warn!("{} is left empty: {why}", escape_path(&self.path));
            start(&self.path).map_err(|error| self.failed(error))?;
        }
        Ok(())
    }
}

/// Opens the map afresh. No link is followed but the system's own, since a sender may have put one in the
/// map's place.
fn start(path: &Path) -> io::Result<Map> {
    if (path.starts_with("/dev") || path.starts_with("/proc")) && !path.starts_with("/dev/shm") {
        let stream = if path.is_file() { None } else { open_stream(path)? };
        return MapWriter::new(Blocking(stream.map_or_else(|| File::create(path), Ok)?));
    }
    let flags =
        OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    match rustix::fs::open(path, flags, Mode::from_raw_mode(0o666)) {
        Err(Errno::LOOP) => Err(io::Error::other("it is a link")),
        opened => MapWriter::new(Blocking(opened?.into())),
    }
}

impl Sink for Mapped {
    fn record(&mut self, record: Record) -> Result<(), SinkError> {
        if let Record::Abandon(_) = record {
            self.give_up("the sender abandoned the file")?;
        }
        self.inner.record(record.clone())?;
        match record {
            Record::Begin { .. } if self.files > 0 => self
                .give_up("--map describes a single file, and incomplete files have their own maps"),
            Record::Begin { size, .. } => {
                (self.files, self.missing) = (1, size.unwrap_or(0));
                Ok(())
            }
            Record::Keep(len) | Record::Hole(len) => self.push(len, |map| map.push(len, true)),
            Record::Copy(piece) => {
                self.push(piece.len.into(), |map| map.push(piece.len.into(), true))
            }
            Record::CloseChanged => {
                self.missing = 0;
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn data(&mut self, bytes: &[u8], erased: &[Range<usize>]) -> Result<(), SinkError> {
        self.inner.data(bytes, erased)?;
        self.push(bytes.len() as u64, |map| map.push_block(bytes.len(), erased))
    }

    fn distrust(&mut self) {
        self.inner.distrust();
    }

    fn conclude(&mut self, is_checked: bool) -> Result<(), SinkError> {
        self.inner.conclude(is_checked)
    }

    fn tick(&mut self) -> Result<(), SinkError> {
        self.inner.tick()
    }

    fn finish(mut self: Box<Self>) -> Receipt {
        let closed = self.close();
        let mut receipt = self.inner.finish();
        if receipt.failed_entries > 0 && receipt.files == 0 {
            // The bytes came, but were not stored, so the map must not vouch for them.
            let _ = start(&self.path);
        }
        receipt.failure = receipt.failure.or(closed.err().map(|error| error.to_string()));
        receipt
    }
}
