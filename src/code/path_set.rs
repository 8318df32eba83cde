use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

use super::MAX_PATHS;

/// A set of paths, which count from 0. It displays them counting from 1, as people do.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct PathSet(pub(crate) u16);

impl PathSet {
    /// Whether `path` is in the set.
    pub fn contains(self, path: usize) -> bool {
        path < MAX_PATHS && self.0 >> path & 1 == 1
    }

    /// The number of paths.
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether there are no paths.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The paths in rising order.
    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        (0..MAX_PATHS).filter(move |&path| self.contains(path))
    }

    pub(crate) fn insert(&mut self, path: usize) {
        self.0 |= 1 << path;
    }

    pub(crate) fn remove(&mut self, path: usize) {
        self.0 &= !(1 << path);
    }

    pub(crate) fn is_subset(self, of: Self) -> bool {
        (self - of).is_empty()
    }

    /// The paths whose slot is filled.
    pub(crate) fn filled<T>(slots: &[Option<T>]) -> Self {
        (0..slots.len()).filter(|&p| slots[p].is_some()).collect()
    }
}

/// Panics on a path of [`MAX_PATHS`] or more.
impl FromIterator<usize> for PathSet {
    fn from_iter<I: IntoIterator<Item = usize>>(paths: I) -> Self {
        let mut set = Self::default();
        for path in paths {
            assert!(path < MAX_PATHS, "path {path} is out of range");
            set.insert(path);
        }
        set
    }
}

impl BitOr for PathSet {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for PathSet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for PathSet {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for PathSet {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl fmt::Debug for PathSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

impl fmt::Display for PathSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let numbers: Vec<String> = self.iter().map(|path| (path + 1).to_string()).collect();
        match numbers.is_empty() {
            true => f.pad("none"),
            false => f.pad(&numbers.join(", ")),
        }
    }
}
