//! The shape of a drill's links.

use std::time::Duration;

use crate::cli::{Failure, values};
use crate::link::shape::Shape;

const MAX_TIME: Duration = Duration::from_secs(2);
const USUAL_QUEUE: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
#[group(id = "Links")]
#[command(next_help_heading = "Links (one value for all paths, or one for each: 20ms,40ms,300ms)")]
pub(super) struct LinkArgs {
    /// Each link's rate, such as 20Mbit or 2.5MB [default: no limit]
    #[arg(long, value_name = "RATE", value_delimiter = ',', value_parser = values::link_rate)]
    link_rate: Vec<u64>,
    /// Each link's round trip [default: none]
    #[arg(long, value_name = "TIME", value_delimiter = ',', value_parser = time)]
    link_delay: Vec<Duration>,
    /// The share of datagrams that each link loses at random, such as 1% [default: none]
    #[arg(long, value_name = "SHARE", value_delimiter = ',', value_parser = loss)]
    link_loss: Vec<f64>,
    /// How long a datagram may wait at each link's router [default: 50ms]
    #[arg(long, value_name = "TIME", value_delimiter = ',', value_parser = time)]
    link_queue: Vec<Duration>,
}

impl LinkArgs {
    /// One shape for each path, or none for plain loopback.
    pub fn shapes(&self, paths: usize) -> Result<Vec<Shape>, Failure> {
        let Self { link_rate, link_delay, link_loss, link_queue } = self;
        let counts = [
            ("rate", link_rate.len()),
            ("delay", link_delay.len()),
            ("loss", link_loss.len()),
            ("queue", link_queue.len()),
        ];
        if let Some((flag, count)) = counts.iter().find(|(_, count)| *count > 1 && *count != paths)
        {
            return Err(Failure::usage(format_args!(
                "--link-{flag} has {count} values for {paths} paths; give one, or one for each path"
            )));
        }
        if counts.iter().all(|(_, count)| *count == 0) {
            return Ok(Vec::new());
        }
        let shape = |path| Shape {
            bytes_per_second: of_path(link_rate, path),
            round_trip: of_path(link_delay, path).unwrap_or_default(),
            loss: of_path(link_loss, path).unwrap_or_default(),
            queue: of_path(link_queue, path).unwrap_or(USUAL_QUEUE),
            ..Shape::default()
        };
        Ok((0..paths).map(shape).collect())
    }
}

fn of_path<T: Copy>(values: &[T], path: usize) -> Option<T> {
    values.get(path).or(values.first()).copied()
}

fn time(text: &str) -> Result<Duration, values::BadValue> {
    let time = values::duration(text).ok().filter(|&time| time <= MAX_TIME);
    time.ok_or(values::BadValue::Expected("expected a time of up to 2s, such as 40ms"))
}

fn loss(text: &str) -> Result<f64, values::BadValue> {
    let share = values::share(text).ok().map(|share| share.to_f64()).filter(|&share| share <= 0.2);
    share.ok_or(values::BadValue::Expected(
        "expected a share of up to 20%, such as 1%; a worse path is an attack",
    ))
}
