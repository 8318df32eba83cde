//! Keeps the objects that are under way to what the link can finish soon. More would only starve each
//! other, until sound places were taken for dead.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use crate::sync::Lock;

/// The window aims to hold as many bytes as the link moves in this time.
const TARGET: Duration = Duration::from_secs(15);
const WINDOW: std::ops::RangeInclusive<u64> = 256 << 10..=96 << 20;
/// The bytes that an object counts as: at least enough for its requests, and at most the part that is in memory.
const COST: std::ops::RangeInclusive<u64> = 32 << 10..=16 << 20;

pub(crate) struct Pace {
    /// Objects wait for their turns on this lock, which serves them in order.
    queue: tokio::sync::Mutex<()>,
    state: Mutex<State>,
    ended: watch::Sender<()>,
}

struct State {
    window: u64,
    under_way: u64,
    finished: u64,
}

/// One object's permission to move. If it is dropped without `finish`, nothing is learned about the link.
pub(crate) struct Turn {
    pace: Arc<Pace>,
    bytes: u64,
    began: Instant,
    finished_before: u64,
}

fn cost(bytes: u64) -> u64 {
    bytes.clamp(*COST.start(), *COST.end())
}

impl Pace {
    pub fn new() -> Arc<Self> {
        let state = Mutex::new(State { window: *WINDOW.start(), under_way: 0, finished: 0 });
        Arc::new(Self { queue: Default::default(), state, ended: watch::Sender::new(()) })
    }

    pub async fn turn(self: &Arc<Self>, bytes: u64) -> Turn {
        let (_first, mut ended) = (self.queue.lock().await, self.endings());
        loop {
            if let Some(turn) = self.try_turn(bytes) {
                return turn;
            }
            let _ = ended.changed().await;
        }
    }

    fn try_turn(self: &Arc<Self>, bytes: u64) -> Option<Turn> {
        let mut state = self.state.locked();
        (state.under_way == 0 || state.under_way + cost(bytes) <= state.window).then(|| {
            state.under_way += cost(bytes);
            Turn {
                pace: self.clone(),
                bytes,
                began: Instant::now(),
                finished_before: state.finished,
            }
        })
    }

    /// A channel that changes whenever a turn ends.
    pub fn endings(&self) -> watch::Receiver<()> {
        self.ended.subscribe()
    }
}

impl Turn {
    /// For `idle` of its time, the object was waiting for something other than the link.
    pub fn finish(self, idle: Duration) {
        let mut state = self.pace.state.locked();
        state.finished += self.bytes.max(*COST.start());
        let took = self.began.elapsed().saturating_sub(idle).max(Duration::from_millis(1));
        let fitting =
            (state.finished - self.finished_before) as f64 * TARGET.div_duration_f64(took);
        // The first bytes may have passed in a burst, so the window grows by steps.
        state.window = (fitting as u64)
            .min(state.window + 3 * cost(self.bytes))
            .clamp(*WINDOW.start(), *WINDOW.end());
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.pace.state.locked().under_way -= cost(self.bytes);
        self.pace.ended.send_replace(());
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use tokio::time::sleep;

    use super::*;

    /// Sends objects over a link that they share evenly. Returns the longest that one took, and the link's use.
    async fn send(
        count: u32,
        size: u64,
        bytes_per_second: f64,
        latency: Duration,
    ) -> (Duration, f64) {
        let (pace, link, began) = (Pace::new(), tokio::sync::Mutex::new(()), Instant::now());
        let alone = Duration::from_secs_f64(size as f64 / bytes_per_second);
        let one = async |_| {
            let (turn, began) = (pace.turn(size).await, Instant::now());
            for _ in 0..10 {
                let _sending = link.lock().await;
                sleep(alone / 10).await;
            }
            sleep(latency).await;
            turn.finish(Duration::ZERO);
            began.elapsed()
        };
        let longest = join_all((0..count).map(one)).await.into_iter().max().unwrap();
        (longest, (alone * count).div_duration_f64(began.elapsed()))
    }

    #[tokio::test(start_paused = true)]
    async fn the_link_stays_full_and_each_object_ends_soon() {
        let second = Duration::from_secs(1);
        for (count, size, rate, most) in [
            (200, 150_000, 60e3, 25),
            (20, 16 << 20, 180e3, 100),
            (300, 16 << 20, 50e6, 5),
            (3000, 500_000, 5e6, 25),
        ] {
            let (longest, used) = send(count, size, rate, second).await;
            assert!(
                longest < second * most && used > 0.85,
                "{size} at {rate}: {longest:?}, {used}"
            );
        }
    }
}
