//! The figures of a whole copy, and its progress, as rsync prints them.

use std::time::Duration;

use super::numbers::Numbers;
use crate::transfer::Report;
use crate::wire::change::{Action, Change, Means};
use crate::wire::records::Census;

/// What the changes have added up to so far.
#[derive(Default)]
pub(super) struct Stats {
    created: Census,
    deleted: Census,
    sent_files: u64,
    pub sent_bytes: u64,
}

/// The bytes on all paths, from the user's end and to it.
#[derive(Clone, Copy)]
pub(in crate::cli::cp) struct Traffic {
    pub sent: u64,
    pub received: u64,
}

impl Stats {
    pub fn add(&mut self, change: &Change) {
        match change.action {
            Action::Delete => self.deleted[change.kind as usize] += 1,
            Action::MakeWay => {}
            _ if change.differences.is_none() => self.created[change.kind as usize] += 1,
            _ => {}
        }
        if change.means == Means::Sent {
            self.sent_files += 1;
            self.sent_bytes = self.sent_bytes.saturating_add(change.size);
        }
    }

    pub fn table(
        &self,
        Report { receipt, .. }: &Report,
        traffic: Traffic,
        numbers: Numbers,
    ) -> String {
        let literal =
            if receipt.is_dry_run { 0 } else { receipt.bytes.saturating_sub(receipt.reused_bytes) };
        // A stream has no size until it has been sent.
        let (total, sent) = (receipt.listed_bytes.max(literal), self.sent_bytes.max(literal));
        // Deletions are told as they are foreseen, and a failure may call them off.
        let deleted = match receipt.deleted_entries < self.deleted.iter().sum() {
            true => numbers.count(receipt.deleted_entries),
            false => by_kind(self.deleted, numbers),
        };
        let bytes = |number| format!("{} bytes", numbers.size(number));
        let rows = [
            ("Number of files", by_kind(receipt.listed, numbers)),
            ("Number of created files", by_kind(self.created, numbers)),
            ("Number of deleted files", deleted),
            ("Number of regular files transferred", numbers.count(self.sent_files)),
            ("Total file size", bytes(total)),
            ("Total transferred file size", bytes(sent)),
            ("Literal data", bytes(literal)),
            ("Matched data", bytes(if receipt.is_dry_run { 0 } else { sent - literal })),
            ("Total bytes sent", numbers.size(traffic.sent)),
            ("Total bytes received", numbers.size(traffic.received)),
        ];
        rows.map(|(name, value)| format!("\n{name}: {value}")).concat()
    }

    /// The line of `--info=progress2`. The last line has the time that was taken, and any other the time to go.
    pub fn progress(
        &self,
        (done, total): (u64, u64),
        elapsed: Duration,
        listed: Option<u64>,
        numbers: Numbers,
    ) -> String {
        let (rate, total) = (done as f64 / elapsed.as_secs_f64().max(0.001), total.max(done));
        let percent =
            (u128::from(done) * 100).checked_div(total.into()).unwrap_or(listed.map_or(0, |_| 100));
        let power = (rate.log(1024.0) as usize).clamp(1, 3);
        let seconds = if listed.is_some() {
            elapsed.as_secs()
        } else {
            ((total - done) as f64 / rate.max(1.0)) as u64
        };
        let end = listed
            .map(|all| format!(" (xfr#{}, to-chk=0/{all})", self.sent_files))
            .unwrap_or("  ".to_owned());
        format!(
            "\r{:>15} {percent:>3}% {:>7.2}{}B/s {:>4}:{:02}:{:02}{end}",
            numbers.size(done),
            rate / 1024_f64.powi(power as i32),
            ['k', 'M', 'G'][power - 1],
            seconds / 3600,
            seconds / 60 % 60,
            seconds % 60
        )
    }
}

fn by_kind(census: Census, numbers: Numbers) -> String {
    let kinds = ["reg", "dir", "link", "dev", "special"]
        .into_iter()
        .zip(census)
        .filter(|(_, count)| *count > 0);
    let kinds: Vec<_> =
        kinds.map(|(kind, count)| format!("{kind}: {}", numbers.count(count))).collect();
    let total = numbers.count(census.into_iter().fold(0, u64::saturating_add));
    if kinds.is_empty() { total } else { format!("{total} ({})", kinds.join(", ")) }
}

/// The two lines that end rsync's output.
pub(super) fn closing_lines(
    Report { receipt, elapsed, .. }: &Report,
    traffic: Traffic,
    numbers: Numbers,
) -> [String; 2] {
    let (Traffic { sent, received }, total) = (traffic, receipt.listed_bytes);
    let both = (sent + received).max(1) as f64;
    let rate = numbers.rate(both / elapsed.as_secs_f64().max(0.001));
    let (speedup, end) =
        (numbers.ratio(total as f64 / both), if receipt.is_dry_run { " (DRY RUN)" } else { "" });
    [
        format!(
            "sent {} bytes  received {} bytes  {rate} bytes/sec",
            numbers.size(sent),
            numbers.size(received)
        ),
        format!("total size is {}  speedup is {speedup}{end}", numbers.size(total)),
    ]
}
