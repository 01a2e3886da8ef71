//! The lock that gives one process an image, and dies with it.
//!
//! Ownership is a `flock`. `umount` returns before the daemon has let go, so a newcomer waits a moment before it
//! gives up. An owner whose last commit may take longer says so, by a record lock on one far byte, and is waited for.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

const BRIEF_WAIT: Duration = Duration::from_secs(2);
const CLOSING_WAIT: Duration = Duration::from_secs(600);
const RETRY_INTERVAL: Duration = Duration::from_millis(2);
const CLOSING_BYTE: libc::off_t = libc::off_t::MAX - 1;

/// Takes the image for as long as `file` stays open.
pub(super) fn acquire(file: &File) -> io::Result<()> {
    wait_for(file, || match flock(file, FlockOperation::NonBlockingLockExclusive) {
        // NFS grants an exclusive lock only to a writer.
        Err(Errno::BADF) => flock(file, FlockOperation::NonBlockingLockShared),
        outcome => outcome,
    })
}

/// Repeats `attempt` while it finds the image busy and the owner may be about to leave.
pub(super) fn wait_for<T>(file: &File, mut attempt: impl FnMut() -> Result<T, Errno>) -> io::Result<T> {
    let start = Instant::now();
    let mut deadline = start + BRIEF_WAIT;
    loop {
        match attempt() {
            Err(Errno::WOULDBLOCK | Errno::BUSY) => {}
            outcome => return Ok(outcome?),
        }
        if is_closing(file) {
            deadline = (Instant::now() + BRIEF_WAIT).min(start + CLOSING_WAIT);
        }
        if Instant::now() >= deadline {
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, "already mounted, or in use by another process"));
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
