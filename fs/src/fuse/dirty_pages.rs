//! Brings in the writes that have returned to their callers but are still in the kernel.
//!
//! Everything that needs them comes here: commands, `mkdir` in the version directories, retention, `syncfs`, remount,
//! signals and `lseek`. A flush takes three steps for the files that are open for writing, which include those that are
//! unlinked or only mapped:
//!
//! 1. Invalidate their pages, which makes the kernel start a WRITE for each dirty one.
//! 2. Pass through each file's inode lock. `close`, `fsync` and `truncate` hold back new WRITEs while they have it.
//! 3. Wait for all WRITEs that have been started: see `write_barrier`.
//!
//! Each step waits for requests to be served, so a flush runs as a task, with no lock held.

use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};

use super::convert::refusal;
use super::readers::Readers;
use super::state::MountState;
use super::threads::{THREAD_COUNT, Threads};
use super::write_barrier::{Connection, WriteBarrier};
use crate::{ErrorKind, Handle, NodeId, Result, SetAttributes};

/// How far past a file's stored size the first range of an invalidation reaches. Each next one reaches 4 times as far.
const FIRST_RANGE_MARGIN_BYTES: i64 = 4 << 20;

/// Whether the kernel has sent the mtimes of open files. Flushing their pages does not make it do so.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mtimes {
    /// It has, because somebody has just called `syncfs`.
    Sent,
    /// It has not. Files that have had data since their last mtime get the present time.
    Owed,
}

pub(super) struct DirtyPages {
    mount: Arc<MountState>,
    pub(super) threads: Arc<Threads>,
    pub(super) readers: Readers,
    pub(super) barrier: Arc<WriteBarrier>,
    /// The mount's root, while the mount is detached but must still be flushed.
    kept_root: Mutex<Option<OwnedFd>>,
}

impl DirtyPages {
    pub(super) fn new(mount: Arc<MountState>, threads: Arc<Threads>) -> Self {
        Self {
            mount,
            threads,
            readers: Readers::new(THREAD_COUNT),
            barrier: Arc::default(),
            kept_root: Mutex::default(),
        }
    }

    /// Stores every write that has returned, in the versions that are `wanted`.
    pub(super) fn flush(&self, wanted: impl Fn(Handle) -> bool, mtimes: Mtimes) -> Result<()> {
        let mut files = self.mount.nodes.writers();
        files.retain(|node| wanted(node.handle()));
        if files.is_empty() {
            return Ok(());
        }
        let start = Instant::now();
        self.mount.notifier.write_back(self.ranges(&files), &files)?;
        self.barrier.wait(self)?;
        log::debug!("flushed {} open files in {:.1?}", files.len(), start.elapsed());
        if mtimes == Mtimes::Owed { files.into_iter().try_for_each(|file| self.stamp(file)) } else { Ok(()) }
    }

    /// Stores every write to `file` that has returned, for a request whose caller holds the file's inode lock.
    pub(super) fn flush_locked_file(&self, file: NodeId) -> Result<()> {
        self.mount.notifier.write_back(vec![(file, 0, 0)], &[])?;
        self.barrier.wait(self)
    }

    /// Covers each file with ranges, as an offset and a length, where length 0 means all the rest.
    ///
    /// The kernel works upwards through a range until it finds no more pages, so a fast appender could keep it going
    /// for ever. Going down through ranges of bounded length, it follows an appender only to the end of one range.
    fn ranges(&self, files: &[NodeId]) -> Vec<(NodeId, i64, i64)> {
        let mut ranges = Vec::new();
        for &file in files {
            let size = self.mount.fs.attributes(file).map_or(0, |attributes| attributes.size.cast_signed());
            let margins = std::iter::successors(Some(FIRST_RANGE_MARGIN_BYTES), |margin| margin.checked_mul(4));
            let mut start = 0;
            for end in margins.map_while(|margin| size.checked_add(margin)) {
                ranges.push((file, start, end - start));
                start = end;
            }
            ranges.push((file, start, 0));
        }
        ranges.reverse();
        ranges
    }

    fn stamp(&self, file: NodeId) -> Result<()> {
        let mount = &self.mount;
        let _writer = mount.version_locks.wait_to_write(file.handle());
        // A file that a rollback or merge has replaced meanwhile needs no time.
        let Ok(_locked) = mount.lock(mount.ids.kernel_id(file), None) else { return Ok(()) };
        if mount.nodes.with_writer(file, |writer| std::mem::take(&mut writer.owes_mtime)) != Some(true) {
            return Ok(());
        }
        match mount.fs.set_attributes(file, &SetAttributes { mtime: Some(mount.fs.now()), ..Default::default() }) {
            Err(error) if !matches!(error.kind(), ErrorKind::FileGone | ErrorKind::VersionGone) => Err(error),
            _ => Ok(()),
        }
    }

    /// Fails once for each open file that has lost a delayed write, so that no command claims to have saved it.
    pub(super) fn report_lost_writes(&self, wanted: impl Fn(Handle) -> bool) -> Result<()> {
        let nodes = &self.mount.nodes;
        let writers = nodes.writers().into_iter().filter(|node| wanted(node.handle()));
        let failures: Vec<_> = writers.filter_map(|node| nodes.with_writer(node, |it| it.failure.take())?).collect();
        let first = failures.into_iter().next();
        first.map_or(Ok(()), |cause| Err(cause.context("data written to an open file could not be stored")))
    }

    /// Keeps a way to send markers after the mount has been detached. The connection lasts until `release_root`.
    pub(super) fn keep_root(&self) {
        let open = |path| rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok();
        *self.kept_root.lock() = self.mount.mount_points().into_iter().find_map(open);
    }

    pub(super) fn release_root(&self) {
        let root = self.kept_root.lock().take();
        drop(root);
    }
}

impl Connection for DirtyPages {
    fn is_queue_empty(&self) -> Result<bool> {
        self.mount.health.check()?;
        if self.threads.is_disconnected() {
            Err(refusal(libc::ENOTCONN))
        } else {
            Ok(!self.threads.is_request_waiting())
        }
    }

    fn wait_for_readers(&self) {
        self.readers.wait();
    }

    fn send_marker(&self) {
        let kept = self.kept_root.lock().as_ref().map(|root| format!("/proc/self/fd/{}", root.as_raw_fd()));
        let paths: Vec<_> = kept.map(PathBuf::from).into_iter().chain(self.mount.mount_points()).collect();
        // Ending a path with a dot opens only a directory. A bind mount may be of a single file.
        let open_one = || {
            drop(paths.iter().find_map(|path| File::open(path.join(".")).ok()));
            Ok(())
        };
        self.mount.notifier.rescuable(open_one).ok();
    }
}
