//! The decoder that all codes share: agree on a header, list the candidates, and intersect them.

use std::ops::Range;

use super::erasures::Intersection;
use super::fingerprint::FINGERPRINT_BYTES;
use super::header::Layout;
use super::scheme::Segment;
use super::{Fingerprint, Params, PathSet, SyndromeGraph};

/// The detecting code has no graph to prune its search. Past this many sets of packets, which
/// covers every N up to 8, the decoder gives up and erases the block.
const MAX_BLIND_CLIQUES: usize = 128;

/// What is certain about a block.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decoded {
    /// The block, with erased bytes zeroed.
    pub block: Vec<u8>,
    /// The erased bytes, in rising order and without overlap.
    pub erased: Vec<Range<usize>>,
    /// Paths whose packet differs from every candidate.
    pub liars: PathSet,
    /// Paths whose packet differs from some candidates, but not all.
    pub suspects: PathSet,
}

/// Why nothing can be said about a block. Each refusal proves that more than T packets were missing or
/// false.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// Fewer than N − T packets are well formed and share a header.
    #[error("too few packets share a header")]
    NoHeader,
    /// No block fits N − T of the packets and the fingerprint.
    #[error("no block fits enough of the packets")]
    NoCandidate,
}

/// Decodes a block from what each path delivered: `packets[i]` came by path i, or is `None`.
///
/// With at most T packets missing or false, no byte is wrong and the block is never refused.
/// `fingerprint` must be the one that the block was encoded with. Only the first N packets count.
pub fn decode<P: AsRef<[u8]>>(
    params: Params,
    packets: &[Option<P>],
    fingerprint: Option<Fingerprint>,
) -> Result<Decoded, Refusal> {
    Received::agree(params, &slices(params, packets))?.decode(fingerprint)
}

/// What `decode` gives where an attacker can give any block the fingerprint. Only drills use this.
#[cfg(feature = "net")]
pub(crate) fn decode_with_broken_fingerprint<P: AsRef<[u8]>>(
    params: Params,
    packets: &[Option<P>],
) -> Result<Decoded, Refusal> {
    Received::agree(params, &slices(params, packets))?.decode_with(Some(&|_| true))
}

/// The syndrome graph of the packets that share the agreed header, for study and reports.
pub fn syndrome_graph<P: AsRef<[u8]>>(
    params: Params,
    packets: &[Option<P>],
) -> Result<SyndromeGraph, Refusal> {
    Received::agree(params, &slices(params, packets))
        .map(|received| received.graph(received.agreeing))
}

fn slices<P: AsRef<[u8]>>(params: Params, packets: &[Option<P>]) -> Vec<Option<&[u8]>> {
    (0..params.paths()).map(|path| Some(packets.get(path)?.as_ref()?.as_ref())).collect()
}

/// The packets of one block, cut up as the agreed header says.
pub(super) struct Received<'a> {
    params: Params,
    layout: Layout,
    digest: &'a [u8],
    pieces: Vec<SegmentParts<'a>>,
    present: PathSet,
    /// The packets that have this header and the length that it implies.
    agreeing: PathSet,
}

/// One segment's share of the header and of every packet.
struct SegmentParts<'a> {
    products: &'a [u8],
    bodies: Vec<&'a [u8]>,
}

/// Whether a candidate has the header's fingerprint.
type Filter<'a> = &'a dyn Fn(&[u8]) -> bool;

/// A place where some packets encode no common source.
#[derive(Clone, Copy)]
struct Conflict {
    segment: usize,
    layer: usize,
}

