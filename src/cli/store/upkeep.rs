//! `vpec store scrub`, `repair` and `prune`.

use std::time::Duration;

use bytesize::ByteSize;
use serde_json::json;

use super::objects::named;
use super::{Limit, event, run_with, until_signal, warn_about};
use crate::cli::output::path_numbers;
use crate::cli::{Exit, Failure, Outcome, Output, progress, values};
use crate::config::ConfigFile;
use crate::store::config::{self, NODE_ROLE};
use crate::store::{
    Blame, Client, Damage, Pruned, RepairOrder, RepairTally, Roster, ScrubOptions, Scrubbed, nodes,
};
use crate::text::count;

#[derive(clap::Args)]
pub(super) struct ScrubArgs {
    /// Rebuild the shares that are wrong or missing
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
    /// The node or back end to repair, counting from 1. A node must be running. An empty folder is filled only if it is named [default: every back end]
    #[arg(long, visible_alias = "backend", value_name = "I")]
    node: Option<usize>,
    /// Rebuild the shares that it has too, and not only those that it lacks
    #[arg(long)]
    all: bool,
    /// Fetch whole shares from the helpers. It costs more traffic, and never makes a share grow
    #[arg(long)]
    whole: bool,
    #[command(flatten)]
    limit: Limit,
}

#[derive(clap::Args)]
pub(super) struct PruneArgs {
    /// Keep earlier versions for this long, in place of the store's `keep`. With 0, all of them go
    #[arg(long, value_name = "TIME", value_parser = values::retention)]
    keep: Option<Duration>,
    /// Also drop what puts have left in the last week. Any that are still under way then fail
    #[arg(long)]
    sweep: bool,
    #[command(flatten)]
    pub limit: Limit,
}

pub(super) async fn prune(client: &Client, args: &PruneArgs, output: &Output) -> Outcome {
    if args.keep.is_some() && matches!(client, Client::Nodes(_)) {
        return Err(Failure::usage(
            "nodes take no --keep: each drops versions by the `keep` in its file",
        ));
    }
    let Pruned {
        versions,
        removals,
        recent_removals,
        waiting,
        swept,
        unfinished,
        freed_bytes,
        down,
    } = client.prune(args.keep, args.sweep).await?;
    let earlier = match client {
        Client::Nodes(_) => String::new(),
        Client::Backends(_) => format!("{}, ", count(versions, "earlier version")),
    };
    output.say(format_args!(
        "deleted {earlier}{} and {}, which frees {}",
        count(removals, "removed name"),
        count(swept, "unfinished put"),
        ByteSize(freed_bytes).display().si()
    ));
    if waiting > 0 {
        output.say(format_args!(
            "left {} for a prune a day from now, in case this machine's clock is wrong",
            count(waiting, "expired version")
        ));
    }
    if recent_removals > 0 {
        output
            .say(format_args!("left {} of the last hour", count(recent_removals, "removed name")));
    }
    let fields = json!({
        "versions": versions, "removals": removals, "swept": swept, "unfinished": unfinished,
        "freed_bytes": freed_bytes,
    });
    super::conclude(
        client,
        fields,
        Blame { down: down | client.take_down(), ..Blame::default() },
        output,
    )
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
    warn_about(blame, client.noun(), |node| client.reason(node));
    for damage in &damage {
        describe(damage, client.noun(), output);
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
            "these {}s were not checked, because they did not answer: {}",
            client.noun(),
            blame.down
        )))
    } else {
        Ok(Exit::Complete)
    }
}

fn describe(damage: &Damage, noun: &str, output: &Output) {
    let Blame { liars, suspects, stale, .. } = damage.blame;
    let kinds = [
        ("false", liars),
        ("suspect", suspects),
        ("missing or old", stale),
        ("grown", damage.mixed),
    ];
    let found = kinds.iter().filter(|(_, nodes)| !nodes.is_empty());
    let mut notes: Vec<String> =
        found.map(|(kind, nodes)| format!("{kind} on {noun} {nodes}")).collect();
    notes.extend(damage.unreadable.iter().map(ToString::to_string));
    notes.extend(damage.mended.then(|| "mended".to_owned()));
    let nameless = if damage.is_checkpoint { "the checkpoint" } else { "a removed object" };
    let name = damage.name.as_ref().map_or(nameless.to_owned(), ToString::to_string);
    let version = damage.earlier_version.map(|it| format!(", version {it}")).unwrap_or_default();
    output.say(format_args!("{name}{version}: {}", notes.join("; ")));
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
    let bar = progress::bar(Some(0));
    let show = |tally: &RepairTally| {
        bar.set_length(tally.total_bytes);
        bar.set_position(tally.bytes);
    };
    let tell = |who: String, tally: RepairTally| {
        bar.finish_and_clear();
        output.say(format_args!(
            "{who} rebuilt its share of {} ({}), and fetched {}",
            count(tally.rebuilt, "object"),
            ByteSize(tally.bytes).display().si(),
            ByteSize(tally.wire_bytes).display().si()
        ));
        let fields = json!({
            "node": args.node, "rebuilt": tally.rebuilt, "failed": tally.failed, "bytes": tally.bytes,
            "wire_bytes": tally.wire_bytes, "mixed_stripes": tally.mixed_stripes,
        });
        event(output, "done", fields, tally.blame());
        let Some(why) = &tally.first_failure else { return Ok(Exit::Complete) };
        let failed = count(tally.failed, "object");
        Err(Failure::failed(format_args!("{who} could not rebuild {failed}: {why}")))
    };
    if let Some(client) = config::backend_client(file, args.limit.timeout)? {
        let index = args.index(client.count())?;
        return run_with(Client::Backends(client.clone()), async |any| {
            let tally = client.repair(index, args.all, show).await?;
            warn_about(tally.blame(), any.noun(), |node| any.reason(node));
            tell(args.node.map_or("each back end".to_owned(), |it| format!("back end {it}")), tally)
        });
    }
    let roster = args.roster(file)?;
    let index = args.index(roster.members.len())?;
    let index = index.ok_or_else(|| Failure::usage("name the node to repair, with --node I"))?;
    until_signal(async {
        let order = RepairOrder::everything(args.all, args.whole);
        let tally = nodes::client::repair(&roster, index, order, show).await?;
        warn_about(tally.blame(), "node", |_| None);
        tell(format!("node {}", index + 1), tally)
    })
}

impl RepairArgs {
    fn index(&self, count: usize) -> Result<Option<usize>, Failure> {
        match self.node {
            Some(number) if !(1..=count).contains(&number) => Err(Failure::usage(format_args!(
                "the number of a node or a back end must be from 1 to {count}"
            ))),
            number => Ok(number.map(|number| number - 1)),
        }
    }

    /// The store's nodes, from the client's file or the repaired node's own. The store's secret is not read.
    fn roster(&self, file: &ConfigFile) -> Result<Roster, Failure> {
        let mut roster = if file.role().as_deref() == Some(NODE_ROLE) {
            let settings = config::node(file)?;
            if let Some(other) = self.node.filter(|it| *it != settings.index + 1) {
                let why = format!(
                    "it is the file of node {}, which can order no other node's repair; give \
                     the client's file, or that of node {other}",
                    settings.index + 1,
                );
                return Err(file.invalid(why).into());
            }
            settings.roster
        } else {
            config::client_roster(file)?.0
        };
        roster.timing.timeout = self.limit.timeout.unwrap_or(roster.timing.timeout);
        Ok(roster)
    }
}
