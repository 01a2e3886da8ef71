//! Runs a child in such a way that the caller cannot tell this process from it: signals reach the child, and the
//! child's end becomes this process's end.
#![allow(unsafe_code)]

use std::io;
use std::mem::MaybeUninit;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};

use libc::{SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use rustix::process::{DumpableBehavior, Signal, getpid, getppid};

use crate::failure::{Failure, Outcome};

const FORWARDED: [i32; 7] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM];

/// Runs `command` to its end. If this process is killed first, so is the child.
///
/// The process must have one thread. The forwarded signals stay blocked, so that none interrupts the cleaning up.
pub(crate) fn run(mut command: Command) -> io::Result<ExitStatus> {
    let (mut awaited, mut former_mask) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: `sigemptyset` and `sigprocmask` fill the sets that they are given. No handler is installed.
    let (awaited, former_mask, former_action) = unsafe {
        libc::sigemptyset(awaited.as_mut_ptr());
        for signal in FORWARDED.into_iter().chain([SIGCHLD]) {
            libc::sigaddset(awaited.as_mut_ptr(), signal);
        }
        libc::sigprocmask(libc::SIG_BLOCK, awaited.as_ptr(), former_mask.as_mut_ptr());
        // If the caller ignores SIGCHLD, the kernel would discard the child's status.
        (awaited.assume_init(), former_mask.assume_init(), libc::signal(SIGCHLD, libc::SIG_DFL))
    };
    let parent = getpid();
    // SAFETY: between fork and exec the closure makes only system calls, on values that it owns.
    unsafe {
        command.pre_exec(move || {
            libc::signal(SIGCHLD, former_action);
            libc::sigprocmask(libc::SIG_SETMASK, &former_mask, std::ptr::null_mut());
            rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
            if getppid() == Some(parent) { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
        });
    }
    let mut child = command.spawn()?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        let mut info = MaybeUninit::<libc::siginfo_t>::zeroed();
        // SAFETY: both pointers are valid, and all zeros is a valid `siginfo_t`.
        let (signal, info) = unsafe { (libc::sigwaitinfo(&awaited, info.as_mut_ptr()), info.assume_init()) };
        // The terminal sends Ctrl-C and Ctrl-\ to the whole process group, so the child has had them.
        let is_from_keyboard = matches!(signal, SIGINT | SIGQUIT) && info.si_code == libc::SI_KERNEL;
        if FORWARDED.contains(&signal) && !is_from_keyboard {
            // SAFETY: the child has not been waited for, so the id is still its own.
            unsafe { libc::kill(child.id().cast_signed(), signal) };
        }
    }
}

/// Ends as a child did: with its exit status, or by the signal that killed it.
pub(crate) fn end_like(status: ExitStatus) -> Outcome {
    if let Some(signal) = status.signal() {
        // A core dump of this process would replace the child's.
        rustix::process::set_dumpable_behavior(DumpableBehavior::NotDumpable).ok();
        signal_hook::low_level::emulate_default_handler(signal).ok();
    }
    match status.code().or(status.signal().map(|signal| 128 + signal)) {
        Some(0) => Ok(()),
        code => Err(Failure::silent().with_status(code.map_or(1, |code| code as u8))),
    }
}
