//! `log`: the snapshots in which a file changed.

use std::path::PathBuf;

use clap::Args;
use stratafs_fs::Escaped;
use stratafs_fs::control::{Bytes, Command, Logged};

use crate::changes::{Line, to_json};
use crate::failure::Outcome;
use crate::locate::Mounted;
use crate::output::{self, set_name};

/// List the snapshots in which a file, or anything in a directory, changed, oldest first
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs log mnt/src/main.rs")]
pub(crate) struct Log {
    /// A file or directory in any version; it need not exist any longer
    path: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Log {
    pub(crate) fn run(self) -> Outcome {
        let (mount, version, within) = Mounted::file(&self.path)?;
        let entries: Vec<Logged> = mount.ask("searching", &Command::Log { version, path: Bytes(within) })?;
        if self.json {
            return output::print_json_array(entries.iter().map(|Logged { snapshot, change }| {
                let mut object = to_json(change);
                set_name(&mut object, "snapshot", &snapshot.name);
                object["created"] = output::time(snapshot.created_seconds).into();
                object
            }));
        }
        output::print(|out| {
            entries.iter().try_for_each(|Logged { snapshot, change }| {
                let created = output::time(snapshot.created_seconds);
                writeln!(out, "{}\t{created}\t{}", Escaped(&snapshot.name), Line(change))
            })
        })
    }
}
