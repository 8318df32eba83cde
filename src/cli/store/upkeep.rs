//! `vpec store scrub` and `repair`.

use bytesize::ByteSize;
use serde_json::json;

use super::config::{self, NODE_ROLE};
use super::objects::named;
use super::{Limit, event, until_signal, warn_about};
use crate::cli::output::path_numbers;
use crate::cli::{Exit, Failure, Outcome, Output, progress};
use crate::config::ConfigFile;
use crate::store::client::{self, Client, Damage, ScrubOptions, Scrubbed};
use crate::store::{Blame, RepairOrder, RepairTally, Roster};
use crate::text::count;

#[derive(clap::Args)]
pub(super) struct ScrubArgs {
    /// Have nodes rebuild the shares that are wrong or missing
    #[arg(long)]
    mend: bool,
    /// Drop what interrupted puts left behind. Run it only while nothing else writes
    #[arg(long)]
    sweep: bool,
    #[command(flatten)]
    pub limit: Limit,
}

#[derive(clap::Args)]
pub(super) struct RepairArgs {
    /// The node to repair, counting from 1. It must be running
    #[arg(long, value_name = "I")]
    node: usize,
    /// Rebuild the shares that it has too, and not only those that it lacks
    #[arg(long)]
    all: bool,
    /// Fetch whole shares from the helpers. It costs more traffic, and never makes a share grow
    #[arg(long)]
    whole: bool,
    #[command(flatten)]
    limit: Limit,
}

pub(super) async fn scrub(client: &Client, args: &ScrubArgs, output: &Output) -> Outcome {
    let bar = progress::bar(Some(0));
    let show = |bytes, total| {
        bar.set_length(total);
        bar.set_position(bytes);
    };
    let found = client.scrub(ScrubOptions { mend: args.mend, sweep: args.sweep }, show).await?;
    drop(bar);
    let Scrubbed { objects, bytes, damage, unfinished, swept, down, failures } = found;
    let mut blame = Blame { down, ..Blame::default() };
    warn_about(blame, |node| client.reason(node));
    for damage in &damage {
        describe(damage, output);
        blame |= damage.blame;
    }
    failures.iter().for_each(|failure| tracing::warn!("{failure}"));
    let mended = damage.iter().filter(|damage| damage.mended).count();
    let unreadable = damage.iter().filter(|damage| damage.unreadable.is_some()).count();
    output.say(format_args!(
        "checked {} ({}): {} damaged, {mended} mended, {unreadable} unreadable",
        count(objects, "object"),
        ByteSize(bytes).display().si(),
        damage.len(),
    ));
    if unfinished > 0 {
        output.say(format_args!(
            "{} left shares behind; --sweep drops them",
            count(unfinished, "unfinished put")
        ));
    } else if swept > 0 {
        output.say(format_args!("dropped the shares of {}", count(swept, "unfinished put")));
    }
    let fields = json!({
        "objects": objects, "bytes": bytes, "damaged": damage.len(), "mended": mended,
        "unreadable": unreadable, "unfinished": unfinished, "swept": swept,
    });
    event(output, "done", fields, blame);
    if !args.mend && damage.len() > unreadable {
        Err(Failure::failed("some shares are wrong or missing; run the scrub again with --mend"))
    } else if damage.len() > mended {
        Err(Failure::failed(format_args!(
            "{} could not be mended",
            count((damage.len() - mended) as u64, "object")
        )))
    } else if !blame.down.is_empty() {
        Err(Failure::failed(format_args!(
            "these nodes were not checked, because they did not answer: {}",
            blame.down
        )))
    } else {
        Ok(Exit::Complete)
    }
}

fn describe(damage: &Damage, output: &Output) {
    let Blame { liars, suspects, stale, .. } = damage.blame;
    let kinds = [
        ("false", liars),
        ("suspect", suspects),
        ("missing or old", stale),
        ("grown", damage.mixed),
    ];
    let found = kinds.iter().filter(|(_, nodes)| !nodes.is_empty());
    let mut notes: Vec<String> =
        found.map(|(kind, nodes)| format!("{kind} on node {nodes}")).collect();
    notes.extend(damage.unreadable.iter().map(ToString::to_string));
    notes.extend(damage.mended.then(|| "mended".to_owned()));
    let name = damage.name.as_ref().map_or("a removed object".to_owned(), ToString::to_string);
    output.say(format_args!("{name}: {}", notes.join("; ")));
    let mut fields = json!({
        "name": null, "mixed": path_numbers(damage.mixed), "mended": damage.mended,
        "readable": damage.unreadable.is_none(),
    });
    if let Some(name) = &damage.name {
        fields = named(name, fields);
    }
    event(output, "damage", fields, damage.blame);
}

pub(super) fn repair(file: &ConfigFile, args: &RepairArgs, output: &Output) -> Outcome {
    let (roster, number) = (args.roster(file)?, args.node);
    until_signal(async {
        let bar = progress::bar(Some(0)).with_message(format!("node {number}"));
        let show = |tally: &RepairTally| {
            bar.set_length(tally.total_bytes);
            bar.set_position(tally.bytes);
        };
        let order = RepairOrder::everything(args.all, args.whole);
        let tally = client::repair(&roster, number - 1, order, show).await?;
        drop(bar);
        warn_about(tally.blame(), |_| None);
        output.say(format_args!(
            "node {number} rebuilt its share of {} ({}), and fetched {}",
            count(tally.rebuilt, "object"),
            ByteSize(tally.bytes).display().si(),
            ByteSize(tally.wire_bytes).display().si()
        ));
        let fields = json!({
            "node": number, "rebuilt": tally.rebuilt, "failed": tally.failed, "bytes": tally.bytes,
            "wire_bytes": tally.wire_bytes, "mixed_stripes": tally.mixed_stripes,
        });
        event(output, "done", fields, tally.blame());
        match &tally.first_failure {
            None => Ok(Exit::Complete),
            Some(why) => Err(Failure::failed(format_args!(
                "node {number} could not rebuild {}: {why}",
                count(tally.failed, "object")
            ))),
        }
    })
}

impl RepairArgs {
    /// A repair is ordered with the client's file or the node's own. Neither's secret is read.
    fn roster(&self, file: &ConfigFile) -> Result<Roster, Failure> {
        let mut roster = if file.role().as_deref() == Some(NODE_ROLE) {
            let settings = config::node(file)?;
            if settings.index + 1 != self.node {
                let why = format!(
                    "it is the file of node {}, which can order no other node's repair; give \
                     the client's file, or that of node {}",
                    settings.index + 1,
                    self.node
                );
                return Err(file.invalid(why).into());
            }
            settings.roster
        } else {
            config::client_roster(file)?.0
        };
        if !(1..=roster.members.len()).contains(&self.node) {
            return Err(Failure::usage(format_args!(
                "--node must be from 1 to {}",
                roster.members.len()
            )));
        }
        roster.timing.timeout = self.limit.timeout.unwrap_or(roster.timing.timeout);
        Ok(roster)
    }
}
