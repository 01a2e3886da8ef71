//! `delete`: removes versions.

use std::path::PathBuf;

use clap::Args;
use stratafs_fs::control::Command;

use crate::failure::{Failure, Outcome};
use crate::locate::Mounted;

/// Delete versions, even those with descendants
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs delete before idea\n  stratafs delete mnt/.snapshots/before")]
pub(crate) struct Delete {
    /// A snapshot or branch
    #[arg(required = true, value_name = "VERSION")]
    versions: Vec<PathBuf>,
}

impl Delete {
    pub(crate) fn run(self) -> Outcome {
        let delete = |path: &PathBuf| {
            let (mount, version) = Mounted::version(path)?;
            mount.ask::<()>("deleting", &Command::Delete { version })
        };
        // Like `rm`, goes on after a failure.
        let failures = self.versions.iter().filter_map(|path| delete(path).err()).map(Failure::report).count();
        if failures == 0 { Ok(()) } else { Err(Failure::silent()) }
    }
}
