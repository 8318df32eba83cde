//! What an end can do beyond the first release. Each addition to the wire is used only once both
//! ends have named it in the handshake.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};

use serde::{Deserialize, Serialize};

/// A set of capabilities, a bit for each. A peer's may have bits that this release does not know.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Capabilities(u64);

/// Each capability that this release has, and what users know it as.
const KNOWN: &[(Capabilities, &str)] = &[
    (Capabilities::PATH_TIMING, "--patience"),
    (Capabilities::OMIT, "--no-perms and --no-times"),
    (Capabilities::CHANGES, "--allow-changes"),
    (Capabilities::ZERO_RUNS, "runs of zeros"),
    (Capabilities::STREAMS, "tunnels"),
    (
        Capabilities::SYNC,
        "--to, --dry-run, --delete, --quick-check, --compress, --owners or --xattrs",
    ),
    (Capabilities::AUDITS, "audits"),
    (Capabilities::BOND, "--bond"),
    (Capabilities::LIVE, "UDP tunnels"),
];

impl Capabilities {
    pub const NONE: Self = Self(0);
    /// The receiver takes the sender's patience, and the sender takes a window that has grown.
    pub const PATH_TIMING: Self = Self(1);
    /// The receiver takes the record `Omit`.
    pub const OMIT: Self = Self(1 << 1);
    /// The receiver takes the records `Vanished` and `CloseChanged`.
    pub const CHANGES: Self = Self(1 << 2);
    /// The receiver takes the record `Sparse`, and may reply with `Zeros`.
    pub const ZERO_RUNS: Self = Self(1 << 3);
    /// As a required one: the session carries streams both ways, and no files.
    pub const STREAMS: Self = Self(1 << 4);
    /// The receiver takes a transfer that starts with an `Opening`.
    pub const SYNC: Self = Self(1 << 5);
    /// Statuses have their later fields, and the sending end of a flow answers audits.
    pub const AUDITS: Self = Self(1 << 6);
    /// As a required one: blocks go in pieces, each on one path, and the quorum may be lowered.
    pub const BOND: Self = Self(1 << 7);
    /// As a required one, beside `STREAMS`: the session carries live datagrams both ways.
    pub const LIVE: Self = Self(1 << 8);

    pub fn known() -> Self {
        KNOWN.iter().fold(Self::NONE, |all, (one, _)| all | *one)
    }

    pub fn contains(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }
}

impl fmt::Display for Capabilities {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |bit: u32| match KNOWN.iter().find(|(one, _)| one.0 == 1 << bit) {
            Some((_, name)) => (*name).to_owned(),
            None => format!("capability {bit}"),
        };
        let names: Vec<String> = (0..64).filter(|bit| self.0 >> bit & 1 == 1).map(name).collect();
        f.write_str(&names.join(", "))
    }
}

impl BitOr for Capabilities {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Capabilities {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Capabilities {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}
