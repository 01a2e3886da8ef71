//! The commands that work on a mount as a whole.

use std::path::Path;

use stratafs_fs::control::{Command, Report};

use crate::failure::{Failure, Outcome};
use crate::locate::Mounted;
use crate::output;

pub(crate) fn sync(dir: &Path, reclaim: bool) -> Outcome {
    Mounted::holding(dir)?.ask(if reclaim { "reclaiming" } else { "syncing" }, &Command::Sync { reclaim })
}

pub(crate) fn scrub(dir: &Path) -> Outcome {
    let report: Report = Mounted::holding(dir)?.ask("verifying", &Command::Scrub)?;
    output::print_lines(&report.text)?;
    if report.is_clean {
        return Ok(());
    }
    Err(Failure::about(dir, "damage found; restore the files named, or unmount and run `stratafs fsck -y --data`"))
}

pub(crate) fn dedup(dir: &Path) -> Outcome {
    output::print_lines(&Mounted::holding(dir)?.ask::<Report>("deduplicating", &Command::Dedup)?.text)
}

pub(crate) fn grow(dir: &Path, size_bytes: u64) -> Outcome {
    Mounted::holding(dir)?.ask("growing", &Command::Grow { size_bytes })
}
