//! Keeps a receiver within its limit on open files. Near the limit it does less at once.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::{Resource, getrlimit};

/// The most descriptors that one transfer needs at a time, however little it holds on to.
const PER_TRANSFER: u64 = 12;
/// How many descriptors one transfer usually has open.
const USUAL_PER_TRANSFER: u64 = 6;
/// Descriptors kept back for admin connections, commands and reloads.
const RESERVE: u64 = 16;

static TRANSFERS: AtomicU64 = AtomicU64::new(0);
static HELD: AtomicU64 = AtomicU64::new(0);

/// Counts one descriptor that stays open for long, until this is dropped.
pub(crate) struct Descriptor(());

impl Descriptor {
    pub fn hold() -> Self {
        HELD.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        HELD.fetch_sub(1, Relaxed);
    }
}

/// One transfer's right to open files.
pub(crate) struct Admission(());

impl Admission {
    /// A transfer that would be alone is always admitted.
    pub fn ask() -> Option<Self> {
        let most = (spare() / USUAL_PER_TRANSFER).max(1);
        let admit = |others| (others < most).then_some(others + 1);
        TRANSFERS.fetch_update(Relaxed, Relaxed, admit).ok().map(|_| Self(()))
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        TRANSFERS.fetch_sub(1, Relaxed);
    }
}

/// Whether it is time to let go of every [`Descriptor`] that only saves time.
pub(crate) fn descriptors_are_scarce() -> bool {
    in_use() >= spare() / 4 * 3
}

/// Whether more descriptors than usual may be held, and still leave most for a burst of connections.
pub(crate) fn descriptors_are_plentiful() -> bool {
    in_use() < spare() / 4
}

fn in_use() -> u64 {
    HELD.load(Relaxed) + TRANSFERS.load(Relaxed) * PER_TRANSFER
}

/// How many descriptors the limit left for transfers and each [`Descriptor`], when the first transfer came.
/// The listening sockets were open by then.
fn spare() -> u64 {
    static SPARE: LazyLock<u64> = LazyLock::new(|| {
        let open = std::fs::read_dir("/proc/self/fd").map_or(RESERVE, |all| all.count() as u64);
        let uncounted = open.saturating_sub(HELD.load(Relaxed)) + RESERVE;
        getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).saturating_sub(uncounted)
    });
    *SPARE
}
