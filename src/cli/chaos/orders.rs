//! Attacks as people write them: in flags, in scenario files, and over HTTP.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use crate::chaos::attacks::{self, Attack, Reach};
use crate::chaos::{Order, Ways};
use crate::cli::output::table;
use crate::cli::{Failure, values};
use crate::code::{MAX_PATHS, Params, PathSet};
use crate::config::values::BadValue;
use crate::config::{ConfigFile, in_wrong_case, parsed};
use crate::text::count;

#[derive(clap::Args)]
pub(in crate::cli) struct AttackArgs {
    /// One or more of the attacks listed below, such as flip,silent
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub attack: Vec<String>,
    /// Run the attacks that this TOML file lists
    #[arg(long, value_name = "FILE", conflicts_with_all = ["attack", "Settings"])]
    pub scenario: Option<PathBuf>,
    #[command(flatten)]
    pub settings: Settings,
    /// The same seed makes the same choices for each block
    #[arg(long, value_name = "S", default_value_t = 1)]
    pub seed: u64,
}

#[derive(clap::Args, Clone, Default, PartialEq)]
pub(in crate::cli) struct Settings {
    /// The paths to attack, such as 1,2 [default: the first T]
    #[arg(long, value_name = "PATHS", value_delimiter = ',')]
    pub on: Option<Vec<usize>>,
    /// Attack only this many of those paths, drawn afresh for each block
    #[arg(long, value_name = "COUNT")]
    at_once: Option<usize>,
    /// The chance of attacking each block, control message or datagram, such as 0.5 or 50%
    #[arg(long, value_name = "P", value_parser = chance)]
    probability: Option<f64>,
    /// How long delay, flap and late-and-forge hold a path back [default: 400ms]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    delay: Option<Duration>,
    /// Attack only what goes this way [default: both]
    #[arg(long, value_name = "WAY")]
    direction: Option<Ways>,
    /// The bytes a second that throttle lets through [default: 2MB]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    rate: Option<u64>,
}

/// One `[[attack]]` of a scenario, or the body of a request that adds one.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Entry {
    name: String,
    paths: Option<Vec<usize>>,
    at_once: Option<usize>,
    direction: Option<Ways>,
    #[serde(default)]
    from_now: bool,
    #[serde(default, deserialize_with = "some_duration")]
    start: Option<Duration>,
    #[serde(default, deserialize_with = "some_duration")]
    length: Option<Duration>,
    #[serde(default, deserialize_with = "some_chance")]
    probability: Option<f64>,
    #[serde(default, deserialize_with = "some_duration")]
    delay: Option<Duration>,
    #[serde(default, deserialize_with = "some_size")]
    rate: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Scenario {
    #[serde(rename = "version")]
    _version: Option<u32>,
    #[serde(rename = "role")]
    _role: Option<String>,
    #[serde(default)]
    attack: Vec<Entry>,
}

/// The paths that attacks can be aimed at.
#[derive(Clone, Copy)]
pub(in crate::cli) struct Field {
    pub params: Params,
    pub paths: PathSet,
}

impl AttackArgs {
    /// The orders of `--attack` or `--scenario`. There are none where neither was given.
    pub fn orders(&self, field: Field) -> Result<Vec<Order>, Failure> {
        match &self.scenario {
            Some(file) => scenario(file, field),
            None => {
                self.attack.iter().map(|name| self.settings.order(named(name)?, field)).collect()
            }
        }
    }
}

impl Settings {
    pub fn order(&self, attack: &'static Attack, field: Field) -> Result<Order, Failure> {
        let order = self.unchecked(attack, field)?;
        order.check(field.params, field.paths).map_err(Failure::usage)?;
        Ok(order)
    }

    /// The order for `attack`, without the check that the attack can work at this N and T.
    pub fn unchecked(&self, attack: &'static Attack, field: Field) -> Result<Order, Failure> {
        let paths = self.on.as_deref().map(|numbers| path_set(numbers, field)).transpose()?;
        let paths = paths.filter(|_| attack.reach != Reach::Nowhere);
        if self.at_once == Some(0) {
            return Err(Failure::usage("the number of paths attacked at once must be at least 1"));
        }
        if self.delay == Some(Duration::ZERO) {
            return Err(Failure::usage("a delay of 0 holds nothing back"));
        }
        let usual = Order::new(attack, field.params, paths, field.paths);
        Ok(Order {
            at_once: self.at_once.unwrap_or(usual.at_once),
            probability: self.probability.unwrap_or(usual.probability),
            delay: self.delay.unwrap_or(usual.delay),
            ways: self.direction.unwrap_or_default(),
            rate: self.rate.unwrap_or(usual.rate),
            ..usual
        })
    }
}

