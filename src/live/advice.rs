//! What the user is told when a stream does not fit its links.

use crate::session::{Bonding, Misfit};

pub(super) fn describe(Misfit { offered, carried, bonding }: &Misfit) -> String {
    let megabits = |bytes: &f64| format!("{:.1}", bytes / 125_000.0);
    let carried: Vec<String> = carried.iter().map(megabits).collect();
    let cure = match bonding {
        Bonding::IsInUse => "lower its rate",
        Bonding::WouldCarry => "--bond would carry it",
        Bonding::MayCarry => "--bond may carry it, if the paths that keep up have room to spare",
        Bonding::WouldNotCarry => "--bond would not carry it either, so lower its rate",
    };
    format!(
        "a stream of {} Mbit/s does not fit the paths, which carry {} Mbit/s; {cure}",
        megabits(offered),
        carried.join(" + ")
    )
}
