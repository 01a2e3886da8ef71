//! `mount -o remount`: changes the kernel's flags of a mount, and returns when the daemon follows them.

use std::path::Path;

use serde_json::Value;
use stratafs_fs::control::Command;
use stratafs_fs::fuse::{self, MountEntry};

use crate::failure::{About, Failure, Outcome};
use crate::locate::Mounted;
use crate::mount_options::Options;

pub(crate) fn remount(entry: &MountEntry, dir: &Path, options: &Options) -> Outcome {
    let mount = Mounted::holding(dir)?;
    let status: Vec<(String, Value)> = mount.ask("asking", &Command::Status)?;
    let cannot_write = Value::from_iter(status)["mount"]["read_only"] == true;
    if entry.read_only && cannot_write && !options.mount.is_read_only() {
        return Err(Failure::about(dir, "the image is open read-only; unmount it and mount it again to write"));
    }
    fuse::remount(dir, &options.mount).about(dir)?;
    if let Some(enabled) = options.dirsync {
        mount.ask::<()>("remounting", &Command::SetDirsync { enabled })?;
    }
    mount.ask("committing", &Command::Sync { reclaim: false })
}
