//! Which runs a command line asks for.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::deployed::Deployment;
use super::{Args, table};
use crate::chaos::attacks::{self, Attack, Need};
use crate::chaos::drill::{Cargo, Gate, Plan};
use crate::chaos::{Order, OrderError};
use crate::cli::chaos::orders::{Field, named};
use crate::cli::{Failure, Output};
use crate::code::{Params, PathSet};
use crate::link::Transport;
use crate::text::{escape, escape_path};
use crate::wire::handshake::{Mode, Terms};
use crate::wire::plan::Cut;

impl Args {
    pub(super) fn local_plans(&self, output: &Output) -> Result<Vec<Plan>, Failure> {
        let tolerate = self.tolerate.unwrap_or(usize::from(self.paths.is_none_or(|n| n >= 3)));
        let params = Params::new(self.paths.unwrap_or(tolerate.saturating_mul(2) | 1), tolerate)?;
        let (field, modes) = (Field { params, paths: params.all_paths() }, self.modes(params)?);
        let check = |order: &Order| {
            order.check(params, field.paths)?;
            match modes.iter().any(|it| it.cargo != Cargo::Files) && order.attack.needs_own_ends() {
                true => Err(OrderError::NeedsFiles(order.attack.name)),
                false => order.check_links(modes[0].paths_on_tcp()),
            }
        };
        if self.attacks.scenario.is_some() {
            let orders = self.attacks.orders(field)?;
            orders.iter().try_for_each(check).map_err(Failure::usage)?;
            orders.iter().try_for_each(|it| refuse_choosing(it.attack))?;
            return Ok(modes
                .iter()
                .map(|it| Plan { name: "scenario", orders: orders.clone(), ..it.clone() })
                .collect());
        }
        let mut orders = Vec::new();
        for attack in self.chosen_attacks()? {
            if self.file.is_some() && !self.runs_all() {
                refuse_choosing(attack)?;
            }
            let order = self.attacks.settings.unchecked(attack, field)?;
            orders.extend(self.admit(order, check(&order), output)?);
        }
        Ok(each_in(&orders, &modes))
    }

    /// The attacks are dealt out among the paths that have proxies, T paths at a time.
    pub(super) async fn deployed_plans(
        &self,
        deployment: &mut Deployment,
        output: &Output,
    ) -> Result<Vec<Plan>, Failure> {
        let (field, chosen) = (deployment.field(), self.chosen_attacks()?);
        let paths: Vec<_> = field.paths.iter().collect();
        let groups: Vec<PathSet> =
            paths.chunks(field.params.tolerate()).map(|it| it.iter().copied().collect()).collect();
        let mut orders = Vec::new();
        for (index, attack) in chosen.iter().enumerate() {
            let is_aimed =
                self.attacks.settings.on.is_some() || attack.reach != attacks::Reach::Budget;
            let paths =
                if is_aimed { field.paths } else { groups[index * groups.len() / chosen.len()] };
            let order = self.attacks.settings.unchecked(attack, Field { paths, ..field })?;
            orders.extend(self.admit(order, deployment.check(&order), output)?);
        }
        let mut modes = Vec::new();
        for mode in self.modes(field.params)? {
            let is_optional =
                mode.bond && !self.bond || mode.cargo == Cargo::Udp && self.carry.is_empty();
            match (deployment.try_calmly(mode.clone()).await?.map(escape), table::mode(&mode)) {
                (None, _) => modes.push(mode),
                (Some(why), name) if is_optional => {
                    output.say(format_args!("Left out: {name}, which fails with no attack: {why}."))
                }
                (Some(why), name) => {
                    return Err(Failure::failed(format_args!(
                        "a run ({name}) fails with no attack: {why}"
                    )));
                }
            }
        }
        deployment.check_independence().await?;
        Ok(each_in(&orders, &modes))
    }

    fn runs_all(&self) -> bool {
        self.attacks.scenario.is_none() && self.attacks.attack.iter().all(|it| it == "all")
    }

