//! The clock and the source of randomness of the client's machine.

use super::record::Version;

pub(super) trait Machine: Send + Sync {
    /// The time in microseconds since 1970.
    fn now(&self) -> u64;

    fn salt(&self) -> [u8; 16];

    fn seconds(&self) -> u64 {
        self.now() / 1_000_000
    }

    fn version_after(&self, floor: u64) -> Version {
        Version::at(self.now(), floor, self.salt())
    }
}

pub(super) struct ThisMachine;

impl Machine for ThisMachine {
    fn now(&self) -> u64 {
        std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64
    }

    fn salt(&self) -> [u8; 16] {
        crate::wire::random_bytes()
    }
}
