//! `rollback`: resets a branch to a snapshot.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;
use stratafs_fs::control::Command;

use crate::disturbed;
use crate::failure::{Failure, Outcome};
use crate::locate::{Mounted, name_bytes};

/// Reset a branch to any snapshot, keeping later snapshots
#[derive(Args)]
#[command(
    allow_missing_positional = true,
    after_help = "Example:\n  stratafs rollback before\n  stratafs rollback mnt mnt/.snapshots/before --keep abandoned"
)]
pub(crate) struct Rollback {
    /// The branch to reset [default: the current version]
    branch: Option<PathBuf>,
    /// The snapshot to return to
    snapshot: PathBuf,
    /// Save the abandoned state as a snapshot of this name
    #[arg(long, value_name = "NAME")]
    keep: Option<OsString>,
    /// Refuse if a file that would change is open or mapped
    #[arg(long)]
    if_idle: bool,
}

impl Rollback {
    pub(crate) fn run(self) -> Outcome {
        let (mount, branch) = Mounted::version_or_current(self.branch.as_deref())?;
        let snapshot = mount.other_version(&self.snapshot)?;
        let usage = "the order is `stratafs rollback [BRANCH] SNAPSHOT`";
        if mount.is_snapshot(branch)? {
            return Err(Failure::about(mount.given(), format!("is a snapshot, which cannot change; {usage}")));
        }
        if !mount.is_snapshot(snapshot)? {
            return Err(Failure::about(&self.snapshot, "is a branch; take a snapshot of it, and roll back to that"));
        }
        let (keep, if_idle) = (self.keep.map(name_bytes), self.if_idle);
        let disturbed = mount.ask("rolling back", &Command::Rollback { branch, snapshot, keep, if_idle })?;
        disturbed::warn_of_processes(&disturbed);
        disturbed::warn_of_mounts(&disturbed);
        Ok(())
    }
}
