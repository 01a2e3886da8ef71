//! The commands that work on a mount as a whole.

use std::path::PathBuf;

use clap::Args;
use stratafs_fs::control::{Command, Report};

use crate::failure::{About, Failure, Outcome};
use crate::locate::Mounted;
use crate::{output, size};

/// Make everything written so far durable
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs sync mnt --reclaim")]
pub(crate) struct Sync {
    /// Any path inside the mount
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// Also wait until all garbage is freed
    #[arg(long)]
    reclaim: bool,
}

impl Sync {
    pub(crate) fn run(self) -> Outcome {
        let Self { dir, reclaim } = self;
        Mounted::holding(&dir)?.ask(if reclaim { "reclaiming" } else { "syncing" }, &Command::Sync { reclaim })
    }
}

/// Verify every checksum while mounted, and name the damaged files
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs scrub mnt")]
pub(crate) struct Scrub {
    /// Any path inside the mount
    #[arg(default_value = ".")]
    dir: PathBuf,
}

impl Scrub {
    pub(crate) fn run(self) -> Outcome {
        let report: Report = Mounted::holding(&self.dir)?.ask("verifying", &Command::Scrub)?;
        output::print_lines(&report.text)?;
        if report.is_clean {
            return Ok(());
        }
        let remedy = "restore the files named, or unmount and run `stratafs fsck -y --data`";
        Err(Failure::about(&self.dir, format!("damage found; {remedy}")))
    }
}

/// Share identical data among files and branches
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs dedup mnt")]
pub(crate) struct Dedup {
    /// Any path inside the mount
    #[arg(default_value = ".")]
    dir: PathBuf,
}

impl Dedup {
    pub(crate) fn run(self) -> Outcome {
        output::print_lines(&Mounted::holding(&self.dir)?.ask::<Report>("deduplicating", &Command::Dedup)?.text)
    }
}

/// Enlarge a mounted filesystem
#[derive(Args)]
#[command(allow_missing_positional = true, after_help = "Example:\n  stratafs grow mnt 20G\n  stratafs grow +2G")]
pub(crate) struct Grow {
    /// Any path inside the mount
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// The new size in all, or with a `+` what to add
    #[arg(value_parser = NewSize::parse)]
    size: NewSize,
}

#[derive(Clone, Copy)]
enum NewSize {
    Total(u64),
    Added(u64),
}

impl NewSize {
    fn parse(text: &str) -> Result<Self, String> {
        match text.trim_start().strip_prefix('+') {
            Some(added) => size::parse(added).map(Self::Added),
            None => size::parse(text).map(Self::Total),
        }
    }
}

impl Grow {
    pub(crate) fn run(self) -> Outcome {
        let mount = Mounted::holding(&self.dir)?;
        let size_bytes = match self.size {
            NewSize::Total(bytes) => bytes,
            NewSize::Added(bytes) => {
                let present = rustix::fs::statvfs(&self.dir).about(&self.dir)?;
                (present.f_blocks * present.f_frsize).saturating_add(bytes)
            }
        };
        mount.ask("growing", &Command::Grow { size_bytes })
    }
}
