//! The data that a drill sends.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::plan::{Cargo, Plan};
use crate::chaos::attacks::Need;
use crate::chaos::candidates::worst_case_source;
use crate::chaos::random::noise;

/// Enough blocks for a path to be cut off and to come back.
const BLOCKS: u64 = 10;
/// The worst case also measures a code's cost, so the metadata must weigh little beside it.
const CHOSEN_BLOCKS: u64 = 12;
/// The length of a short last block, as real files have.
const TAIL: usize = 12_345;
/// The bytes at the source's end that the receiver's older copy has too, at another offset.
const MOVED: usize = 200_000;
/// While a scenario runs, this many blocks a second are sent, so that short attacks meet some.
const BLOCKS_A_SECOND: u64 = 16;
const MAX_BLOCKS: u64 = 2048;
/// How long an attack with no end is given to act, if it starts late.
const OPEN_END: Duration = Duration::from_secs(1);

impl Plan {
    /// The source's length in bytes.
    pub fn source_len(&self) -> u64 {
        match &self.file {
            _ if self.cargo == Cargo::Udp => self.stream_len(),
            _ if self.cargo == Cargo::Tunnel => self.connection_len(),
            Some(file) => file.metadata().map_or(0, |metadata| metadata.len()),
            None => {
                self.blocks() * self.code.block_len() as u64 + (self.tail() + self.moved()) as u64
            }
        }
    }

    /// The rate, in bytes a second, at which the source lasts until the last attack has had its time.
    pub(super) fn pace(&self) -> Option<u64> {
        self.span().map(|span| (self.source_len() as f64 / span.as_secs_f64()).max(1.0) as u64)
    }

    /// The user's file, or a new one in `folder`.
    pub(super) fn source(&self, folder: &Path) -> io::Result<PathBuf> {
        if let Some(file) = &self.file {
            return Ok(file.clone());
        }
        let path = folder.join("source");
        let (mut file, mut rng) = (File::create(&path)?, fastrand::Rng::with_seed(self.seed));
        for _ in 0..self.blocks() {
            file.write_all(&match self.needing(Need::ChosenSource) {
                Some(order) => worst_case_source(&self.code, order.paths, &mut rng).into(),
                None if self.sync => compressible(&mut rng, self.code.block_len()).into(),
                None => noise(&mut rng, self.code.block_len()),
            })?;
        }
        file.write_all(&noise(&mut rng, self.tail()))?;
        file.write_all(&noise(&mut rng, self.moved()))?;
        Ok(path)
    }

    /// Writes the receiver's older copy of `source` to `copy`. The copy has the source's end near its start.
    pub(super) fn write_older_copy(&self, source: &Path, copy: &Path) -> io::Result<()> {
        let (mut source, mut copy) = (File::open(source)?, File::create(copy)?);
        let len = source.metadata()?.len();
        source.seek(SeekFrom::Start(len - (len / 4).min(MOVED as u64)))?;
        copy.write_all(b"this is gone from the source")?;
        io::copy(&mut source, &mut copy).map(drop)
    }

    fn moved(&self) -> usize {
        if self.sync { MOVED } else { 0 }
    }

    /// The time until the last timed attack ends, if any attack has a start or a length.
    pub fn span(&self) -> Option<Duration> {
        let timed = self.orders.iter().filter(|o| !o.start.is_zero() || o.length.is_some());
        let end = timed.map(|order| order.start + order.length.unwrap_or(OPEN_END)).max();
        // A deployed drill's attacks have a length only so that they cannot outlive it.
        end.filter(|end| !end.is_zero() && !self.is_deployed)
    }

    fn blocks(&self) -> u64 {
        if self.needing(Need::ChosenSource).is_some() {
            return CHOSEN_BLOCKS;
        }
        let seconds = self.span().map_or(0, |span| span.as_secs_f64().ceil() as u64);
        (seconds * BLOCKS_A_SECOND).clamp(BLOCKS, MAX_BLOCKS)
    }

    /// The length of the short last block. The worst case has no such block, since a short block is
    /// partly in the code that never erases.
    fn tail(&self) -> usize {
        if self.needing(Need::ChosenSource).is_some() { 0 } else { TAIL }
    }
}

/// Random bytes that compression shrinks by a quarter.
fn compressible(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    noise(rng, len).iter().map(|byte| byte >> 2).collect()
}
