//! Frees a mount whose daemon was killed but cannot finish dying.
//!
//! A daemon thread that is waiting inside the kernel survives `kill -9`. The daemon's rescue process frees it, unless
//! that was killed too. Then the thread keeps the connection open with nobody to serve it, and every caller of the
//! mount hangs. Such a daemon is a zombie that still has a thread, and that thread's name says which mount it is for.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{fs, io, panic, thread};

use rustix::fs::{Mode, OFlags};
use stratafs_fs::fuse::{self, MountEntry};

use crate::failure::{About, Failure, Outcome, shown};

/// Longer than a daemon normally takes to die.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// Runs `work`, which touches `path`. If it hangs because the mount there is stuck, that becomes an ordinary dead
/// mount, on which `work` gets errors.
pub(crate) fn guard<T: Send + 'static>(path: &Path, work: impl FnOnce() -> T + Send + 'static) -> Outcome<T> {
    let absolute = std::path::absolute(path).about(path)?;
    supervise(path, work, || {
        let entries = MountEntry::all().unwrap_or_default();
        let mut on_the_way = entries.iter().filter(|entry| absolute.starts_with(&entry.mount_point));
        on_the_way.try_for_each(abort_if_stuck)
    })
}

/// Runs `work` on another thread, and calls `check` at intervals until it has finished. If `check` fails, the thread is
/// abandoned.
pub(crate) fn supervise<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce() -> T + Send + 'static,
    mut check: impl FnMut() -> Outcome,
) -> Outcome<T> {
    let (running, finished) = mpsc::channel::<()>();
    let body = move || {
        let _running = running;
        work()
    };
    let thread = thread::Builder::new().spawn(body).about(path)?;
    while finished.recv_timeout(CHECK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        check()?;
    }
    Ok(thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause)))
}

pub(crate) fn abort_if_stuck(entry: &MountEntry) -> Outcome {
    if !is_stuck(entry) || abort(entry).is_ok() {
        return Ok(());
    }
    // Any daemon looks like this for a moment while its rescue process does its work.
    for _ in 0..4 {
        thread::sleep(CHECK_INTERVAL);
        if !is_stuck(entry) {
            return Ok(());
        }
    }
    let remedy = format!("ask root for `umount -f {}`", shown(&entry.mount_point));
    Err(Failure::about(&entry.mount_point, format!("the mount is dead and its daemon is stuck; {remedy}")))
}

/// Cuts a mount off from its daemon, and leaves it mounted.
pub(crate) fn abort(entry: &MountEntry) -> io::Result<()> {
    let connection = entry.device.trim_start_matches("0:");
    if fs::write(format!("/sys/fs/fuse/connections/{connection}/abort"), "1").is_ok() {
        return Ok(());
    }
    // A forced unmount aborts the connection first, and then finds the mount busy with this descriptor.
    let _in_use = rustix::fs::open(&entry.mount_point, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    match fuse::force_unmount(&entry.mount_point) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Ok(()),
        outcome => outcome,
    }
}

/// The zombie must be the mount owner's, since anybody can give a thread any name.
fn is_stuck(entry: &MountEntry) -> bool {
    let Some(owner) = entry.owner.filter(|_| entry.kind.starts_with("fuse")) else { return false };
    let read = |path: PathBuf| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned();
    let is_owners_zombie = |process: &PathBuf| {
        let status = read(process.join("status"));
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default();
        field("State:\t").starts_with('Z') && field("Uid:\t").split('\t').nth(1) == Some(&owner.to_string())
    };
    let mut threads =
        children("/proc".into()).filter(is_owners_zombie).flat_map(|zombie| children(zombie.join("task")));
    threads.any(|thread| read(thread.join("comm")).trim_end() == entry.waiting_thread_name())
}

fn children(directory: PathBuf) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|child| child.path())
}
