//! Which live packets one path has brought, and when the sender is told.

use std::time::{Duration, Instant};

use crate::wire::live::{MAX_REPORT_GAP, Report};

/// A report goes after this many packets, so that several reports cover each packet.
const PACKETS_IN_REPORT: u32 = 16;
/// Reports are this close while one of the last `FRESH_LOSS` packets is missing, since its repeat waits for them.
const LOSS_GAP: Duration = Duration::from_millis(3);
const FRESH_LOSS: u32 = 4;
/// A missing packet counts as lost once this many later ones have been sent.
const LOST_AFTER: u32 = 16;

pub(super) struct Reporter {
    report: Report,
    zero: Instant,
    newest_at: Instant,
    reported_at: Instant,
    unreported: u32,
    pub is_due: bool,
}

impl Reporter {
    pub fn new(path: usize, now: Instant) -> Self {
        let report = Report { path: path as u8, ..Report::default() };
        Self { report, zero: now, newest_at: now, reported_at: now, unreported: 0, is_due: false }
    }

    /// Returns how many packets now count as lost.
    pub fn on_packet(&mut self, serial: u64, now: Instant) -> u64 {
        let Report { newest, missing, arrived_at, .. } = &mut self.report;
        self.unreported = self.unreported.saturating_add(1);
        if serial <= *newest {
            *missing &= !1u128.unbounded_shl((*newest - serial).min(128) as u32);
            return 0;
        }
        // Packets before a stream's first were sent on another stream.
        let (ahead, is_first) = (serial - *newest, *newest == 0);
        let (shift, recent) = (ahead.min(128) as u32, |bits: u128| {
            u64::from((bits % (1 << LOST_AFTER)).count_ones())
        });
        let in_doubt = recent(*missing) + ahead - 1;
        *missing = missing.unbounded_shl(shift) | !u128::MAX.unbounded_shl(shift) & !1;
        (*newest, *arrived_at, self.newest_at) =
            (serial, (now - self.zero).as_micros() as u64, now);
        if is_first { 0 } else { in_doubt.saturating_sub(recent(*missing)) }
    }

    /// Notes whether a report is due, and if it is not, returns when one will be.
    pub fn tick(&mut self, now: Instant) -> Option<Instant> {
        let gap = match self.unreported {
            0 => return None,
            PACKETS_IN_REPORT.. => Duration::ZERO,
            _ if !self.report.missing.is_multiple_of(1 << FRESH_LOSS) => LOSS_GAP,
            _ => MAX_REPORT_GAP,
        };
        self.is_due = now >= self.reported_at + gap;
        (!self.is_due).then_some(self.reported_at + gap)
    }

    pub fn poll(&mut self, now: Instant) -> Option<Report> {
        std::mem::take(&mut self.is_due).then(|| {
            (self.unreported, self.reported_at) = (0, now);
            let held = (now - self.newest_at).as_micros().try_into().unwrap_or(u32::MAX);
            Report { held, ..self.report }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_has_just_the_packets_that_came_and_each_loss_counts_once() {
        let (now, mut rng) = (Instant::now(), fastrand::Rng::with_seed(1));
        let (mut reporter, mut came, mut lost) = (Reporter::new(0, now), vec![1], 0);
        came.extend(
            (2..1000).filter(|it| rng.u8(..5) > 0 && !(300..500).contains(it)).chain(1000..1020),
        );
        came.swap(10, 12);
        for (index, &serial) in came.iter().enumerate() {
            lost += reporter.on_packet(serial, now);
            let report = reporter.report;
            let covered = report.newest.saturating_sub(127).max(1)..=report.newest + 1;
            assert!(
                covered.into_iter().all(|it| report.has(it) == came[..=index].contains(&it)),
                "{serial}"
            );
        }
        assert_eq!(lost, 1019 - came.len() as u64);
    }
}
