//! Each of the usual codes gets its own copy of the vector loops. The code's weights then become a
//! few additions, and its sums stay in registers.

use super::{Encoded, Row, avx2::Avx2, avx512};
use crate::code::weights::{carry_bits, parity_table};

/// Runs the body for each `$i` below `$count`, which is at most 5. With plain loops the compiler
/// leaves the sums in memory.
macro_rules! unrolled {
    ($i:ident < $count:expr => $body:expr) => {
        unrolled!($i, $count, $body, 0 1 2 3 4)
    };
    ($i:ident, $count:expr, $body:expr, $($value:literal)*) => {{
        $(let $i = std::convert::identity($value);
        if $i < $count {
            $body;
        })*
    }};
}

/// For weights up to 5: adds the rows that weigh 5, then those that weigh at least 4, and so on.
macro_rules! weighted_sum {
    ($add:ident, $zero:expr, $weights:expr, $symbols:expr) => {{
        let (mut heavier, mut sum) = ($zero, $zero);
        unrolled!(step < 5 => {
            unrolled!(i < $symbols.len() => if $weights[i] == 5 - step {
                heavier = $add(heavier, $symbols[i]);
            });
            sum = $add(sum, heavier);
        });
        sum
    }};
}

type Encoder = fn(&[Row<'_>]) -> Option<Encoded>;

/// The loops of one code. Each gives `None` on a processor that cannot run it.
pub(super) struct Usual {
    /// The fastest encoder comes first.
    pub encoders: [Encoder; 2],
    pub has_parity: fn(&[Row<'_>], &[Row<'_>]) -> Option<bool>,
}

impl Usual {
    /// The loops for this layer, if its code and its length have any.
    pub fn find(source: &[Row<'_>], weights: &[&[u64]]) -> Option<Self> {
        let usual = match (source.len(), weights.len()) {
            (2, 1) => Self::of::<2, 1>(),
            (3, 1) => Self::of::<3, 1>(),
            (4, 1) => Self::of::<4, 1>(),
            (3, 2) => Self::of::<3, 2>(),
            (4, 2) => Self::of::<4, 2>(),
            (5, 2) => Self::of::<5, 2>(),
            (4, 3) => Self::of::<4, 3>(),
            (5, 3) => Self::of::<5, 3>(),
            _ => return None,
        };
        let standard = parity_table(weights.len()).iter().map(|row| &row[..source.len()]);
        let suits = source[0].symbols().is_multiple_of(8) && standard.eq(weights.iter().copied());
        suits.then_some(usual)
    }

    fn of<const K: usize, const T: usize>() -> Self {
        Self {
            encoders: [avx512::try_encode::<K, T>, |source| {
                Some(Avx2::detect()?.encode::<K, T>(source))
            }],
            has_parity: |source, parity| Some(Avx2::detect()?.has_parity::<K, T>(source, parity)),
        }
    }
}

/// The weights and the carry bits of each standard parity row.
pub(super) const fn standard<const K: usize, const T: usize>() -> [(&'static [u64], usize); T] {
    let (mut rows, mut t) = ([(&[] as &[u64], 0); T], 0);
    while t < T {
        let weights = parity_table(T)[t].split_at(K).0;
        rows[t] = (weights, carry_bits(weights));
        t += 1;
    }
    rows
}
