//! How a transfer's result is told: the `done` event, the closing summary, and the exit code.

use bytesize::ByteSize;
use serde_json::{Value, json};

use super::output::path_numbers;
use super::{Exit, Output};
use crate::code::Params;
use crate::text::{count, escape};
use crate::transfer::Report;
use crate::wire::change::Change;
use crate::wire::control::{PathTally, Tally};
use crate::wire::receipt::Receipt;

pub(super) fn warn_without_floor(params: Params) {
    if !params.has_floor() {
        tracing::warn!(
            "with {} paths and T = {}, an attacker who breaks the hash can erase whole blocks, \
             though never alter them; \
             a floor needs {} paths, or a lower --max-erasure",
            params.paths(),
            params.tolerate(),
            params.uncertain() + 1
        );
    }
}

/// The fields of the `done` event.
pub(crate) fn done_fields(report: &Report) -> Value {
    let Report { receipt, tally, .. } = report;
    json!({
        "bytes": receipt.bytes,
        "wire_bytes": report.wire_bytes,
        "erased_bytes": receipt.erased_bytes,
        "reused_bytes": receipt.reused_bytes,
        "files": receipt.files,
        "deleted_entries": receipt.deleted_entries,
        "failed_entries": receipt.failed_entries,
        "blocks": tally.blocks,
        "repaired_blocks": tally.repaired_blocks,
        "short_blocks": tally.short_blocks,
        "audited_blocks": tally.protection.audited_blocks,
        "unprotected_blocks": tally.protection.unprotected_blocks,
        "quorum_lowered": tally.protection.was_lowered,
        "liars": path_numbers(tally.liars()),
        "suspects": path_numbers(tally.suspects()),
        "late": path_numbers(tally.late()),
        "silent": path_numbers(report.silent),
        "seconds": report.elapsed.as_secs_f64(),
    })
}

/// Prints a change's path, or the change as an event.
pub(super) fn tell_change(Change { action, path, .. }: &Change, output: &Output) {
    let path = escape(path);
    output.say(format_args!("{}{path}", if action.deletes() { "deleting " } else { "" }));
    output.event("change", json!({ "action": action.name(), "path": path }));
}

/// Tells the result. A service, which tells many, lists only the paths that gave trouble.
pub(super) fn tell(report: &Report, params: Params, is_service: bool, output: &Output) -> Exit {
    let Report { receipt, tally, .. } = report;
    if receipt.failure.is_none() {
        let mut fields = done_fields(report);
        if let Some(sender) = &report.sender {
            fields["sender"] = sender.as_str().into();
        }
        if receipt.is_dry_run {
            fields["dry_run"] = true.into();
        }
        output.event("done", fields);
        tracing::info!(
            bytes = receipt.bytes,
            files = receipt.files,
            sender = report.sender,
            "{}",
            headline(report, is_service)
        );
    }
    let lists_all = !is_service && receipt.failure.is_none() && params.paths() > 1;
    for (number, path) in (1..).zip(&tally.paths[..params.paths()]) {
        let is_silent = report.silent.contains(number - 1) && receipt.failure.is_none();
        if *path != PathTally::default() || is_silent || lists_all {
            let share = report.is_bonded.then(|| share_carried(tally, number - 1)).flatten();
            tracing::info!(
                "  path {number}: {}{}",
                verdict(path, is_silent, tally.blocks),
                share.unwrap_or_default()
            );
        }
    }
    if let Some((slow, idle)) = unequal_paths(report, params) {
        tracing::info!(
            "path {} set the pace while path {} was mostly idle; unless the two share a link, --bond would be faster",
            slow + 1,
            idle + 1
        );
    }
    match failure(receipt) {
        Some(message) => {
            output.error(&message);
            Exit::Failed
        }
        None if receipt.erased_bytes > 0 => Exit::Erased,
        None => Exit::Complete,
    }
}

/// Whether a signal to either end cut the transfer short.
pub(super) fn was_interrupted(report: &Report) -> bool {
    report.receipt.failure.as_ref().is_some_and(|why| why.ends_with("interrupted"))
}

fn failure(receipt: &Receipt) -> Option<String> {
    let entries = receipt.first_failed_entry.as_ref().map(|first| match receipt.failed_entries {
        1 => format!("1 entry was not delivered: {first}"),
        many => format!("{many} entries were not delivered; the first: {first}"),
    });
    let spared = (receipt.spared_entries > 0).then(|| {
        format!(
            "--max-delete has stopped the deletions, so {} or more stay",
            count(receipt.spared_entries, "stray")
        )
    });
    receipt.failure.clone().or(entries).or(spared)
}

