//! Codes one block for three paths, and decodes it after a loss, a lie and a perfect forgery.
//!
//! Run it with `cargo run --no-default-features --example block`. `docs/code.md` works through
//! the same forgery by hand.

use std::error::Error;

use vpec::code::{Code, Fingerprint, Params, decode, syndrome_graph};

/// The code reads a block as 7-byte little-endian integers.
const SYMBOL: usize = 7;
/// At N = 3 a block is three layers of two rows.
const ROWS: usize = 6;
const ROW: usize = 100 * SYMBOL;

fn main() -> Result<(), Box<dyn Error>> {
    let params = Params::new(3, 1)?;
    let code = Code::polytope(params);
    println!("{code}: R = {}, D = {}", code.rate(), code.max_erasure());

    let block = block_of([[2, 1], [1, 2], [1, 2], [3, 3], [3, 3], [2, 1]]);
    let fingerprint = Some(Fingerprint::keyed(&[7; 32], 0));
    let encode = |block: &[u8]| -> Result<Vec<Option<Vec<u8>>>, Box<dyn Error>> {
        let packets = code.encode(block.to_vec(), fingerprint)?;
        Ok(packets.iter().map(|packet| Some(packet.to_vec())).collect())
    };
    let sent = encode(&block)?;

    let mut packets = sent.clone();
    packets[2] = None;
    assert_eq!(decode(params, &packets, fingerprint)?.block, block);
    println!("path 3 is lost: the block is whole");

    let mut packets = sent.clone();
    packets[1].iter_mut().for_each(|packet| packet[1000] ^= 1);
    let decoded = decode(params, &packets, fingerprint)?;
    assert_eq!(decoded.block, block);
    println!("path 2 flips a bit: the block is whole, liars: {}", decoded.liars);

    // A rival block with the same inner products, and the same rows on path 3. Path 1 sends its
    // rows of the rival under the true header.
    let rival = encode(&block_of([[1, 2], [2, 1], [2, 1], [3, 3], [3, 3], [1, 2]]))?;
    let mut packets = sent.clone();
    if let (Some(packet), Some(rival)) = (&mut packets[0], &rival[0]) {
        // The layout takes 6 bytes, and the fingerprint 32.
        packet[38..].copy_from_slice(&rival[38..]);
    }
    println!("path 1 forges: certified paths: {}", syndrome_graph(params, &packets)?.certified());

    let decoded = decode(params, &packets, None)?;
    assert_eq!((decoded.suspects.len(), decoded.erased.is_empty()), (2, false));
    println!("  the code alone: erased {:?}, suspects: {}", decoded.erased, decoded.suspects);

    let decoded = decode(params, &packets, fingerprint)?;
    assert_eq!(decoded.block, block);
    println!("  with the fingerprint: the block is whole, liars: {}", decoded.liars);
    Ok(())
}

/// A block whose rows start with these symbols, and go on with zeros.
fn block_of(rows: [[u8; 2]; ROWS]) -> Vec<u8> {
    let mut block = vec![0; ROWS * ROW];
    for (row, [first, second]) in block.chunks_mut(ROW).zip(rows) {
        (row[0], row[SYMBOL]) = (first, second);
    }
    block
}
