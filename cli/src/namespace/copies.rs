//! Frees an image whose mount lives on only as idle copies in the namespaces of `run`.
//!
//! A new mount namespace gets a copy of every mount. Where mounts are shared, as under systemd, an unmount removes the
//! copies too. Where they are private, as in most containers, the copies stay and keep the daemon alive, and the kernel
//! does not let a user namespace drop them. So `umount` asks the daemon to end, which loses nothing.

use std::path::Path;

use rustix::process::{Signal, kill_process};
use stratafs_fs::fuse::MountEntry;

use super::ALIASES_SOURCE;
use crate::processes::Process;

/// Stops the daemon of a mount that has just been unmounted here, if nothing but idle copies holds it. Returns whether
/// it did.
pub(crate) fn stop_daemon_held_by_runs(unmounted: &MountEntry) -> bool {
    let is_copy = |entry: &&MountEntry| entry.device == unmounted.device && entry.source == unmounted.source;
    let mut is_held = false;
    for process in Process::others() {
        let table = MountEntry::listed_in(&process.entry("mountinfo")).unwrap_or_default();
        let copies: Vec<_> = table.iter().filter(is_copy).collect();
        if copies.is_empty() {
            continue;
        }
        let Some(aliases) = table.iter().find(|entry| entry.source == Path::new(ALIASES_SOURCE)) else { return false };
        let is_in_copy = |path: &Path| copies.iter().any(|copy| path.starts_with(&copy.mount_point));
        let is_being_run = copies.iter().any(|copy| copy.mount_point.starts_with(&aliases.mount_point));
        let mut used = process.working_directory().into_iter().chain(process.open_files().map(|file| file.path));
        if is_being_run || used.any(|path| is_in_copy(&path)) {
            return false;
        }
        is_held = true;
    }
    let is_daemon = |process: &Process| {
        [&*unmounted.source, Path::new("/dev/fuse")].map(|path| process.open_files().any(|file| file.path == path))
            == [true; 2]
    };
    // Several daemons can serve one read-only image, and then it is unknown which is meant.
    match Process::others().filter(|process| is_held && is_daemon(process)).collect::<Vec<_>>()[..] {
        [daemon] => kill_process(daemon.0, Signal::TERM).is_ok(),
        _ => false,
    }
}
