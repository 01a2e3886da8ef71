//! Brings in the writes that have returned to their callers but are still in the kernel.
//!
//! Everything that needs them comes here: commands, `mkdir` in the version directories, retention, `syncfs`, remount,
//! signals and `lseek`. A flush takes these steps for the files that are open for writing, which include those that are
//! unlinked or only mapped:
//!
//! 1. Hold up their writers (see `write_hold`), and call `syncfs`, which starts WRITEs for the dirty pages in bulk.
//!    This is only for speed: the mount may be out of reach, and not every kernel promises to start them all.
//! 2. Invalidate their pages, which makes the kernel write each one that is still dirty. Then let the writers go on.
//! 3. Pass through each file's inode lock. `close`, `fsync` and `truncate` hold back new WRITEs while they have it.
//! 4. Wait for all WRITEs that have been started: see `write_barrier`.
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
use super::write_hold::WriteHolds;
use crate::{ErrorKind, Handle, NodeId, Result, SetAttributes};

/// Whether the kernel is known to have sent the mtimes of open files. Invalidating their pages does not make it do so.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mtimes {
    /// It has, because somebody has just called `syncfs`.
    Sent,
    /// It may not have. Files that have had data since their last mtime get the present time.
    Owed,
}

pub(super) struct DirtyPages {
    mount: Arc<MountState>,
    pub(super) threads: Arc<Threads>,
    pub(super) readers: Readers,
    pub(super) barrier: Arc<WriteBarrier>,
    pub(super) holds: WriteHolds,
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
            holds: WriteHolds::default(),
            kept_root: Mutex::default(),
        }
    }

    /// Stores every write that has returned, in the versions that are `wanted`.
    pub(super) fn flush(&self, wanted: impl Fn(Handle) -> bool, mtimes: Mtimes) -> Result<()> {
        let mut files = self.mount.nodes.writers();
        files.retain(|node| wanted(node.handle()));
        self.flush_files(&files, || self.with_directory(|root| _ = rustix::fs::syncfs(root)))?;
        if mtimes == Mtimes::Owed { files.into_iter().try_for_each(|file| self.stamp(file)) } else { Ok(()) }
    }

    /// Stores every write that has returned, for a SYNCFS request. Calling `syncfs` again would send another.
    pub(super) fn flush_after_syncfs(&self) -> Result<()> {
        self.flush_files(&self.mount.nodes.writers(), || ())
    }

    /// Stores every write to `file` that has returned, for a request whose caller holds the file's inode lock. That
    /// lock does the work of steps 1 and 3.
    pub(super) fn flush_locked_file(&self, file: NodeId) -> Result<()> {
        self.mount.notifier.invalidate([], [file])?;
        self.barrier.wait(self)
    }

    fn flush_files(&self, files: &[NodeId], start_in_bulk: impl FnOnce()) -> Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        let (notifier, start) = (&self.mount.notifier, Instant::now());
        let hold = self.holds.hold(files);
        files.iter().for_each(|&file| notifier.expire_attributes(file));
        start_in_bulk();
        notifier.invalidate([], files.iter().copied())?;
        drop(hold);
        notifier.pass_inode_locks(files)?;
        self.barrier.wait(self)?;
        log::debug!("flushed {} open files in {:.1?}", files.len(), start.elapsed());
        Ok(())
    }

    /// Opens a directory of the mount, if one can be reached, calls `work` with it, and closes it.
    fn with_directory(&self, work: impl FnOnce(File) + Send) {
        let kept = self.kept_root.lock().as_ref().map(|root| format!("/proc/self/fd/{}", root.as_raw_fd()));
        let paths: Vec<_> = kept.map(PathBuf::from).into_iter().chain(self.mount.mount_points()).collect();
        let open_and_work = || {
            // Ending a path with a dot opens only a directory. A bind mount may be of a single file.
            if let Some(directory) = paths.iter().find_map(|path| File::open(path.join(".")).ok()) {
                work(directory);
            }
            Ok(())
        };
        self.mount.notifier.rescuable(open_and_work).ok();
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

    /// Keeps a way to open the mount after the mount has been detached. The connection lasts until `release_root`.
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
        self.with_directory(drop);
    }
}
