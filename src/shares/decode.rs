//! From whatever is left of N shares to the source, and back to whole shares.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::format::{self, Attributes, Facts, Summary, VERSION};
use super::key::Key;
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
    /// The key of a secret set, once it has been found.
    key: Option<Key>,
}

pub(crate) struct Report {
    pub bytes: u64,
    pub share_bytes: u64,
    pub erased_bytes: u64,
    /// The source's hash, or `None` if bytes were erased.
    pub hash: Option<blake3::Hash>,
    /// Where the bytes went instead of the named file, if some were erased.
    pub partial: Option<Partial>,
    /// What is wrong with each share, by path.
    pub health: Vec<Health>,
}

impl Report {
    pub fn shares(&self, test: fn(&Health) -> bool) -> PathSet {
        (0..self.health.len()).filter(|&path| test(&self.health[path])).collect()
    }
}

impl ShareSet {
    /// N and T come from the user: a share that was trusted to state them could claim to need no other shares.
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
        Ok(Self { dir: dir.into(), summary, readers, key: None })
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
        self.key = self.find_key(progress)?;
        let erased_bytes = self.each_block(progress, |stretch| match stretch {
            Stretch::Block(_, decoded) => target.push(&decoded),
            Stretch::Lost(len) => target.push_erased(len, progress),
        })?;
        let partial = target.finish(self.attributes(), erased_bytes == 0)?;
        let files = self.readers.iter().filter_map(ShareReader::metadata);
        Ok(Report {
            bytes: self.summary.len,
            share_bytes: files.map(fs::Metadata::len).fold(0, u64::saturating_add),
            erased_bytes,
            hash: self.facts().map(|it| it.hash).filter(|_| erased_bytes == 0),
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
        let (summary, key) = (self.summary.clone(), self.key.clone());
        let bad = report.shares(Health::is_bad);
        let mut writer = ShareWriter::create(&self.dir, &summary.coding, key.as_ref(), bad)?;
        self.each_block(progress, |stretch| match stretch {
            Stretch::Block(number, decoded) if decoded.erased.is_empty() => {
                writer.push(summary.layout(number), decoded.block)
            }
            _ => Err(ShareError::SharesChanged),
        })?;
        writer.seal(&summary, self.attributes().mode)?;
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

    /// Recovers the key of a secret set. Every block repeats its share's part of the key, so one
    /// block with T + 1 sound parts is enough.
    fn find_key(&self, progress: Progress<'_>) -> Result<Option<Key>, ShareError> {
        let (coding, paths) = (&self.summary.coding, self.readers.len());
        // Readers keep their place and count damage, so this pass opens readers of its own.
        let mut readers: Vec<_> =
            (0..paths).map(|path| ShareReader::open(&self.dir, path)).collect();
        let mut parts = vec![None; paths];
        for number in (0..self.blocks_in_reach()).take_while(|_| coding.is_secret()) {
            let read = readers.iter_mut().map(|reader| reader.packet(&self.summary, number)?.part);
            let latest: Vec<_> =
                read.zip(&parts).map(|(part, earlier)| part.or(*earlier)).collect();
            if latest != parts
                && let Some(key) = Key::recover(coding.params, &coding.id, &latest)
            {
                return Ok(Some(key));
            }
            parts = latest;
            advance(progress, 0)?;
        }
        Ok(None)
    }

    fn lacks_key(&self) -> bool {
        self.summary.coding.is_secret() && self.key.is_none()
    }

    fn facts(&self) -> Option<Facts> {
        (!self.lacks_key()).then(|| Facts::open(self.summary.facts, self.key.as_ref()))
    }

    fn attributes(&self) -> Attributes {
        self.facts().map_or_else(Attributes::private, |it| it.attributes)
    }

    fn blocks_in_reach(&self) -> u64 {
        let reach = self.readers.iter().map(|r| r.blocks_in_reach(&self.summary.coding)).max();
        self.summary.blocks().min(reach.unwrap_or(0))
    }

    /// Visits the whole source in order, and returns how many bytes were erased.
    /// If none were erased, the bytes are checked against the file's hash.
    fn each_block(
        &mut self,
        progress: Progress<'_>,
        mut visit: impl FnMut(Stretch) -> Result<(), ShareError>,
    ) -> Result<u64, ShareError> {
        let (mut hasher, mut done, mut erased) = (blake3::Hasher::new(), 0, 0);
        for number in 0..self.blocks_in_reach() {
            let len = self.summary.layout(number).source_len() as u64;
            visit(match self.decode_block(number).filter(|_| !self.lacks_key()) {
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
        match erased > 0 || self.facts().is_some_and(|it| it.hash == hasher.finalize()) {
            true => Ok(erased),
            false => Err(ShareError::WrongHash),
        }
    }

    fn decode_block(&mut self, number: u64) -> Option<Decoded> {
        let Self { summary, readers, key, .. } = self;
        let packets: Vec<_> = readers.iter_mut().map(|r| r.packet(summary, number)).collect();
        for (path, packet) in packets.iter().enumerate() {
            if key
                .as_ref()
                .zip(packet.as_ref())
                .is_some_and(|(key, it)| it.part != Some(key.part(path)))
            {
                readers[path].health.note_false(number);
            }
        }
        let fingerprint = summary.coding.fingerprint(number);
        let decoded = code::decode(summary.coding.params, &packets, fingerprint).ok();
        let mut decoded = decoded.or_else(|| salvaged(summary, number, &packets))?;
        if decoded.block.len() != summary.layout(number).source_len() {
            return None;
        }
        decoded.liars.iter().for_each(|path| readers[path].health.note_false(number));
        decoded.suspects.iter().for_each(|path| readers[path].health.suspect_blocks += 1);
        if let Some(key) = key {
            key.apply(number, &mut decoded.block);
            decoded.erased.iter().for_each(|range| decoded.block[range.clone()].fill(0));
        }
        Some(decoded)
    }
}

/// Pieces together a block of which more than T packets are bad. The result counts only if its
/// header, with the fingerprint and the inner products, matches the header in some share.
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
    /// This many bytes, of which nothing is known.
    Lost(u64),
}

/// Takes the summary with the most intact copies. With at most T bad shares, the true summary has at least
/// 2(N − T) of the 2N copies. With more, one copy is enough to save the blocks that survive.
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
    // If only a few shares claim a newer version, that is just damage.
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
