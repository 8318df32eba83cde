//! Each path's rate and state through a run.

use std::time::{Duration, Instant};

use crate::service::{Monitor, PathSnapshot, PathState};

const STEP: Duration = Duration::from_millis(200);

/// What the paths did in the time up to `at`.
pub(crate) struct Moment {
    pub at: Duration,
    /// Each path's bytes a second, and its state.
    pub paths: Vec<(f64, PathState)>,
}

/// Runs `work`, and meanwhile looks at `monitor`.
pub(super) async fn record<T>(
    monitor: &Monitor,
    work: impl Future<Output = T>,
) -> (T, Vec<Moment>) {
    let (began, mut work) = (Instant::now(), std::pin::pin!(work));
    let (mut moments, mut before) = (Vec::<Moment>::new(), monitor.snapshot().paths);
    loop {
        if let Ok(result) = tokio::time::timeout(STEP, &mut work).await {
            return (result, moments);
        }
        let (at, now) = (began.elapsed(), monitor.snapshot().paths);
        let time = at - moments.last().map_or(Duration::ZERO, |it| it.at);
        let look = |(old, new): (&PathSnapshot, &PathSnapshot)| {
            (new.rate_since(old, time), state_since(old, new))
        };
        moments.push(Moment { at, paths: before.iter().zip(&now).map(look).collect() });
        before = now;
    }
}

/// A monitor remembers a lie for a minute, which would hide when it was told.
fn state_since(old: &PathSnapshot, new: &PathSnapshot) -> PathState {
    match () {
        _ if new.lies + new.suspicions > old.lies + old.suspicions => PathState::Lying,
        _ if new.connections == 0 => PathState::Down,
        _ if new.late_blocks > old.late_blocks => PathState::Late,
        _ => PathState::Up,
    }
}
