//! Lets the daemon read a client's pipe directly, which is much faster than an ioctl for every 16 KiB.

use std::fs::{self, File, Metadata};
use std::io::{self, PipeReader};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use serde::{Deserialize, Serialize};

/// Where `/proc` has a pipe of the client's.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct PipeAddress {
    pid: u32,
    descriptor: i32,
    /// The device and the inode. In another PID namespace the first two fields mean some other process's file.
    identity: (u64, u64),
}

impl PipeAddress {
    /// The address of a pipe that this process has open.
    pub fn of(pipe: &PipeReader) -> io::Result<Self> {
        let status = rustix::fs::fstat(pipe)?;
        Ok(Self { pid: std::process::id(), descriptor: pipe.as_raw_fd(), identity: (status.st_dev, status.st_ino) })
    }

    /// Opens the pipe, unless the daemon cannot see the client or may not inspect it. Nothing else is ever opened.
    pub(crate) fn open(&self) -> Option<File> {
        let path = format!("/proc/{}/fd/{}", self.pid, self.descriptor);
        let is_it = |found: Metadata| found.file_type().is_fifo() && (found.dev(), found.ino()) == self.identity;
        let pipe = fs::metadata(&path).is_ok_and(is_it).then(|| File::open(&path).ok())??;
        pipe.metadata().is_ok_and(is_it).then_some(pipe)
    }
}
