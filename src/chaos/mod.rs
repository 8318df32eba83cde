//! The adversary: attacks, the proxy that runs them, and drills.
