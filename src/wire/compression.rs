//! zstd over a transfer's blocks. Each kind of block is one stream, so a block can refer to those
//! before it. A block's last byte says how to read the rest.

use zstd::stream::raw::{DParameter, Decoder, Encoder, InBuffer, Operation, OutBuffer};

use super::Malformed;
use super::frame::Kind;
use crate::code::MAX_BLOCK_LEN;

const AS_IT_IS: u8 = 0;
const STARTS_STREAM: u8 = 1;
const CONTINUES_STREAM: u8 = 2;
/// The most bytes that packing adds to a block.
pub(crate) const OVERHEAD: usize = 1;

const LEVEL: i32 = 3;
/// `LEVEL` looks back 2 MiB. A sender may not make the receiver keep more than twice that.
const MAX_WINDOW_LOG: u32 = 22;
/// Before a stream is started, this many samples from across the block are tried, to see whether it may shrink.
const SAMPLES: usize = 8;
const SAMPLE_LEN: usize = 512;

#[derive(Default)]
pub(crate) struct Compressor {
    /// The stream for each kind of block. A kind has none after a block that went uncompressed.
    streams: [Option<Encoder<'static>>; 2],
    sampler: zstd::bulk::Compressor<'static>,
}

impl Compressor {
    pub fn pack(&mut self, kind: Kind, mut block: Vec<u8>) -> Vec<u8> {
        let (stream, tag) = match self.streams[kind as usize].take() {
            Some(stream) => (Some(stream), CONTINUES_STREAM),
            None => {
                (self.may_shrink(&block).then(|| Encoder::new(LEVEL).ok()).flatten(), STARTS_STREAM)
            }
        };
        if let Some(mut stream) = stream
            && let Some(mut packed) = shrink(&mut stream, &block)
        {
            self.streams[kind as usize] = Some(stream);
            packed.push(tag);
            return packed;
        }
        block.reserve_exact(OVERHEAD);
        block.push(AS_IT_IS);
        block
    }

    fn may_shrink(&mut self, block: &[u8]) -> bool {
        let stretches = block.chunks(block.len().div_ceil(SAMPLES).max(1));
        let samples: Vec<&[u8]> = stretches.map(|it| &it[..it.len().min(SAMPLE_LEN)]).collect();
        let sample = samples.concat();
        self.sampler.compress(&sample).is_ok_and(|packed| packed.len() < sample.len())
    }
}

/// Compresses `block`, if that makes it shorter. After `None` the stream is of no more use.
fn shrink(stream: &mut Encoder<'_>, block: &[u8]) -> Option<Vec<u8>> {
    let mut packed = Vec::with_capacity(block.len());
    let (mut input, mut output) = (InBuffer::around(block), OutBuffer::around(&mut packed));
    while input.pos() < block.len() && output.pos() < block.len() {
        stream.run(&mut input, &mut output).ok()?;
    }
    let unwritten = stream.flush(&mut output).ok()?;
    (unwritten == 0 && output.pos() < block.len()).then_some(packed)
}

#[derive(Default)]
pub(crate) struct Decompressor {
    streams: [Option<Decoder<'static>>; 2],
}

impl Decompressor {
    /// The result is never longer than a block can be.
    pub fn unpack(&mut self, kind: Kind, mut block: Vec<u8>) -> Result<Vec<u8>, Malformed> {
        let (stream, malformed) = (&mut self.streams[kind as usize], Malformed("compressed block"));
        match block.pop() {
            Some(AS_IT_IS) => return Ok(block),
            Some(STARTS_STREAM) => {
                let new = stream.insert(Decoder::new().map_err(|_| malformed)?);
                new.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_LOG))
                    .map_err(|_| malformed)?;
            }
            Some(CONTINUES_STREAM) => {}
            _ => return Err(malformed),
        }
        let stream = stream.as_mut().ok_or(malformed)?;
        let (mut input, mut plain) = (InBuffer::around(&block), Vec::new());
        while input.pos() < block.len() || plain.len() == plain.capacity() {
            let len = plain.len();
            if len == plain.capacity() {
                plain.reserve_exact(len.max(256 << 10).min(MAX_BLOCK_LEN + 1 - len));
            }
            let mut output = OutBuffer::around_pos(&mut plain, len);
            stream.run(&mut input, &mut output).map_err(|_| malformed)?;
            if plain.len() > MAX_BLOCK_LEN {
                return Err(Malformed("compressed block, which expands beyond 4 MiB"));
            }
        }
        Ok(plain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_mix_of_blocks_comes_back_and_none_grows_by_more_than_its_tag() {
        let (mut rng, mut packer, mut unpacker) =
            (fastrand::Rng::with_seed(1), Compressor::default(), Decompressor::default());
        for _ in 0..200 {
            let len = *rng.choice(&[0, 1, 700, 256 << 10, 300_000]).unwrap();
            let (kind, is_noise) = (rng.choice([Kind::Data, Kind::Metadata]).unwrap(), rng.bool());
            let block: Vec<u8> =
                (0..len).map(|_| rng.u8(..) >> if is_noise { 0 } else { 6 }).collect();
            let packed = packer.pack(kind, block.clone());
            assert!(packed.len() <= if is_noise || len < 700 { len + OVERHEAD } else { len / 2 });
            assert!(unpacker.unpack(kind, packed).unwrap() == block);
        }
    }

    #[test]
    fn a_small_block_cannot_expand_or_look_back_without_bound() {
        let unpack = |packed: Vec<u8>| {
            Decompressor::default().unpack(Kind::Data, [packed, vec![STARTS_STREAM]].concat())
        };
        let zeros = |len| zstd::encode_all(&vec![0; len][..], LEVEL).unwrap();
        assert_eq!(unpack(zeros(MAX_BLOCK_LEN)).unwrap().len(), MAX_BLOCK_LEN);
        for bomb in [zeros(MAX_BLOCK_LEN + 1), zeros(1 << 20).repeat(5)] {
            assert!(bomb.len() < 1000);
            assert!(unpack(bomb).unwrap_err().to_string().contains("expands beyond"));
        }
        // The start of a frame that asks for a window of 128 MiB.
        assert!(unpack(vec![0x28, 0xb5, 0x2f, 0xfd, 0, 17 << 3, 0, 0, 0]).is_err());
    }
}
