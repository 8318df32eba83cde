mod model;
mod properties;

use super::*;

fn all_params() -> impl Iterator<Item = Params> {
    (1..=MAX_PATHS).flat_map(|n| (0..n).filter_map(move |t| Params::new(n, t).ok()))
}

fn random_bytes(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

fn packets_of(code: &Code, block: &[u8], fingerprint: Option<Fingerprint>) -> Vec<Option<Vec<u8>>> {
    let packets = code.encode(block.to_vec(), fingerprint).unwrap();
    packets.iter().map(|packet| Some(packet.to_vec())).collect()
}
