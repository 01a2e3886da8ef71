//! A progress line on the terminal. It appears only after a short delay, so quick commands never draw it.

use std::io::{self, IsTerminal};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const DELAY: Duration = Duration::from_millis(300);

/// The line is cleared when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Meter {
    start: Instant,
    bar: Arc<OnceLock<Option<ProgressBar>>>,
}

impl Meter {
    pub(crate) fn new() -> Self {
        Self { start: Instant::now(), bar: Arc::default() }
    }

    /// Updates the line. If `total` is not 0, the message is preceded by a percentage.
    pub(crate) fn show(&self, message: impl FnOnce() -> String, done: u64, total: u64) {
        if self.start.elapsed() < DELAY {
            return;
        }
        if let Some(bar) = self.bar.get_or_init(new_bar) {
            let share = done.min(total).saturating_mul(100).checked_div(total);
            bar.set_message(share.map(|percent| format!("{percent}% ")).unwrap_or_default() + &message());
        }
    }
}

fn new_bar() -> Option<ProgressBar> {
    let style = ProgressStyle::with_template("{spinner} {elapsed} {wide_msg}").ok()?;
    let bar = io::stderr().is_terminal().then(ProgressBar::new_spinner)?;
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(100));
    Some(bar)
}
