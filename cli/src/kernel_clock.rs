//! The clock with which the kernel stamps files.
//!
//! The kernel sets the mtime of a cached write, and the daemon sets that of a new file, so they must read one clock or
//! `make` sees events in the wrong order. No clock that a program can ask for is that one. Up to Linux 6.12 it is
//! `CLOCK_REALTIME_COARSE`, but in later kernels it jumps ahead of that whenever any file on the machine gets a
//! fine-grained stamp. So the daemon has the kernel stamp a pipe, and reads the stamp back.

use std::io::{self, PipeReader};

use rustix::fs::{Timespec, Timestamps, UTIME_NOW, fstat, futimens};
use rustix::time::{ClockId, clock_gettime};
use stratafs_fs::{Clock, Timestamp};

pub(crate) struct KernelClock(PipeReader);

impl KernelClock {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self(io::pipe()?.0))
    }
}

impl Clock for KernelClock {
    fn now(&self) -> Timestamp {
        let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
        match futimens(&self.0, &Timestamps { last_access: now, last_modification: now }).and_then(|()| fstat(&self.0))
        {
            Ok(stat) => Timestamp { seconds: stat.st_mtime as _, nanos: stat.st_mtime_nsec as _ },
            // A security policy may forbid it.
            Err(_) => {
                let coarse = clock_gettime(ClockId::RealtimeCoarse);
                Timestamp { seconds: coarse.tv_sec, nanos: coarse.tv_nsec as u32 }
            }
        }
    }
}
