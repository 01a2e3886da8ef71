//! `merge`: applies one version's changes to a branch.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use stratafs_fs::Escaped;
use stratafs_fs::control::{Command, Merged};

use crate::changes::write_lines;
use crate::failure::{Failure, Outcome};
use crate::locate::Mounted;
use crate::output;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Side {
    Source,
    Target,
}

/// Merge a version's changes into a branch, file by file, all or nothing
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs merge idea\n  stratafs merge mnt/.branches/idea mnt")]
pub(crate) struct Merge {
    /// The version that has the changes
    source: PathBuf,
    /// The branch that gets them [default: the current version]
    branch: Option<PathBuf>,
    /// List changes or conflicts, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// Settle conflicts in favour of one side
    #[arg(long, value_name = "SIDE")]
    prefer: Option<Side>,
}

impl Merge {
    pub(crate) fn run(self) -> Outcome {
        let Self { source, branch, dry_run, prefer } = self;
        let (mount, branch) = Mounted::version_or_current(branch.as_deref())?;
        let (source, prefer_source) = (mount.other_version(&source)?, prefer.map(|side| side == Side::Source));
        let merged: Merged = mount.ask("merging", &Command::Merge { source, branch, dry_run, prefer_source })?;
        crate::disturbed::warn_of_mounts(&merged.disturbed);
        if merged.conflicts.is_empty() {
            return output::print(|out| write_lines(out, &merged.changes));
        }
        output::print(|out| {
            merged.conflicts.iter().try_for_each(|(path, cause)| writeln!(out, "C\t{}\t{cause}", Escaped(path)))
        })?;
        let count = merged.conflicts.len();
        let plural = if count == 1 { "" } else { "s" };
        let remedy = if prefer.is_none() { ", or use --prefer" } else { "" };
        Err(Failure::about(
            mount.given(),
            format!("{count} conflict{plural}, so nothing changed; make the two sides agree{remedy}"),
        ))
    }
}