    fn chosen_attacks(&self) -> Result<Vec<&'static Attack>, Failure> {
        let names = &self.attacks.attack;
        let first_of_each =
            names.iter().enumerate().filter(|(at, name)| !names[..*at].contains(name));
        if self.runs_all() {
            Ok(attacks::ALL.iter().collect())
        } else {
            first_of_each.map(|(_, name)| named(name)).collect()
        }
    }

    /// An attack that cannot be made is an error only if the user has named it.
    fn admit(
        &self,
        order: Order,
        check: Result<(), impl std::fmt::Display>,
        output: &Output,
    ) -> Result<Option<Order>, Failure> {
        match check {
            Ok(()) => Ok(Some(order)),
            Err(why) if self.runs_all() => {
                output.say(format_args!("Left out: {why}."));
                Ok(None)
            }
            Err(why) => Err(Failure::usage(why)),
        }
    }

    /// A plan with no attack, for each cargo in each of its modes.
    fn modes(&self, params: Params) -> Result<Vec<Plan>, Failure> {
        let is_deployed = self.config.is_some();
        let is_carried = |it: &Cargo| {
            self.carry.contains(it) || self.carry.is_empty() && (is_deployed || *it == Cargo::Files)
        };
        let cargoes: Vec<_> =
            [Cargo::Files, Cargo::Tunnel, Cargo::Udp].into_iter().filter(is_carried).collect();
        let is_for_the_code = self.no_repair || self.max_erasure.is_some();
        if cargoes != [Cargo::Files]
            && (is_for_the_code || self.pure || self.sync || self.file.is_some())
        {
            return Err(Failure::usage(
                "FILE, --pure, --sync, --no-repair and --max-erasure are for --carry files",
            ));
        }
        if self.min_rate.is_some() && cargoes[0] != Cargo::Files {
            return Err(Failure::usage(
                "--min-rate is for --carry files, and --max-delay for the others",
            ));
        }
        if self.max_delay.is_some() && cargoes == [Cargo::Files] {
            return Err(Failure::usage(
                "--max-delay is for --carry tunnel and udp, and --min-rate for files",
            ));
        }
        let usual = Plan {
            cargo: Cargo::Files,
            name: "none",
            orders: Vec::new(),
            file: self.file.as_deref().map(readable).transpose()?,
            code: Cut::chosen_code(params, self.max_erasure),
            pure: false,
            bond: false,
            sync: self.sync,
            repair: !self.no_repair,
            timeout: self.timeout,
            seed: self.attacks.seed,
            links: self.links.shapes(params.paths())?,
            transport: if self.tcp { Transport::Tcp } else { Transport::Udp },
            receiver_dials: self.receiver_dials,
            is_deployed,
            gate: Gate {
                must_deliver: self.must_deliver,
                is_only_bonded: self.bond,
                min_rate: self.min_rate,
                max_delay: self.max_delay,
            },
        };
        let tries_each = !self.pure && !self.bond && (self.runs_all() || is_deployed);
        let mut modes = Vec::new();
        for cargo in cargoes {
            let ways = [
                (self.pure, self.bond, true),
                (true, false, tries_each && cargo == Cargo::Files && !is_deployed),
                (false, true, tries_each && !is_for_the_code && params.tolerate() > 0),
            ];
            modes.extend(ways.into_iter().filter(|it| it.2).map(|(pure, bond, _)| {
                let bond =
                    Terms::bonds(params, if pure { Mode::Pure } else { Mode::Default }, bond);
                Plan { cargo, pure, bond, ..usual.clone() }
            }));
        }
        Ok(modes)
    }
}

fn each_in(orders: &[Order], modes: &[Plan]) -> Vec<Plan> {
    let plan = |order: &Order, mode: &Plan| Plan {
        name: order.attack.name,
        orders: vec![*order],
        file: mode.file.clone().filter(|_| !order.attack.needs.contains(&Need::ChosenSource)),
        ..mode.clone()
    };
    orders.iter().flat_map(|order| modes.iter().map(move |mode| plan(order, mode))).collect()
}

fn refuse_choosing(attack: &Attack) -> Result<(), Failure> {
    match attack.needs.contains(&Need::ChosenSource) {
        true => Err(Failure::usage(OrderError::ChoosesSource(attack.name))),
        false => Ok(()),
    }
}

fn readable(file: &Path) -> Result<PathBuf, Failure> {
    let refuse = |why: &dyn std::fmt::Display| {
        let name = escape_path(file);
        Failure::usage(format_args!("cannot drill with {name}: {why}; name a file, or none"))
    };
    let real = fs::canonicalize(file).map_err(|error| refuse(&error))?;
    if !real.is_file() {
        return Err(refuse(&"it is not a regular file"));
    }
    File::open(&real).map(|_| real).map_err(|error| refuse(&error))
}