fn headline(report: &Report, is_service: bool) -> String {
    let Report { receipt, tally, .. } = report;
    let size = |bytes| ByteSize(bytes).display().si().to_string();
    let seconds = report.elapsed.as_secs_f64();
    let mut line = match &report.sender {
        Some(name) if is_service => format!("from {name}, received"),
        Some(_) => "received".to_owned(),
        None => "sent".to_owned(),
    };
    let moved = receipt.bytes.saturating_sub(receipt.reused_bytes);
    let deleted = match receipt.deleted_entries {
        0 => None,
        1 => Some("1 entry".to_owned()),
        many => Some(format!("{many} entries")),
    };
    if receipt.is_dry_run {
        let (moved, files) = (size(moved), count(receipt.files, "file"));
        let deleted = deleted.map(|it| format!(", and {it} would be deleted")).unwrap_or_default();
        return format!(
            "dry run, so nothing was changed: of {files}, up to {moved} would be sent{deleted}"
        );
    }
    let speed = size((moved as f64 / seconds) as u64);
    line += &format!(" {} in {seconds:.2} s ({speed}/s)", size(moved));
    if receipt.reused_bytes > 0 {
        line += &format!(", and reused {} that was already there", size(receipt.reused_bytes));
    }
    line += &format!(": {} whole", count(receipt.files, "file"));
    line.extend(deleted.map(|it| format!(", {it} deleted")));
    let unprotected = tally.protection.unprotected_blocks;
    let remarks = [
        (receipt.erased_bytes, format!("{} ERASED", size(receipt.erased_bytes))),
        (tally.repaired_blocks, format!("{} repaired", count(tally.repaired_blocks, "block"))),
        (unprotected, format!("{} UNPROTECTED", count(unprotected, "block"))),
        (
            tally.short_blocks,
            format!("{} decoded without every path", count(tally.short_blocks, "block")),
        ),
    ];
    remarks
        .iter()
        .filter(|(amount, _)| *amount > 0)
        .fold(line, |line, (_, remark)| format!("{line}, {remark}"))
}

fn share_carried(tally: &Tally, path: usize) -> Option<String> {
    let total: f64 = tally.carried.iter().map(|it| it.bytes as f64).sum();
    (total > 0.0)
        .then(|| format!(", carried {:.0}%", 100.0 * tally.carried[path].bytes as f64 / total))
}

/// The path that set the pace of a coded transfer, and one that was far from full. How much faster bonding
/// would be cannot be told, since a packet arrives at the rate of its last hop, which may follow a slow one.
fn unequal_paths(report: &Report, params: Params) -> Option<(usize, usize)> {
    let (seconds, carried) = (report.elapsed.as_secs_f64(), &report.tally.carried);
    let busy = |path: usize| carried[path].micros.max(1) as f64 / 1e6;
    let rate = |path: usize| carried[path].bytes as f64 / busy(path);
    let mut paths: Vec<usize> = (0..params.paths()).collect();
    paths.sort_by(|a, b| rate(*b).total_cmp(&rate(*a)));
    // The slowest of the N − T fastest paths carries one part of every block.
    let (fastest, pacing) = (paths[0], paths[params.quorum() - 1]);
    let is_clear =
        seconds > 2.0 && busy(pacing) > 0.6 * seconds && rate(fastest) > 2.0 * rate(pacing);
    (is_clear && !report.is_bonded && report.receipt.failure.is_none()).then_some((pacing, fastest))
}

fn verdict(path: &PathTally, is_silent: bool, blocks: u64) -> String {
    let faults = [
        (path.lies, format!("LIED {}", count(path.lies, "time"))),
        (path.suspicions, format!("suspect in {}", count(path.suspicions, "block"))),
        (
            path.late_blocks,
            format!("late or silent for {} of {}", path.late_blocks, count(blocks, "block")),
        ),
        (
            (is_silent && path.late_blocks == 0).into(),
            "SILENT, so the transfer did without it".to_owned(),
        ),
    ];
    let faults: Vec<String> =
        faults.into_iter().filter(|(amount, _)| *amount > 0).map(|(_, text)| text).collect();
    if faults.is_empty() { "honest".to_owned() } else { faults.join(", ") }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::wire::control::Carried;

    #[test]
    fn bonding_is_suggested_only_where_a_full_path_sets_the_pace_beside_an_idle_one() {
        let advice = |busy_seconds: [u64; 3]| {
            let mut report = Report { elapsed: Duration::from_secs(10), ..Report::default() };
            for (carried, seconds) in report.tally.carried.iter_mut().zip(busy_seconds) {
                *carried = Carried { bytes: 1 << 20, micros: seconds * 1_000_000 };
            }
            unequal_paths(&report, Params::new(3, 1).unwrap())
        };
        assert_eq!(advice([9, 1, 10]), Some((0, 1)));
        assert_eq!([advice([9, 9, 9]), advice([1, 1, 10]), advice([0, 2, 2])], [None; 3]);
    }
}
