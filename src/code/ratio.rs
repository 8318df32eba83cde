use std::cmp::Ordering;
use std::fmt;

/// An exact fraction that is not negative, for rates and erased shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ratio {
    numerator: u64,
    denominator: u64,
}

impl Ratio {
    /// The fraction 0.
    pub const ZERO: Self = Self { numerator: 0, denominator: 1 };
    /// The fraction 1.
    pub const ONE: Self = Self { numerator: 1, denominator: 1 };

    /// The fraction in lowest terms, or `None` where the denominator is zero.
    pub fn new(numerator: u32, denominator: u32) -> Option<Self> {
        (denominator != 0).then(|| Self::reduced(numerator.into(), denominator.into()))
    }

    /// The nearest floating-point number.
    pub fn to_f64(self) -> f64 {
        self.numerator as f64 / self.denominator as f64
    }

    pub(crate) fn of(numerator: usize, denominator: usize) -> Self {
        Self::reduced(numerator as u128, denominator as u128)
    }

    /// The numerator and the denominator, wide enough to multiply.
    pub(crate) fn parts(self) -> (u128, u128) {
        (self.numerator.into(), self.denominator.into())
    }

    /// Both terms must fit 64 bits once reduced. Users' fractions have 32 bits, and codes add under 20.
    pub(crate) fn reduced(numerator: u128, denominator: u128) -> Self {
        let (mut divisor, mut rest) = (denominator, numerator);
        while rest != 0 {
            (divisor, rest) = (rest, divisor % rest);
        }
        Self {
            numerator: (numerator / divisor) as u64,
            denominator: (denominator / divisor) as u64,
        }
    }

    /// `self × first + (1 − self) × second`, for a share of at most 1.
    pub(crate) fn blend(self, first: Self, second: Self) -> Self {
        let ((part, whole), (a, b), (c, d)) = (self.parts(), first.parts(), second.parts());
        Self::reduced(part * a * d + (whole - part) * c * b, whole * b * d)
    }

    /// This share of `amount`, rounded down.
    pub(crate) fn share_of(self, amount: usize) -> usize {
        let (part, whole) = self.parts();
        (amount as u128 * part / whole) as usize
    }
}

impl Ord for Ratio {
    fn cmp(&self, other: &Self) -> Ordering {
        let ((a, b), (c, d)) = (self.parts(), other.parts());
        (a * d).cmp(&(c * b))
    }
}

impl PartialOrd for Ratio {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Ratio {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.denominator {
            1 => f.pad(&self.numerator.to_string()),
            _ => f.pad(&format!("{}/{}", self.numerator, self.denominator)),
        }
    }
}
