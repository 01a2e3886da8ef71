//! Follows a remount, of which the kernel does not tell the daemon.
//!
//! A task watches the table of mounts, so any remount takes effect within moments. The mount helper also asks for a
//! sync afterwards, so a remount through it has taken effect when it returns.

use std::fs::File;
use std::io::{self, PipeReader};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};

use super::dirty_pages::{DirtyPages, Mtimes};
use super::mount_table::TABLE_PATH;
use super::state::MountState;
use crate::Result;

pub(super) struct Remounts {
    mount: Arc<MountState>,
    dirty_pages: Arc<DirtyPages>,
    /// Held while a change is applied, so that a second caller returns only after the first has finished.
    applying: Mutex<()>,
}

impl Remounts {
    pub(super) fn new(mount: Arc<MountState>, dirty_pages: Arc<DirtyPages>) -> Self {
        Self { mount, dirty_pages, applying: Mutex::new(()) }
    }

    /// Applies each change of the table, until the other end of `stop` is closed.
    pub(super) fn watch(&self, stop: &PipeReader) -> io::Result<()> {
        let table = File::open(TABLE_PATH)?;
        loop {
            if let Err(error) = self.apply() {
                log::warn!("cannot commit after a remount: {error}");
            }
            let mut events = [PollFd::new(stop, PollFlags::IN), PollFd::new(&table, PollFlags::PRI)];
            rustix::io::retry_on_intr(|| poll(&mut events, None))?;
            if !events[0].revents().is_empty() {
                return Ok(());
            }
        }
    }

    /// Brings the daemon in line with the flags that the mount has in the table.
    pub(super) fn apply(&self) -> Result<()> {
        let _applying = self.applying.lock();
        let (mount, flags) = (&self.mount, &self.mount.flags);
        mount.health.check()?;
        let Some(entry) = mount.entries().pop().filter(|_| !mount.options.is_read_only()) else { return Ok(()) };
        let was_sync = flags.sync.swap(entry.synchronous, Ordering::SeqCst);
        let was_paused = flags.paused.swap(entry.read_only, Ordering::SeqCst);
        match (was_paused, entry.read_only) {
            (false, true) => {
                // The kernel has called `syncfs` for the remount, but has not waited for the writes.
                let flushed = self.dirty_pages.flush(|_| true, Mtimes::Sent);
                mount.fs.engine().pause()?;
                log::info!("remounted read-only");
                flushed
            }
            (true, false) => {
                log::info!("remounted for writing");
                Ok(mount.fs.engine().resume()?)
            }
            // This commits what was changed between the remount and our noticing it.
            _ if entry.synchronous && !was_sync => mount.fs.sync(),
            _ => Ok(()),
        }
    }
}
