//! Progress bars. They show only where standard error is a terminal.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// A bar that counts bytes, and clears itself when dropped. Its message must be escaped.
pub(crate) fn bar(total: Option<u64>) -> ProgressBar {
    let template = match total {
        Some(_) => {
            "{bar:24} {percent:>3}%  {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left  {wide_msg}"
        }
        None => "{spinner} {bytes}  {bytes_per_sec}  {wide_msg}",
    };
    let style = ProgressStyle::with_template(template).expect("the templates are fixed and valid");
    let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden());
    BARS.add(bar.with_style(style).with_finish(ProgressFinish::AndClear))
}

/// Runs `work`, with a bar from when `bytes` first moves. The `total` may become known on the way.
pub(super) async fn follow<T>(
    bytes: Arc<AtomicU64>,
    total: impl Fn() -> Option<u64>,
    work: impl Future<Output = T>,
) -> T {
    let mut work = std::pin::pin!(work);
    let mut shown: Option<ProgressBar> = None;
    loop {
        if let Ok(result) = tokio::time::timeout(Duration::from_millis(100), &mut work).await {
            return result;
        }
        let position = bytes.load(Ordering::Relaxed);
        shown.take_if(|bar| bar.length() != total());
        if position > 0 {
            shown.get_or_insert_with(|| bar(total())).set_position(position);
        }
    }
}

/// Takes the bars off the screen while `print` runs.
pub(super) fn suspend<T>(print: impl FnOnce() -> T) -> T {
    BARS.suspend(print)
}

pub(super) fn hide() {
    BARS.set_draw_target(ProgressDrawTarget::hidden());
}
