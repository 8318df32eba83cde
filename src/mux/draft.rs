//! A message while it is put together. Data stays where it is, so a link can send it without a copy.

use bytes::Bytes;

use super::frame::Header;

/// Shorter data is copied, which costs less than a chunk of its own.
const MIN_CHUNK: usize = 1 << 10;

#[derive(Default)]
pub(super) struct Draft {
    chunks: Vec<Bytes>,
    chunks_len: usize,
    /// What follows the chunks.
    tail: Vec<u8>,
}

impl Draft {
    pub fn len(&self) -> usize {
        self.chunks_len + self.tail.len()
    }

    pub fn add_header(&mut self, header: &Header) {
        header.write(&mut self.tail);
    }

    pub fn add(&mut self, bytes: Bytes) {
        if bytes.len() < MIN_CHUNK {
            return self.tail.extend_from_slice(&bytes);
        }
        self.close_tail();
        self.chunks_len += bytes.len();
        self.chunks.push(bytes);
    }

    pub fn finish(mut self) -> Vec<Bytes> {
        self.close_tail();
        self.chunks
    }

    fn close_tail(&mut self) {
        if !self.tail.is_empty() {
            self.chunks_len += self.tail.len();
            self.chunks.push(std::mem::take(&mut self.tail).into());
        }
    }
}
