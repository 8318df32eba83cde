//! Whether someone is typing through a tunnel, so that bulk must keep its queues short.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::mux::Message;

/// How long a stream counts as interactive after a short write.
const MEMORY: Duration = Duration::from_secs(10);
/// Beyond this many streams, only the latest are remembered.
const MANY: usize = 64;

/// By stream, when its last short write stops counting.
#[derive(Default)]
pub(super) struct Typists(HashMap<u64, Instant>);

impl Typists {
    /// Returns until when the tunnel is interactive. A stream that turns to bulk was only a request or a header.
    pub fn note(&mut self, message: &Message, now: Instant) -> Instant {
        self.0.extend(message.light_streams.iter().map(|&stream| (stream, now + MEMORY)));
        message.bulk_streams.iter().for_each(|stream| _ = self.0.remove(stream));
        let until = self.0.values().copied().max().unwrap_or(now);
        if self.0.len() > MANY {
            self.0.retain(|_, own| *own == until);
        }
        until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_before_a_download_is_no_keystroke_and_a_keystroke_beside_it_is() {
        let (mut typists, now) = (Typists::default(), Instant::now());
        let mut is_interactive = |light: &[u64], bulk: &[u64]| {
            let (light_streams, bulk_streams) = (light.to_vec(), bulk.to_vec());
            typists.note(
                &Message { chunks: Vec::new(), is_prompt: true, light_streams, bulk_streams },
                now,
            ) > now
        };
        assert!(is_interactive(&[1], &[]) && !is_interactive(&[], &[1]));
        assert!(is_interactive(&[2], &[1]) && is_interactive(&[], &[1]));
    }
}