impl<'a> Received<'a> {
    /// Takes the header that a quorum of packets share. Two headers cannot both have a quorum.
    fn agree(params: Params, packets: &[Option<&'a [u8]>]) -> Result<Self, Refusal> {
        let proposals = packets.iter().flatten().filter_map(|packet| {
            let layout = Layout::parse(params, packet)?;
            let header = packet.get(..layout.header_len())?;
            Some(Self::under(params, layout, header, packets))
        });
        proposals.into_iter().find(|r| r.agreeing.len() >= params.quorum()).ok_or(Refusal::NoHeader)
    }

    pub fn under(
        params: Params,
        layout: Layout,
        header: &'a [u8],
        packets: &[Option<&'a [u8]>],
    ) -> Self {
        let mut bodies: Vec<Option<&[u8]>> = (packets.iter().enumerate())
            .map(|(path, packet)| {
                packet.filter(|p| p.len() == layout.packet_len(path))?.strip_prefix(header)
            })
            .collect();
        let agreeing = PathSet::filled(&bodies);
        let (digest, mut products) =
            header[layout.fingerprint_offset()..].split_at(FINGERPRINT_BYTES);
        let cut = |segment: &Segment| SegmentParts {
            products: products.split_off(..segment.products_len()).unwrap_or_default(),
            bodies: (bodies.iter_mut().enumerate())
                .map(|(path, body)| {
                    body.as_mut().and_then(|b| b.split_off(..segment.body_len(path)))
                })
                .map(Option::unwrap_or_default)
                .collect(),
        };
        let pieces = layout.segments.iter().map(cut).collect();
        Self { params, layout, digest, pieces, present: PathSet::filled(packets), agreeing }
    }

    pub fn decode(&self, fingerprint: Option<Fingerprint>) -> Result<Decoded, Refusal> {
        let matches = fingerprint.map(|f| move |block: &[u8]| f.of(block) == *self.digest);
        self.decode_with(matches.as_ref().map(|matches| matches as _))
    }

    pub fn decode_with(&self, fingerprint: Option<Filter<'_>>) -> Result<Decoded, Refusal> {
        let mut looped = self.agreeing;
        while looped.len() >= self.params.quorum() {
            match self.rebuild(looped) {
                // Every clique lies within these packets, so there is no other candidate.
                Ok(block) => {
                    let checked = fingerprint.is_some() || looped == self.params.all_paths();
                    let only =
                        (checked || self.has_stated_products(&block)).then_some((looped, block));
                    return self.intersect(only.into_iter(), fingerprint);
                }
                // Most lies spoil a packet's norm, which is cheap to test in the layer of the conflict.
                Err(conflict @ Conflict { segment, layer }) => {
                    let sound = looped
                        .iter()
                        .filter(|&path| self.fits(segment, (path, path), layer))
                        .collect();
                    if sound == looped {
                        return self.search(looped, conflict, fingerprint);
                    }
                    looped = sound;
                }
            }
        }
        Err(Refusal::NoCandidate)
    }

    pub fn graph(&self, paths: PathSet) -> SyndromeGraph {
        SyndromeGraph::build(paths, self.params.quorum(), |i, j| {
            let mut segments = self.layout.segments.iter().enumerate();
            segments.all(|(index, segment)| {
                (0..segment.layers()).all(|layer| self.fits(index, (i, j), layer))
            })
        })
    }

    fn fits(&self, segment: usize, pair: (usize, usize), layer: usize) -> bool {
        let SegmentParts { products, bodies } = &self.pieces[segment];
        self.layout.segments[segment].fits(products, bodies, pair, layer)
    }

    /// The padded block that all of `paths` encode.
    fn rebuild(&self, paths: PathSet) -> Result<Vec<u8>, Conflict> {
        let mut block =
            Vec::with_capacity(self.layout.segments.iter().map(Segment::padded_len).sum());
        for (index, (segment, piece)) in self.layout.segments.iter().zip(&self.pieces).enumerate() {
            segment
                .rebuild(&piece.bodies, paths, &mut block)
                .map_err(|layer| Conflict { segment: index, layer })?;
        }
        Ok(block)
    }

    fn has_conflict(&self, paths: PathSet, Conflict { segment, layer }: Conflict) -> bool {
        let Segment::Linear(code) = &self.layout.segments[segment] else { return false };
        !code.rebuild_layer(&self.pieces[segment].bodies, paths, layer, &mut Vec::new())
    }

    /// Whether `block` has the header's inner products. If so, the packets that encode it are a clique.
    fn has_stated_products(&self, mut block: &[u8]) -> bool {
        self.layout.segments.iter().zip(&self.pieces).all(|(segment, piece)| {
            let source = block.split_off(..segment.padded_len()).unwrap_or_default();
            let mut products = Vec::new();
            if let Segment::Linear(code) = segment {
                code.write_products(source, &mut products);
            }
            products == piece.products
        })
    }

    /// Finds one candidate for each largest clique of the syndrome graph.
    fn search(
        &self,
        paths: PathSet,
        conflict: Conflict,
        fingerprint: Option<Filter<'_>>,
    ) -> Result<Decoded, Refusal> {
        let cliques = self.graph(paths).cliques();
        let pairs_suffice = self.layout.segments.iter().all(Segment::pairs_suffice);
        if !pairs_suffice && cliques.len() > MAX_BLIND_CLIQUES {
            let (block, erased) =
                Intersection::nothing(self.layout.source_len()).finish(&self.layout);
            return Ok(Decoded { block, erased, liars: self.present - paths, suspects: paths });
        }
        let mut settled: Vec<PathSet> = Vec::new();
        let candidates = cliques.into_iter().filter_map(|clique| {
            if settled.iter().any(|&larger| clique.is_subset(larger)) {
                return None;
            }
            // With no graph to rule them out, most large sets fail at the same conflict as the whole set.
            let is_large = clique.len() > self.params.quorum();
            if !pairs_suffice && is_large && self.has_conflict(clique, conflict) {
                return None;
            }
            let block = self.rebuild(clique).ok();
            if block.is_some() || pairs_suffice {
                settled.push(clique);
            }
            Some((clique, block?))
        });
        self.intersect(candidates, fingerprint)
    }

    /// Keeps what all candidates agree on. Each candidate comes with the packets that encode it.
    ///
    /// The loop goes on after a candidate matches the fingerprint: stopping there would trust the hash.
    fn intersect(
        &self,
        candidates: impl Iterator<Item = (PathSet, Vec<u8>)>,
        fingerprint: Option<Filter<'_>>,
    ) -> Result<Decoded, Refusal> {
        let len = self.layout.source_len();
        let mut common: Option<Intersection> = None;
        let (mut in_some, mut in_all) = (PathSet::default(), self.present);
        for (paths, mut block) in candidates {
            let bad_padding = block.drain(len..).any(|byte| byte != 0);
            if bad_padding || fingerprint.is_some_and(|matches| !matches(&block)) {
                continue;
            }
            (in_some, in_all) = (in_some | paths, in_all & paths);
            match &mut common {
                Some(common) => common.add(&block),
                None => common = Some(Intersection::new(block)),
            }
        }
        let (block, erased) = common.ok_or(Refusal::NoCandidate)?.finish(&self.layout);
        Ok(Decoded { block, erased, liars: self.present - in_some, suspects: in_some - in_all })
    }
}
