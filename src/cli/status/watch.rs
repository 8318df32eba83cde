//! `vpec status --watch`.

use std::io::{IsTerminal, stdout};
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::short_page;
use crate::cli::progress::show_rate;
use crate::cli::{Exit, Failure, Outcome, Output, services};
use crate::service::{PathSnapshot, Snapshot, admin};
use crate::text::escape;

const PERIOD: Duration = Duration::from_secs(1);
const PAGE_WIDTH: usize = 80;
/// What a terminal takes for "go to the top left corner, and clear all after it".
const CLEAR: &str = "\x1b[H\x1b[J";

/// Only the first answer must come. After that the service may restart.
pub(super) async fn run(address: &str, output: &Output) -> Outcome {
    let (stop, mut earlier) = (services::stop_signal()?, None::<(Instant, Snapshot)>);
    let watching = async {
        loop {
            let page = match admin::fetch_status(address).await {
                Ok(snapshot) => {
                    output
                        .event("status", serde_json::to_value(&snapshot).map_err(Failure::failed)?);
                    let page = page(&snapshot, earlier.as_ref());
                    earlier = Some((Instant::now(), snapshot));
                    page
                }
                Err(error) if earlier.is_none() => return Err(super::unreachable(address, &error)),
                Err(error) => format!("no status from {address}: {error}"),
            };
            let lines = page
                .lines()
                .map(|line| line.chars().take(PAGE_WIDTH).chain(['\n']).collect::<String>());
            output.say(format_args!(
                "{}{}",
                if stdout().is_terminal() { CLEAR } else { "" },
                lines.collect::<String>()
            ));
            sleep(PERIOD).await;
        }
    };
    stop.run_until_cancelled(watching).await.unwrap_or(Ok(Exit::Complete))
}

fn page(snapshot: &Snapshot, earlier: Option<&(Instant, Snapshot)>) -> String {
    let row = |(index, path): (usize, &PathSnapshot)| {
        let before = earlier.and_then(|(at, it)| Some((it.paths.get(index)?, at.elapsed())));
        let loss = before.and_then(|(before, _)| {
            let sent = path.sent_packets.checked_sub(before.sent_packets).filter(|it| *it > 0)?;
            Some(
                path.lost_packets.saturating_sub(before.lost_packets).min(sent) as f64
                    / sent as f64,
            )
        });
        let cells = [
            Some(path.path.to_string()),
            Some(path.state.name().to_owned()),
            before.map(|(before, time)| show_rate(path.rate_since(before, time))),
            path.rtt_seconds.map(|rtt| format!("{:.1} ms", rtt * 1e3)),
            loss.map(|share| format!("{:.1}%", share * 100.0)),
            Some(escape(&path.address)),
        ];
        // Columns of a fixed width do not jump as the figures change.
        let widths = [0, 0, 12, 9, 6, 0];
        cells
            .into_iter()
            .zip(widths)
            .map(|(cell, width)| format!("{:width$}", cell.unwrap_or("-".into())))
            .collect()
    };
    let headings = ["PATH", "STATE", "RATE", "RTT", "LOSS", "ADDRESS"].map(String::from).to_vec();
    let rows: Vec<_> =
        [headings].into_iter().chain(snapshot.paths.iter().enumerate().map(row)).collect();
    short_page(snapshot, &rows)
}
