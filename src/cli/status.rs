//! `vpec status`.

mod watch;

use std::time::{Duration, UNIX_EPOCH};

use bytesize::ByteSize;
use humantime::format_duration;

use super::output::table;
use super::{Exit, Failure, Outcome, Output, attack, services, values};
use crate::service::{PathState, Snapshot, admin};
use crate::text::{count, escape};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The service's admin endpoint. A bare port means loopback
    #[arg(long, value_name = "ADDR", value_parser = values::local_address)]
    admin: String,
    /// Show each path's rate, round trip, loss and state every second, until Ctrl-C
    #[arg(long)]
    watch: bool,
}

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    if args.watch {
        return services::block_on(watch::run(&args.admin, output));
    }
    let fetching = async {
        admin::fetch_status(&args.admin).await.map_err(|it| unreachable(&args.admin, &it))
    };
    let snapshot = services::block_on(fetching)?;
    output.event("status", serde_json::to_value(&snapshot).map_err(Failure::failed)?);
    output.say(describe(&snapshot));
    Ok(if snapshot.healthy { Exit::Complete } else { Exit::Failed })
}

fn unreachable(address: &str, error: &admin::FetchError) -> Failure {
    Failure::failed(format_args!(
        "no status from {address}: {error}; was the service started with --admin?"
    ))
}

fn describe(snapshot: &Snapshot) -> String {
    let headings = [
        "PATH",
        "ADDRESS",
        "STATE",
        "RTT",
        "SENT",
        "RECEIVED",
        "LOSS",
        "LIES",
        "SUSPICIONS",
        "LATE",
    ];
    let mut rows = vec![headings.map(String::from).to_vec()];
    rows.extend(snapshot.paths.iter().map(|path| {
        vec![
            path.path.to_string(),
            escape(&path.address),
            path.state.name().to_owned(),
            path.rtt_seconds.map_or("-".to_owned(), |rtt| format!("{:.1} ms", rtt * 1e3)),
            ByteSize(path.sent_bytes).to_string(),
            ByteSize(path.received_bytes).to_string(),
            format!("{:.1}%", path.lost_packets as f64 * 100.0 / path.sent_packets.max(1) as f64),
            path.lies.to_string(),
            path.suspicions.to_string(),
            path.late_blocks.to_string(),
        ]
    }));
    if is_relay(snapshot) {
        return short_page(snapshot, &rows);
    }
    let trouble = match snapshot.delivering {
        Some(false) => "\nNOT DELIVERING: the latest transfer failed, and the log says why",
        _ => "",
    };
    let Snapshot { transfers_active, transfers_done, transfers_failed, .. } = snapshot;
    let Snapshot { blocks_decoded, blocks_repaired, blocks_erased, .. } = snapshot;
    format!(
        "{}{trouble}\n\n{}\n\n\
         transfers: {transfers_active} active, {transfers_done} done, {transfers_failed} failed\n\
         blocks: {blocks_decoded} decoded, {blocks_repaired} repaired, {blocks_erased} with \
         erasures{}{}{}",
        health(snapshot),
        table(&rows),
        last_success(snapshot),
        backlog(snapshot),
        tunnel(snapshot) + &live(snapshot)
    )
}

/// The health, the table of paths, and a proxy's attacks.
fn short_page(snapshot: &Snapshot, rows: &[Vec<String>]) -> String {
    let attacks = snapshot.attacks.as_deref().map(|it| format!("\n\n{}", attack::listing(it)));
    format!("{}\n\n{}{}", health(snapshot), table(rows), attacks.unwrap_or_default())
}

fn is_relay(snapshot: &Snapshot) -> bool {
    matches!(&*snapshot.role, "relay" | "chaos")
}

/// A relay knows nothing of the other paths, so it speaks only of its next hop.
fn health(snapshot: &Snapshot) -> String {
    let is_any = |state| snapshot.paths.iter().any(|path| path.state == state);
    let health = match (is_relay(snapshot), snapshot.spare_paths) {
        (true, _) if is_any(PathState::Down) => "CANNOT REACH its next hop".to_owned(),
        (true, _) if is_any(PathState::Up) => "reaches its next hop".to_owned(),
        (true, _) => "idle, with no sender connected".to_owned(),
        (_, ..0) => format!("UNHEALTHY: more than {} out", count(snapshot.tolerate as u64, "path")),
        (_, 0) if snapshot.tolerate == 0 => "healthy".to_owned(),
        (_, 0) => "healthy, but no more paths may fail".to_owned(),
        (_, spare) => format!("healthy, and {} may fail", count(spare as u64, "more path")),
    };
    format!("{}: {health}", escape(&snapshot.role))
}

fn last_success(snapshot: &Snapshot) -> String {
    match snapshot.last_success {
        Some(time) => {
            let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
            let age = Duration::from_secs(now.saturating_sub(time));
            format!("\nlast success: {} ago", format_duration(age))
        }
        None if snapshot.delivering.is_some() => "\nlast success: none since it started".to_owned(),
        None => String::new(),
    }
}

fn tunnel(snapshot: &Snapshot) -> String {
    let Some(it) = snapshot.tunnel else { return String::new() };
    let ended = it.closed + it.reset + it.not_permitted + it.unreachable;
    if snapshot.role != "tunnel" && it.sessions + ended == 0 {
        return String::new();
    }
    format!(
        "\ntunnels: {} up\nconnections: {} open, {} closed, {} reset, {} not permitted, {} unreachable",
        it.sessions, it.open, it.closed, it.reset, it.not_permitted, it.unreachable
    )
}

fn live(snapshot: &Snapshot) -> String {
    let Some(it) = &snapshot.live else { return String::new() };
    let mut text = format!(
        "\ndatagrams: {} sent, {} delivered, {} lost, {} dropped here; {} blocks unprotected",
        it.sent_datagrams,
        it.delivered_datagrams,
        it.lost_datagrams,
        it.dropped_datagrams,
        it.unprotected_blocks
    );
    for (number, path) in (1..).zip(&it.paths) {
        text += &format!(
            "\nlive packets on path {number}: {} delivered, {} lost, {} late, {} false",
            path.delivered_packets, path.lost_packets, path.late_packets, path.false_packets
        );
    }
    text
}

fn backlog(snapshot: &Snapshot) -> String {
    match snapshot.backlog {
        None => String::new(),
        Some(0) => "\nbacklog: none".to_owned(),
        Some(entries) => format!(
            "\nbacklog: {entries} waiting ({}), the oldest for {}",
            ByteSize(snapshot.backlog_bytes.unwrap_or(0)),
            format_duration(Duration::from_secs(snapshot.backlog_seconds.unwrap_or(0)))
        ),
    }
}
