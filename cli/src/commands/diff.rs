//! `diff`: what differs between two versions.

use std::path::PathBuf;

use clap::Args;
use stratafs_fs::control::{Change, Command};

use crate::changes::{to_json, write_lines, write_raw};
use crate::failure::Outcome;
use crate::locate::Mounted;
use crate::output;

/// List what differs between two versions: Added, Deleted, Modified, Renamed
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs diff before\n  stratafs diff mnt/.snapshots/before mnt")]
pub(crate) struct Diff {
    /// Any version
    old: PathBuf,
    /// Another [default: the current version]
    new: Option<PathBuf>,
    /// End each field with NUL, and escape nothing
    #[arg(short = 'z', conflicts_with = "json")]
    nul: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Diff {
    pub(crate) fn run(self) -> Outcome {
        let (mount, old) = Mounted::version(&self.old)?;
        let new = mount.other_version_or_current(self.new.as_deref())?;
        let changes: Vec<Change> = mount.ask("comparing", &Command::Diff { old, new })?;
        if self.json {
            output::print_json_array(changes.iter().map(to_json))
        } else if self.nul {
            output::print(|out| changes.iter().try_for_each(|change| write_raw(out, change)))
        } else {
            output::print(|out| write_lines(out, &changes))
        }
    }
}
