//! Reed-Solomon encoding by ISA-L, from Debian's libisal-dev.

use std::ffi::c_int;

#[link(name = "isal")]
unsafe extern "C" {
    fn gf_gen_cauchy1_matrix(matrix: *mut u8, rows: c_int, width: c_int);
    fn ec_init_tables(width: c_int, rows: c_int, matrix: *const u8, tables: *mut u8);
    fn ec_encode_data(
        len: c_int,
        width: c_int,
        rows: c_int,
        tables: *const u8,
        data: *const *const u8,
        parity: *const *mut u8,
    );
    safe fn gf_mul(a: u8, b: u8) -> u8;
}

pub struct Encoder<'a> {
    shards: &'a [&'a [u8]],
    weights: Vec<u8>,
    tables: Vec<u8>,
    parity: Vec<Vec<u8>>,
}

impl<'a> Encoder<'a> {
    pub fn new(shards: &'a [&'a [u8]], rows: usize) -> Self {
        let (width, len) = (shards.len(), shards[0].len());
        assert!(shards.iter().all(|shard| shard.len() == len));
        let (mut matrix, mut tables) =
            (vec![0; (width + rows) * width], vec![0; 32 * width * rows]);
        // SAFETY: both buffers have the sizes that erasure_code.h asks for.
        unsafe {
            gf_gen_cauchy1_matrix(matrix.as_mut_ptr(), (width + rows) as c_int, width as c_int);
            ec_init_tables(
                width as c_int,
                rows as c_int,
                matrix[width * width..].as_ptr(),
                tables.as_mut_ptr(),
            );
        }
        Self {
            shards,
            weights: matrix.split_off(width * width),
            tables,
            parity: vec![vec![0; len]; rows],
        }
    }

    pub fn encode(&mut self) {
        let data: Vec<_> = self.shards.iter().map(|shard| shard.as_ptr()).collect();
        let parity: Vec<_> = self.parity.iter_mut().map(|shard| shard.as_mut_ptr()).collect();
        let [len, width, rows] =
            [self.shards[0].len(), data.len(), parity.len()].map(|n| n as c_int);
        // SAFETY: every shard has `len` bytes, and the tables were made for this shape.
        unsafe {
            ec_encode_data(len, width, rows, self.tables.as_ptr(), data.as_ptr(), parity.as_ptr())
        }
    }

    pub fn check(&self) {
        for (weights, parity) in self.weights.chunks(self.shards.len()).zip(&self.parity) {
            let at = |at: usize| {
                weights
                    .iter()
                    .zip(self.shards)
                    .fold(0, |sum, (&w, shard)| sum ^ gf_mul(w, shard[at]))
            };
            assert!((0..parity.len()).map(at).eq(parity.iter().copied()));
        }
    }
}