impl Entry {
    pub fn order(self, field: Field) -> Result<Order, Failure> {
        if self.length == Some(Duration::ZERO) {
            return Err(Failure::usage("an attack with a length of 0 never starts"));
        }
        let order = self.settings().order(named(&self.name)?, field)?;
        Ok(Order {
            start: self.start.unwrap_or_default(),
            length: self.length,
            from_now: self.from_now,
            ..order
        })
    }

    fn settings(&self) -> Settings {
        let Self { at_once, probability, delay, direction, rate, .. } = *self;
        Settings { on: self.paths.clone(), at_once, probability, delay, direction, rate }
    }
}

pub(in crate::cli) fn scenario(path: &Path, field: Field) -> Result<Vec<Order>, Failure> {
    each_entry(&ConfigFile::read(path)?, |entry| entry.order(field))
}

/// Checks what can be checked of a scenario without N and T, and describes it.
pub(in crate::cli) fn check_scenario(file: &ConfigFile) -> Result<String, Failure> {
    let params = Params::new(MAX_PATHS, 1)?;
    let field = Field { params, paths: params.all_paths() };
    let names = each_entry(file, |entry| {
        let attack = named(&entry.name)?;
        entry.settings().unchecked(attack, field).map(|_| attack.name)
    })?;
    Ok(format!("a scenario with {} ({})", count(names.len() as u64, "attack"), names.join(", ")))
}

fn each_entry<T>(
    file: &ConfigFile,
    read: impl Fn(Entry) -> Result<T, Failure>,
) -> Result<Vec<T>, Failure> {
    let entries = file.parse_as::<Scenario>("scenario")?.attack;
    if entries.is_empty() {
        return Err(file.invalid("it lists no attack; add an [[attack]] table with a name").into());
    }
    let placed = |(number, entry): (usize, Entry)| {
        read(entry).map_err(|why| file.invalid(format_args!("attack {number}: {}", why.message)))
    };
    Ok((1..).zip(entries).map(placed).collect::<Result<_, _>>()?)
}

/// toxiproxy's names for what it does, each with the nearest attack.
const TOXICS: [(&str, &str); 5] = [
    ("latency", "delay"),
    ("bandwidth", "throttle"),
    ("timeout", "silent"),
    ("reset_peer", "reset"),
    ("down", "blackhole"),
];

pub(in crate::cli) fn named(name: &str) -> Result<&'static Attack, Failure> {
    attacks::find(name).ok_or_else(|| {
        if let Some(attack) = attacks::find(&name.to_lowercase()) {
            return Failure::usage(in_wrong_case(name, attack.name));
        }
        let names = attacks::ALL.iter().map(|attack| attack.name);
        let meant = TOXICS.iter().find(|(toxic, _)| *toxic == name).map(|(_, attack)| *attack);
        let nearest = meant.or(names.min_by_key(|valid| strsim::damerau_levenshtein(name, valid)));
        Failure::usage(format_args!(
            "there is no attack `{name}`; the nearest is `{}`, and `vpec drill --help` lists them",
            nearest.unwrap_or_default()
        ))
    })
}

fn path_set(numbers: &[usize], field: Field) -> Result<PathSet, Failure> {
    let is_ours =
        |number: usize| (1..=MAX_PATHS).contains(&number) && field.paths.contains(number - 1);
    match numbers.iter().find(|&&number| !is_ours(number)) {
        None if numbers.is_empty() => Err(Failure::usage("name at least one path to attack")),
        None => Ok(numbers.iter().map(|number| number - 1).collect()),
        Some(number) => Err(Failure::usage(format_args!(
            "path {number} cannot be attacked: choose from {}",
            field.paths
        ))),
    }
}

/// The attacks, a line for each, for `--help`. `for_real_ends` leaves out those that need a drill's own.
pub(in crate::cli) fn catalogue(for_real_ends: bool) -> String {
    let row = |attack: &Attack| vec![format!("  {}", attack.name), attack.summary.to_owned()];
    let rows: Vec<_> =
        attacks::ALL.iter().filter(|it| !(for_real_ends && it.needs_own_ends())).map(row).collect();
    format!("Attacks, and what the attacked paths do:\n{}", table(&rows))
}

fn chance(text: &str) -> Result<f64, BadValue> {
    values::share(text).map(|share| share.to_f64())
}

/// Parses a value that may be absent. JSON may give `null` for it, as `GET /attacks` does.
fn optional<'de, D: Deserializer<'de>, T>(
    input: D,
    parse: fn(&str) -> Result<T, BadValue>,
) -> Result<Option<T>, D::Error> {
    let value = Option::<toml::Value>::deserialize(input)?;
    value.map(|value| parsed(value, parse)).transpose().map_err(|e| D::Error::custom(e.message()))
}

fn some_duration<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    optional(input, values::duration)
}

fn some_chance<'de, D: Deserializer<'de>>(input: D) -> Result<Option<f64>, D::Error> {
    optional(input, chance)
}

fn some_size<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    optional(input, values::size)
}
