//! The lock that keeps other processes on this host away from an image.
//!
//! The owner holds an exclusive `flock`, which the kernel releases if the owner dies. `umount` can return before the
//! daemon has closed the image, so a process that finds the image locked retries for a moment before it gives up. An
//! owner whose last commit may take longer than that announces it with a record lock on one byte far past the end of
//! the file, and is waited for.
#![allow(unsafe_code)]

use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, flock, major, minor};
use rustix::io::Errno;

const BRIEF_WAIT: Duration = Duration::from_secs(2);
const CLOSING_WAIT: Duration = Duration::from_secs(600);
const RETRY_INTERVAL: Duration = Duration::from_millis(2);
const CLOSING_BYTE: libc::off_t = libc::off_t::MAX - 1;

/// Locks the image until [`release`] is called or the process ends.
pub(super) fn acquire(file: &File) -> io::Result<()> {
    wait_for(file, || match flock(file, FlockOperation::NonBlockingLockExclusive) {
        // NFS grants an exclusive lock only on a file that is open for writing.
        Err(Errno::BADF) => flock(file, FlockOperation::NonBlockingLockShared),
        outcome => outcome,
    })
}

/// Unlocks the image at once.
///
/// Closing the file is not enough, because the locks last until the kernel's last reference to it is gone. A ring made
/// with `DEFER_TASKRUN` can keep the reference of a completed request until its thread next submits one.
pub(super) fn release(file: &File) {
    flock(file, FlockOperation::Unlock).ok();
    record_lock(file, libc::F_OFD_SETLK, libc::F_UNLCK);
}

/// Repeats `attempt` while it finds the image busy and the owner may be about to close it.
pub(super) fn wait_for<T>(file: &File, mut attempt: impl FnMut() -> Result<T, Errno>) -> io::Result<T> {
    let start = Instant::now();
    let mut deadline = start + BRIEF_WAIT;
    loop {
        let is_locked = match attempt() {
            Err(Errno::WOULDBLOCK) => true,
            // The exclusive open of a block device failed. That has no owner to look up.
            Err(Errno::BUSY) => false,
            outcome => return Ok(outcome?),
        };
        if is_closing(file) {
            deadline = (Instant::now() + BRIEF_WAIT).min(start + CLOSING_WAIT);
        }
        if Instant::now() >= deadline {
            let owner = is_locked.then(|| describe_owner(file)).flatten().unwrap_or_else(|| "another process".into());
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, format!("already mounted, or in use by {owner}")));
        }
        sleep(RETRY_INTERVAL);
    }
}

pub(super) fn announce_closing(file: &File) {
    record_lock(file, libc::F_OFD_SETLK, libc::F_RDLCK);
}

fn is_closing(file: &File) -> bool {
    record_lock(file, libc::F_OFD_GETLK, libc::F_WRLCK)
        .is_some_and(|holder| i32::from(holder.l_type) == libc::F_RDLCK && holder.l_start == CLOSING_BYTE)
}

fn record_lock(file: &File, command: libc::c_int, kind: libc::c_int) -> Option<libc::flock> {
    let mut lock =
        libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: CLOSING_BYTE, l_len: 1, l_pid: 0 };
    // SAFETY: both commands take a pointer to a `flock`, which is valid for the call.
    (unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } == 0).then_some(lock)
}

/// The number and name of the process that has locked `file`. `None` if it is in another PID namespace or on another
/// host.
fn describe_owner(file: &File) -> Option<String> {
    let image = file.metadata().ok()?;
    let (device, inode) = (format!("{:02x}:{:02x}", major(image.dev()), minor(image.dev())), image.ino().to_string());
    let locks = fs::read_to_string("/proc/locks").ok()?;
    let pid = locks.lines().find_map(|line| {
        let [_, "FLOCK", _, _, pid, locked, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else { return None };
        let (locked_device, locked_inode) = locked.rsplit_once(':')?;
        // On btrfs and overlayfs, `stat` and /proc/locks give different device numbers for one file.
        (locked_inode == inode && (locked_device == device || has_open(pid, &image))).then_some(pid)
    })?;
    Some(match fs::read(format!("/proc/{pid}/comm")) {
        Ok(name) => format!("process {pid} ({})", name.trim_ascii_end().escape_ascii()),
        // The lock lives on in a child of the process that took it.
        Err(_) => format!("a child of process {pid}"),
    })
}

fn has_open(pid: &str, image: &Metadata) -> bool {
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    descriptors
        .filter_map(|descriptor| fs::metadata(descriptor.path()).ok())
        .any(|open| (open.dev(), open.ino()) == (image.dev(), image.ino()))
}
