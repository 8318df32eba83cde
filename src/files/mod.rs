//! Walking sources, writing results, resume records and erasure maps.

pub(crate) mod map;
