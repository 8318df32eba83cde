//! Picks the cheapest code for the loss that a user can bear.

use super::scheme::Scheme;
use super::{Code, Params, Ratio};

/// The packet size that `block_len` aims for. A block of such packets stays in the L2 cache,
/// and one packet crosses a 100 kbit/s path within the default time-out.
pub(crate) const PACKET_TARGET: usize = 256 << 10;

impl Code {
    /// The code of lowest rate whose worst erased share is at most `max_erasure`.
    ///
    /// The result lies on the lower convex hull of the codes, so it is one code or a mix of two.
    pub fn cheapest(params: Params, max_erasure: Ratio) -> Self {
        let codes = Self::unmixed(params);
        let (bearable, lossy): (Vec<Self>, Vec<Self>) =
            codes.iter().partition(|code| code.max_erasure() <= max_erasure);
        let mixes = lossy.iter().flat_map(|high| {
            bearable.iter().filter_map(move |low| {
                let share = share_between(low.max_erasure(), high.max_erasure(), max_erasure);
                high.time_share(*low, share).ok()
            })
        });
        // Among equal rates the first choice wins, so a plain code is preferred to a mix.
        let choices = bearable.iter().copied().chain(mixes);
        choices.min_by_key(|code| code.rate()).unwrap_or(Self::correcting(params))
    }

    /// The codes that `cheapest` draws on. The detecting code is left out: the polytope code has
    /// the same rate and never erases more.
    pub(crate) fn unmixed(params: Params) -> Vec<Self> {
        let windows = (1..=params.tolerate()).map(Scheme::Window);
        let schemes = [Scheme::Polytope, Scheme::Correcting].into_iter().chain(windows);
        schemes.filter_map(|scheme| Self::new(params, scheme).ok()).collect()
    }
}

/// How far `target` lies along the way from `low` to `high`.
fn share_between(low: Ratio, high: Ratio, target: Ratio) -> Ratio {
    let ((a, b), (c, d), (e, f)) = (low.parts(), high.parts(), target.parts());
    Ratio::reduced((e * b - a * f) * d, (c * b - a * d) * f)
}
