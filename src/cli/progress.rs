//! Progress bars. They show only where standard error is a terminal.

use std::collections::VecDeque;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

use crate::service::{Monitor, Snapshot};

const REFRESH: Duration = Duration::from_millis(100);
const METER_PERIOD: Duration = Duration::from_secs(1);
/// A path's rate is its mean over this many refreshes.
const RATE_SAMPLES: usize = 20;

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// A bar that counts bytes, and clears itself when dropped. Its message must be escaped.
pub(crate) fn bar(total: Option<u64>) -> ProgressBar {
    let template = match total {
        Some(_) => {
            "{bar:24} {percent:>3}%  {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left  {wide_msg}"
        }
        None => "{spinner} {bytes}  {bytes_per_sec}  {wide_msg}",
    };
    add(total, template)
}

fn add(total: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are fixed and valid");
    let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden());
    BARS.add(bar.with_style(style).with_finish(ProgressFinish::AndClear))
}

pub(super) fn is_shown() -> bool {
    !BARS.is_hidden()
}

/// How far a transfer has come.
#[derive(Default)]
pub(super) struct Position {
    pub bytes: u64,
    /// The total bytes, which may become known only during the transfer.
    pub total: Option<u64>,
    /// The file that is being moved, escaped.
    pub file: Option<String>,
}

/// Prints a position, in place of the bars.
pub(super) type Meter<'a> = &'a dyn Fn(&Position);

/// Runs `work`, and shows its progress from when bytes first move.
pub(super) async fn follow<T>(
    monitor: &Monitor,
    meter: Option<Meter<'_>>,
    position: impl Fn() -> Position,
    work: impl Future<Output = T>,
) -> T {
    let mut work = std::pin::pin!(work);
    while let Some(meter) = meter {
        match tokio::time::timeout(METER_PERIOD, &mut work).await {
            Ok(result) => return result,
            Err(_) => meter(&position()),
        }
    }
    if !is_shown() {
        return work.await;
    }
    let mut shown: Option<Display> = None;
    let mut samples = VecDeque::new();
    loop {
        if let Ok(result) = tokio::time::timeout(REFRESH, &mut work).await {
            return result;
        }
        let Position { bytes, total, file } = position();
        shown.take_if(|display| display.bar.length() != total);
        if bytes == 0 && file.is_none() {
            continue;
        }
        samples.push_back((Instant::now(), monitor.snapshot()));
        samples.drain(..samples.len().saturating_sub(RATE_SAMPLES));
        let ((then, before), (now, after)) = (&samples[0], &samples[samples.len() - 1]);
        let display = shown.get_or_insert_with(|| Display { bar: bar(total), lines: Vec::new() });
        display.bar.set_position(bytes);
        display.set_lines(file.into_iter().chain(path_lines(before, after, *now - *then)));
    }
}

/// A bar, with lines of text below it.
struct Display {
    bar: ProgressBar,
    lines: Vec<ProgressBar>,
}

impl Display {
    fn set_lines(&mut self, texts: impl Iterator<Item = String>) {
        for (index, text) in texts.enumerate() {
            if index == self.lines.len() {
                self.lines.push(add(None, "  {wide_msg}"));
            }
            self.lines[index].set_message(text);
        }
    }
}

fn path_lines(before: &Snapshot, after: &Snapshot, time: Duration) -> Vec<String> {
    let pairs = before.paths.iter().zip(&after.paths);
    let lines = pairs.map(|(before, after)| {
        let rate = show_rate(after.rate_since(before, time.max(REFRESH)));
        format!("path {}: {rate:>12}  {}", after.path, after.state.name())
    });
    lines.collect()
}

pub(super) fn show_rate(bytes_per_second: f64) -> String {
    format!("{}/s", ByteSize(bytes_per_second as u64).display().iec())
}

/// Takes the bars off the screen while `print` runs.
pub(super) fn suspend<T>(print: impl FnOnce() -> T) -> T {
    BARS.suspend(print)
}

pub(super) fn hide() {
    BARS.set_draw_target(ProgressDrawTarget::hidden());
}
