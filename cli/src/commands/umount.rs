//! `umount`: commits, unmounts, and waits for the daemon to let go of the image. It also clears a dead mount.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::{env, fs};

use clap::Args;
use stratafs_engine::device::FileDevice;
use stratafs_fs::control::{Client, Command};
use stratafs_fs::fuse::{self, MountEntry};

use super::mount::mount_of;
use crate::failure::{About, Failure, Outcome, shown};
use crate::locate::metered;
use crate::{namespace, output, wreck};

/// Unmount, and return when all is committed and the image is free
#[derive(Args)]
#[command(alias = "unmount", after_help = "Example:\n  stratafs umount mnt")]
pub(crate) struct Umount {
    /// The mount point, any path inside it, or the image
    dir: PathBuf,
}

impl Umount {
    pub(crate) fn run(self) -> Outcome {
        umount(&self.dir)
    }
}

fn umount(path: &Path) -> Outcome {
    let not_mounted = || Failure::about(path, "not a stratafs mount");
    let (entry, is_inside) = match mount_of(path) {
        Some(entry) => (entry, false),
        None => {
            let resolved = resolve(path).about(path)?;
            let entry = MountEntry::holding(&resolved).about(path)?.ok_or_else(not_mounted)?;
            let is_inside = entry.mount_point != resolved;
            (entry, is_inside)
        }
    };
    if entry.kind != "fuse.stratafs" && entry.kind != "fuse" {
        return Err(not_mounted());
    }
    wreck::abort_if_stuck(&entry)?;
    let mount_point = &entry.mount_point;
    env::set_current_dir("/").about(path)?;

    // Committing first is the only way to learn whether it worked: the daemon's own last commit has no caller.
    let committed = commit(mount_point);
    let errno = committed.as_ref().err().map(stratafs_fs::Error::errno);
    let is_dead = matches!(errno, Some(libc::ENOTCONN | libc::ECONNABORTED));
    let is_unreachable = matches!(errno, Some(libc::EACCES | libc::ENOTTY));
    if is_unreachable && entry.kind == "fuse" {
        return Err(not_mounted());
    }
    fuse::unmount(mount_point, is_dead).map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::ResourceBusy => {
                let who = format!("`fuser -vm {}` shows who", shown(mount_point));
                format!("the mount is busy; close its files and leave its directories ({who})")
            }
            _ => error.to_string(),
        };
        // The daemon tells of a lost write only once.
        match committed.as_ref().err().filter(|_| !is_dead && !is_unreachable) {
            Some(loss) => Failure::about(path, format!("{loss}; and {cause}")),
            None => Failure::about(path, cause),
        }
    })?;
    if is_inside {
        output::print_lines(&format!("unmounted {}, which held {}", shown(mount_point), shown(path)))?;
    }
    if is_dead {
        return Ok(());
    }
    let wait_until_free = || FileDevice::open(&entry.source, true).map(drop);
    let freed = wait_until_free().or_else(|error| match namespace::stop_daemon_held_by_runs(&entry) {
        true => wait_until_free(),
        false => Err(error),
    });
    if !is_unreachable {
        committed.map_err(|cause| Failure::about(path, format!("unmounted, but recent changes are lost: {cause}")))?;
    }
    if freed.is_err_and(|error| error.kind() == ErrorKind::ResourceBusy) {
        let cause = "unmounted here, but the image is still in use, perhaps through a bind mount or a container";
        return Err(Failure::about(path, cause));
    }
    Ok(())
}

fn commit(mount_point: &Path) -> stratafs_fs::Result<()> {
    Client::open(mount_point)?.ask(&Command::Sync { reclaim: false }, None, &metered("committing"))
}

/// Resolves as much of a path as lies outside a dead mount.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let absolute: PathBuf = std::path::absolute(path)?.components().collect();
    let is_dead =
        |outcome: &io::Result<_>| outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotConnected);
    absolute.ancestors().map(fs::canonicalize).find(|outcome| !is_dead(outcome)).unwrap_or(Ok(absolute))
}
