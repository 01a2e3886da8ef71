//! Breaks the connection of a daemon that was killed but cannot finish dying.
//!
//! A thread that waits in a notification survives `kill -9`. The daemon's rescuer frees it, unless it was killed too:
//! then the thread keeps the connection open, and every caller of the mount would wait for ever.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags, major, minor};
use rustix::mount::{UnmountFlags, unmount};
use stratafs_fs::fuse::MountEntry;

use crate::failure::{Failure, Outcome, shown};

/// Turns such a mount into an ordinary dead one, and leaves any other alone.
pub(crate) fn abort_if_stuck(entry: &MountEntry) -> Outcome {
    let is_stuck = || entry.kind.starts_with("fuse") && is_owner_dead(&entry.source) == Some(true);
    if !is_stuck() {
        return Ok(());
    }
    let connection = entry.device.trim_start_matches("0:");
    if fs::write(format!("/sys/fs/fuse/connections/{connection}/abort"), "1").is_ok() {
        return Ok(());
    }
    // A forced unmount aborts the connection first, and then finds the mount busy with this descriptor.
    let _in_use = rustix::fs::open(&entry.mount_point, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
    if unmount(&entry.mount_point, UnmountFlags::FORCE) != Err(rustix::io::Errno::PERM) {
        return Ok(());
    }
    // Any daemon looks like this for a moment while it dies.
    for _ in 0..200 {
        if !is_stuck() {
            return Ok(());
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    let remedy = format!("ask root for `umount -f {}`", shown(&entry.mount_point));
    Err(Failure::about(&entry.mount_point, format!("the mount is dead and its daemon is stuck; {remedy}")))
}

fn is_owner_dead(image: &Path) -> Option<bool> {
    let image = fs::metadata(image).ok()?;
    let identity = format!("{:02x}:{:02x}:{}", major(image.dev()), minor(image.dev()), image.ino());
    let locks = fs::read_to_string("/proc/locks").ok()?;
    let pid = locks.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK", _, _, pid, file, ..] if file == identity => Some(pid),
        _ => None,
    })?;
    let status = fs::read(format!("/proc/{pid}/status")).ok()?;
    Some(String::from_utf8_lossy(&status).contains("\nState:\tZ"))
}
