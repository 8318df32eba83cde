//! From whatever is left of N shares to the source, and back to whole shares.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::format::{self, Summary, VERSION};
use super::reader::{Health, ShareReader};
use super::salvage::{Packet, salvage};
use super::target::{Partial, Target};
use super::writer::ShareWriter;
use super::{Progress, ShareError, advance, share_file, share_name};
use crate::code::{self, Decoded, Params, PathSet};

/// The shares in a folder, once they have agreed on what they hold.
pub(crate) struct ShareSet {
    dir: PathBuf,
    summary: Summary,
    readers: Vec<ShareReader>,
}

pub(crate) struct Report {
    pub bytes: u64,
    pub share_bytes: u64,
    pub erased_bytes: u64,
    pub hash: blake3::Hash,
    /// Where the bytes went instead of the named file, if some were erased.
    pub partial: Option<Partial>,
    /// One for each share.
    pub health: Vec<Health>,
}

impl Report {
    pub fn shares(&self, test: fn(&Health) -> bool) -> PathSet {
        (0..self.health.len()).filter(|&path| test(&self.health[path])).collect()
    }
}

impl ShareSet {
    /// N and T come from the user. A share that could state them could claim to need no others.
    pub fn open(dir: &Path, params: Params) -> Result<Self, ShareError> {
        if !fs::metadata(dir).map_err(ShareError::opening(dir))?.is_dir() {
            return Err(ShareError::NotAFolder(dir.into()));
        }
        let mut readers: Vec<_> = (0..params.paths()).map(|p| ShareReader::open(dir, p)).collect();
        let summary = elect(dir, params, &mut readers)?;
        if summary.coding.params != params {
            return Err(ShareError::OtherParams(summary.coding.params));
        }
        let absent: PathSet =
            (0..readers.len()).filter(|&p| readers[p].metadata().is_none()).collect();
        if absent.len() > params.tolerate() {
            return Err(ShareError::TooFewShares { needed: params.quorum(), absent });
        }
        readers.iter_mut().for_each(|reader| reader.check_framing(&summary));
        Ok(Self { dir: dir.into(), summary, readers })
    }

    pub fn source_len(&self) -> u64 {
        self.summary.len
    }

    /// Refuses a name for output that would destroy one of the shares.
    pub fn protect(&self, output: &Path) -> Result<(), ShareError> {
        let identity = |file: &fs::Metadata| (file.dev(), file.ino());
        let mut shares = self.readers.iter().filter_map(ShareReader::metadata).map(identity);
        match fs::metadata(output).is_ok_and(|file| shares.any(|share| share == identity(&file))) {
            true => Err(ShareError::TargetInUse(output.into())),
            false => Ok(()),
        }
    }

    pub fn decode(
        &mut self,
        mut target: Target,
        progress: Progress<'_>,
    ) -> Result<Report, ShareError> {
        target.expect(self.summary.len);
        let erased_bytes = self.each_block(progress, |stretch| match stretch {
            Stretch::Block(_, decoded) => target.push(&decoded),
            Stretch::Lost(len) => target.push_erased(len, progress),
        })?;
        let partial = target.finish(self.summary.attributes, erased_bytes == 0)?;
        let files = self.readers.iter().filter_map(ShareReader::metadata);
        Ok(Report {
            bytes: self.summary.len,
            share_bytes: files.map(fs::Metadata::len).fold(0, u64::saturating_add),
            erased_bytes,
            hash: self.summary.hash,
            partial,
            health: self.readers.iter_mut().map(|r| std::mem::take(&mut r.health)).collect(),
        })
    }

    /// Writes the shares that `report` found bad again, byte for byte as `encode` made them.
    ///
    /// A share of another set may be somebody's only copy, so it is renamed. Returns the new names.
    pub fn repair(
        &mut self,
        report: &Report,
        progress: Progress<'_>,
    ) -> Result<Vec<PathBuf>, ShareError> {
        let summary = self.summary.clone();
        let bad = report.shares(Health::is_bad);
        let mut writer = ShareWriter::create(&self.dir, &summary.coding, bad)?;
        self.each_block(progress, |stretch| match stretch {
            Stretch::Block(number, decoded) if decoded.erased.is_empty() => {
                writer.push(summary.layout(number), &decoded.block.into())
            }
            _ => Err(ShareError::SharesChanged),
        })?;
        writer.seal(&summary)?;
        let mut kept = Vec::new();
        for (path, health) in report.health.iter().enumerate() {
            let Some(id) = &health.other_set else { continue };
            let aside = self.dir.join(format!("{}.{id}", share_name(path)));
            fs::rename(share_file(&self.dir, path), &aside).map_err(ShareError::writing(&aside))?;
            kept.push(aside);
        }
        writer.commit()?;
        Ok(kept)
    }

