use std::fmt;

use zeroize::Zeroizing;

/// 32 secret bytes: the end-to-end secret, or the seed of a key pair. It never prints itself.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(Zeroizing<[u8; 32]>);

impl Secret {
    pub fn generate() -> Self {
        Self::from(random_bytes())
    }

    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// An independent secret for one purpose.
    pub fn derive(&self, purpose: &str) -> Self {
        Self::from(blake3::derive_key(purpose, self.expose()))
    }
}

impl From<[u8; 32]> for Secret {
    fn from(bytes: [u8; 32]) -> Self {
        Self(Zeroizing::new(bytes))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

/// Bytes from the operating system's generator.
pub(crate) fn random_bytes<const LEN: usize>() -> [u8; LEN] {
    let mut bytes = [0; LEN];
    getrandom::fill(&mut bytes).expect("no key is safe to make without the system's generator");
    bytes
}
