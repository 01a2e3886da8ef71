//! Goes into the background only once the mount works.
//!
//! The process forks before it has any thread. Until the child is ready it shares the terminal, so it reports its own
//! errors and Ctrl-C reaches it; the parent only waits for a byte on a pipe, or for the child's exit status.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;

use rustix::process::{Pid, WaitOptions, setsid, waitpid};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};

use crate::failure::{Failure, Outcome};
use crate::helper::MOUNT_FAILURE;
use crate::logging;

pub(crate) enum Role {
    Parent(Child),
    Daemon(Parent),
}

pub(crate) struct Child(Pid, PipeReader);

pub(crate) struct Parent(PipeWriter);

/// Must be called while the process has one thread, and owns no descriptor.
pub(crate) fn fork() -> io::Result<Role> {
    let (reader, writer) = io::pipe()?;
    // SAFETY: with one thread, no lock is held and no state is half changed at the moment of the copy.
    let pid = unsafe { libc::fork() };
    if pid < 0 {
        return Err(io::Error::last_os_error());
    }
    if let Some(pid) = Pid::from_raw(pid) {
        return Ok(Role::Parent(Child(pid, reader)));
    }
    drop(reader);
    // An inherited pipe or lock would be held for as long as the mount lasts.
    let kept = writer.as_raw_fd().cast_unsigned();
    for (first, last) in [(3, kept - 1), (kept + 1, u32::MAX)] {
        // SAFETY: no object in this process owns a descriptor in these ranges.
        unsafe { libc::syscall(libc::SYS_close_range, first, last, 0) };
    }
    Ok(Role::Daemon(Parent(writer)))
}

impl Child {
    pub(crate) fn wait_until_ready(mut self) -> Outcome {
        if self.1.read_exact(&mut [0]).is_ok() {
            return Ok(());
        }
        let status = waitpid(Some(self.0), WaitOptions::empty()).ok().flatten();
        match status.and_then(|(_, status)| status.exit_status()) {
            // The daemon has reported its own failure.
            Some(status) if status == 1 || status == i32::from(MOUNT_FAILURE) => Err(Failure::silent()),
            _ => Err(Failure::new("the daemon died before the mount was ready")),
        }
    }
}

impl Parent {
    /// Leaves the terminal and the working directory, and lets the parent exit.
    pub(crate) fn release(mut self) -> io::Result<()> {
        setsid()?;
        std::env::set_current_dir("/")?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        logging::switch_to_syslog();
        dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(&null))?;
        self.0.write_all(&[0])
    }
}
