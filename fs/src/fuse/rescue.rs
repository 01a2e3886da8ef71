//! Keeps a mount from hanging when its daemon is killed in the middle of an invalidation.
//!
//! A thread that sends an invalidation waits in the kernel, where no signal can interrupt it, for requests that only
//! the daemon can answer. `kill -9` then ends every thread but that one. Its descriptors keep the connection open, so
//! the kernel never fails those requests, and the thread and all callers of the mount wait for ever.
//!
//! Two things prevent that:
//!
//! 1. Such a thread has a descriptor table of its own, which holds only a clone of the connection. The death of the
//!    other threads then closes the original, and the kernel fails the requests that had been read through it.
//! 2. A small *rescue process*, started on first need, holds the clone too. When the daemon dies it answers all
//!    remaining requests with an error, until the last thread is free.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::ioctl::{Opcode, Setter, ioctl, opcode};
use rustix::process::{PidfdFlags, getpid, pidfd_open};

use super::attach::open_device;
use super::convert::MAX_REQUEST_BYTES;

const FUSE_DEV_IOC_CLONE: Opcode = opcode::read::<u32>(229, 0);
/// Where a request and a reply both keep the request's number. It ends the header of a reply.
const UNIQUE: std::ops::Range<usize> = 8..16;

pub(super) struct Rescuer {
    /// The descriptor on which fuser sends notifications.
    connection: RawFd,
    clone: File,
    /// Its standard input reaches its end when this process dies.
    _process: Child,
}

impl Rescuer {
    /// `command` must call [`rescue`].
    pub(super) fn start(mut command: Command, connection: RawFd) -> io::Result<Self> {
        let clone = open_device()?;
        // SAFETY: this request reads one descriptor number, and checks it.
        unsafe { ioctl(&clone, Setter::<FUSE_DEV_IOC_CLONE, RawFd>::new(connection)) }?;
        rustix::io::ioctl_fionbio(&clone, true)?;
        let daemon = pidfd_open(getpid(), PidfdFlags::empty())?;
        command.stdin(Stdio::piped()).stdout(clone.try_clone()?).stderr(daemon).current_dir("/").process_group(0);
        Ok(Self { connection, clone, _process: command.spawn()? })
    }

    /// Leaves the calling thread with no descriptor but a clone of the connection, and runs `wait`. The thread must be
    /// one that was started for this, and must end afterwards.
    pub(super) fn isolate(&self, wait: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let kept = self.connection.cast_unsigned();
        // SAFETY: the descriptors are changed only in this thread's own copy of the table, and it uses none of them but
        // the one that is kept. Where the kernel cannot make the copy, nothing is changed.
        unsafe {
            if libc::unshare(libc::CLONE_FILES) == 0 && libc::dup2(self.clone.as_raw_fd(), self.connection) > 0 {
                libc::syscall(libc::SYS_close_range, 0, kept - 1, 0);
                libc::syscall(libc::SYS_close_range, kept + 1, u32::MAX, 0);
            }
        }
        wait()
    }
}

/// The whole work of the process that [`MountOptions::rescuer`](super::MountOptions::rescuer) starts.
///
/// It sleeps until the daemon is dying, and answers every request with an error until the daemon is gone.
pub fn rescue() -> io::Result<()> {
    let (connection, daemon) = (rustix::stdio::stdout(), rustix::stdio::stderr());
    io::stdin().read_to_end(&mut Vec::new())?;
    let mut request = vec![0; 2 * MAX_REQUEST_BYTES as usize];
    loop {
        let mut events = [PollFd::new(&daemon, PollFlags::IN), PollFd::new(&connection, PollFlags::IN)];
        rustix::io::retry_on_intr(|| poll(&mut events, None))?;
        if !events[0].revents().is_empty() {
            return Ok(());
        }
        match rustix::io::read(connection, &mut request) {
            Ok(_) => {
                let header = [(UNIQUE.end as i32).to_ne_bytes(), (-libc::ENOTCONN).to_ne_bytes()];
                // Some requests take no reply.
                rustix::io::write(connection, &[header.as_flattened(), &request[UNIQUE]].concat()).ok();
            }
            Err(Errno::AGAIN | Errno::INTR | Errno::NOENT) => {}
            Err(error) => return Err(error.into()),
        }
    }
}