    /// Visits the whole source in order, and returns how many bytes were erased.
    /// If none were, they have the file's hash.
    fn each_block(
        &mut self,
        progress: Progress<'_>,
        mut visit: impl FnMut(Stretch) -> Result<(), ShareError>,
    ) -> Result<u64, ShareError> {
        let reach = self.readers.iter().map(|r| r.blocks_in_reach(&self.summary.coding)).max();
        let (mut hasher, mut done, mut erased) = (blake3::Hasher::new(), 0, 0);
        for number in 0..self.summary.blocks().min(reach.unwrap_or(0)) {
            let len = self.summary.layout(number).source_len() as u64;
            visit(match self.decode_block(number) {
                Some(decoded) => {
                    hasher.update(&decoded.block);
                    erased += decoded.erased.iter().map(|range| range.len() as u64).sum::<u64>();
                    Stretch::Block(number, decoded)
                }
                None => {
                    erased += len;
                    Stretch::Lost(len)
                }
            })?;
            done += len;
            advance(progress, done)?;
        }
        if done < self.summary.len {
            erased += self.summary.len - done;
            visit(Stretch::Lost(self.summary.len - done))?;
        }
        match erased > 0 || hasher.finalize() == self.summary.hash {
            true => Ok(erased),
            false => Err(ShareError::WrongHash),
        }
    }

    fn decode_block(&mut self, number: u64) -> Option<Decoded> {
        let Self { summary, readers, .. } = self;
        let packets: Vec<_> = readers.iter_mut().map(|r| r.packet(summary, number)).collect();
        let fingerprint = summary.coding.fingerprint(number);
        let decoded = code::decode(summary.coding.params, &packets, fingerprint).ok();
        let decoded = decoded.or_else(|| salvaged(summary, number, &packets))?;
        if decoded.block.len() != summary.layout(number).source_len() {
            return None;
        }
        decoded.liars.iter().for_each(|path| readers[path].health.note_false(number));
        decoded.suspects.iter().for_each(|path| readers[path].health.suspect_blocks += 1);
        Some(decoded)
    }
}

/// More than T packets are bad, so the block is pieced together. It counts if its header, with the
/// fingerprint and the inner products, is that of some share.
fn salvaged(summary: &Summary, number: u64, packets: &[Option<Packet>]) -> Option<Decoded> {
    let layout = summary.layout(number);
    let block = salvage(layout, packets)?;
    let true_ones = summary.coding.packets(layout, number, &block.clone().into());
    let true_ones: Vec<Vec<u8>> = true_ones.iter().map(code::Packet::to_vec).collect();
    let header = &true_ones[0][..layout.header_len()];
    let is_false =
        |&path: &usize| packets[path].as_ref().is_some_and(|it| it.bytes != true_ones[path]);
    let (liars, suspects) = ((0..packets.len()).filter(is_false).collect(), PathSet::default());
    let is_stated = packets.iter().flatten().any(|it| it.bytes.starts_with(header));
    is_stated.then_some(Decoded { block, erased: Vec::new(), liars, suspects })
}

/// The next bytes of the source.
enum Stretch {
    Block(u64, Decoded),
    /// So many bytes of which nothing is known.
    Lost(u64),
}

/// Takes the summary with the most intact copies. Within the budget the true one has at least
/// 2(N − T) of the 2N, and beyond it one copy is enough to save the blocks that survive.
fn elect(dir: &Path, params: Params, readers: &mut [ShareReader]) -> Result<Summary, ShareError> {
    let copies: Vec<_> = readers.iter_mut().map(ShareReader::summaries).collect();
    let mut votes = BTreeMap::<_, usize>::new();
    copies.iter().flatten().flatten().for_each(|copy| *votes.entry(copy).or_default() += 1);
    let mut ranked: Vec<_> =
        votes.into_iter().filter_map(|(copy, n)| Some((n, Summary::parse(copy)?))).collect();
    ranked.sort_by_key(|(votes, _)| *votes);

    let versions = copies.iter().filter_map(|[first, _]| format::version(first.as_ref()?));
    let newer: Vec<u16> = versions.filter(|&version| version > VERSION).collect();
    let claims = |version: &u16| newer.iter().filter(|&other| other == version).count();
    // A few such claims are only damage.
    let credible = |version: &&u16| ranked.is_empty() || claims(version) >= params.quorum();
    if let Some(&version) = newer.iter().find(credible) {
        return Err(ShareError::NewerVersion(version));
    }
    match (ranked.pop(), ranked.pop()) {
        (None, _) => Err(ShareError::NoShares(dir.into())),
        (Some((first, _)), Some((second, _))) if first == second => Err(ShareError::NoMajority),
        (Some((_, summary)), _) => Ok(summary),
    }
}
