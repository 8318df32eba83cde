//! Writes some or all of the shares of a set.

use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::format::{Coding, Label, SUMMARY_LEN, Summary};
use super::hints::hints;
use super::key::Key;
use super::{ShareError, share_file};
use crate::code::PathSet;
use crate::code::header::Layout;
use crate::sys::{Room, Staged};
use crate::text::escape_path;

/// The size of each share's buffer, which gathers short writes. Long writes pass straight through.
const BUFFER_LEN: usize = 16 << 10;

pub(super) struct ShareWriter<'a> {
    coding: &'a Coding,
    key: Option<&'a Key>,
    drafts: Vec<Draft>,
    blocks: u64,
}

struct Draft {
    path: usize,
    name: PathBuf,
    out: BufWriter<Staged>,
}

impl<'a> ShareWriter<'a> {
    pub fn create(
        dir: &Path,
        coding: &'a Coding,
        key: Option<&'a Key>,
        paths: PathSet,
    ) -> Result<Self, ShareError> {
        let draft = |path| {
            let name = share_file(dir, path);
            let staged = Staged::beside(&name).map_err(ShareError::writing(&name))?;
            let mut out = BufWriter::with_capacity(BUFFER_LEN, staged);
            // The summary is known only at the end.
            out.write_all(&[0; SUMMARY_LEN]).map_err(ShareError::writing(&name))?;
            Ok(Draft { path, name, out })
        };
        Ok(Self {
            coding,
            key,
            drafts: paths.iter().map(draft).collect::<Result<_, _>>()?,
            blocks: 0,
        })
    }

    /// Fails if the shares of a source of `len` bytes are sure not to fit.
    pub fn check_room(&self, len: u64) -> Result<(), ShareError> {
        let Some(Draft { name, out, .. }) = self.drafts.first() else { return Ok(()) };
        let strides: usize = self.drafts.iter().map(|draft| self.coding.stride(draft.path)).sum();
        let needed = (len / self.coding.block_len() as u64).saturating_mul(strides as u64);
        let mut room = Room::new(needed, Some(needed));
        room.check(out.get_ref().file(), 0, 0).map_err(ShareError::writing(name))
    }

    pub fn push(&mut self, layout: &Layout, mut block: Vec<u8>) -> Result<(), ShareError> {
        self.key.inspect(|key| key.apply(self.blocks, &mut block));
        let packets = self.coding.packets(layout, self.blocks, &block.into());
        for Draft { path, name, out } in &mut self.drafts {
            let label = Label { id: self.coding.id, block: self.blocks, path: *path }.to_bytes();
            let mut record = label.clone();
            record.extend(self.key.iter().flat_map(|key| key.part(*path)));
            packets[*path].chunks().for_each(|chunk| record.extend_from_slice(chunk));
            let hints = if self.coding.has_hints() { hints(&label, &record) } else { Vec::new() };
            let written = out.write_all(&record).and_then(|()| out.write_all(&hints));
            written.map_err(ShareError::writing(name))?;
        }
        self.blocks += 1;
        Ok(())
    }

    /// Writes the summaries and syncs every share, so that a full disk shows before any old share is replaced.
    pub fn seal(&mut self, summary: &Summary, source_mode: u32) -> Result<(), ShareError> {
        // Whoever can read all the shares can read the source, so the shares are as private as the source.
        let (bytes, mode) = (summary.to_bytes(), source_mode & 0o666 | 0o600);
        let seal = |out: &mut BufWriter<Staged>| -> io::Result<()> {
            out.write_all(&bytes)?;
            out.flush()?;
            out.get_ref().file().write_all_at(&bytes, 0)?;
            out.get_ref().set_mode(mode)?;
            out.get_ref().sync()
        };
        self.drafts
            .iter_mut()
            .try_for_each(|d| seal(&mut d.out).map_err(ShareError::writing(&d.name)))
    }

    /// Gives sealed shares their names.
    pub fn commit(self) -> Result<(), ShareError> {
        self.drafts.into_iter().try_for_each(|Draft { name, out, .. }| {
            let link = name.read_link();
            out.into_parts().0.commit(&name).map_err(ShareError::writing(&name))?;
            if let Ok(target) = link {
                let (name, target) = (escape_path(&name), escape_path(target));
                tracing::warn!("{name} was a link to {target}, and is now a file: copy it there");
            }
            Ok(())
        })
    }
}
