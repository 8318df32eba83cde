//! What the user is told when a stream does not fit its links.

use crate::session::{Bonding, Misfit};

pub(super) fn describe(misfit: &Misfit) -> String {
    let Misfit { offered, carried, needed, has_idle_backup, bonding } = misfit;
    let megabits = |bytes: &f64| format!("{:.1}", bytes / 125_000.0);
    let carried: Vec<String> = carried.iter().map(megabits).collect();
    let cure = match bonding {
        Bonding::IsInUse if *has_idle_backup => {
            "raise --latency if it comes in bursts, or give the backup path use = \"overflow\", or lower its rate"
        }
        Bonding::IsInUse => "raise --latency if it comes in bursts, or lower its rate",
        Bonding::WouldCarry => "--bond would carry it",
        Bonding::MayCarry => "--bond may carry it, if the paths that keep up have room to spare",
        Bonding::WouldNotCarry => "--bond would not carry it either, so lower its rate",
    };
    let need = match bonding {
        Bonding::IsInUse => String::new(),
        _ => format!(", where its code needs {} on each", megabits(needed)),
    };
    format!(
        "a stream of {} Mbit/s does not fit the paths, which carry {} Mbit/s{need}; {cure}",
        megabits(offered),
        carried.join(" + ")
    )
}
