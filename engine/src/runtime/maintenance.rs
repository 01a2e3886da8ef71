//! Driving compactions, and freeing space on demand.
//!
//! All background work comes in bounded steps, which any thread may take: a worker, a caller of
//! [`Engine::maintain`](crate::Engine::maintain), or a writer that needs space.

use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use super::Core;
use crate::index::{Effort, Progress};
use crate::store::Watermark;
use crate::{Result, Version};

/// A writer that needs space waits this many times, a millisecond each, for readers to leave the epochs that delay it.
const READER_WAIT_COUNT: usize = 2000;
/// While other writers commit, the index never runs out of garbage. So a pass over it ends after this many steps, and
/// one more for each [`STEP_BYTES`] of its size.
const LEAST_STEP_COUNT: u64 = 64;
const STEP_BYTES: u64 = 256 << 10;

impl Core {
    /// Whether free space is below `watermark`, and readers keep freed blocks from coming back.
    pub(super) fn is_held_below(&self, watermark: Watermark) -> bool {
        self.is_below(watermark) && self.store.is_waiting_for_readers()
    }

    /// Decides whether to postpone a step that frees space, and counts it if so. Its checkpoint needs new blocks, and
    /// gets none back while a reader delays the frees. So such steps would use up the reserve, and then a checkpoint
    /// would fail.
    pub(super) fn postpone_for_readers(&self) -> bool {
        let is_postponed = self.is_held_below(Watermark::Allocation);
        if is_postponed {
            self.postponed_steps.fetch_add(1, Ordering::Relaxed);
        }
        is_postponed
    }

    /// Takes a checkpoint that nothing forces. If that is postponed, the log is synced instead, which takes no blocks.
    pub(super) fn checkpoint_or_sync(&self) -> Result<()> {
        self.store.disk.check_writable()?;
        if self.postpone_for_readers() { self.sync() } else { self.checkpoint() }
    }

    /// Lets the index do one step of compaction or freeing, and returns whether it had any to do.
    pub(super) fn work_on_index(&self, effort: Effort) -> Result<bool> {
        self.store.disk.check_writable()?;
        if self.postpone_for_readers() {
            return Ok(false);
        }
        let progress = {
            let _working = self.index_work.read();
            let progress = self.index.work(effort);
            if matches!(progress, Ok(Progress::Worked)) {
                self.note_unsaved();
            }
            progress?
        };
        match progress {
            Progress::Idle => Ok(false),
            Progress::Worked => self.relieve_memory().map(|()| true),
            Progress::NeedsCheckpoint => {
                let has_changes = self.unsaved.load(Ordering::Acquire);
                self.checkpoint().map(|()| has_changes)
            }
        }
    }

    /// Waits until no thread is in a step of index work, and returns whether one was.
    pub(super) fn wait_for_index_work(&self) -> bool {
        self.index_work.try_write().is_none() && {
            drop(self.index_work.write());
            true
        }
    }

    /// Frees garbage until `enough` says so, or none is left from before the call. The cheapest goes first: blocks that
    /// only wait for a checkpoint, then retired versions, then dead entries in the index.
    pub(crate) fn free_garbage(&self, enough: &mut dyn FnMut() -> bool) -> Result<()> {
        loop {
            let postponed = self.postponed_steps.load(Ordering::Relaxed);
            self.pass_over_garbage(enough)?;
            let was_whole = self.postponed_steps.load(Ordering::Relaxed) == postponed;
            if enough() || was_whole || self.is_held_below(Watermark::Allocation) {
                return Ok(());
            }
        }
    }

    /// Ends by waiting a while for readers to let go of what it has freed.
    fn pass_over_garbage(&self, enough: &mut dyn FnMut() -> bool) -> Result<()> {
        self.checkpoint_or_sync()?;
        self.commit_state.lock().reclaim_queue.retry();
        let mut bound = Some(Version(u64::MAX));
        while let Some(before) = bound.filter(|_| !enough()) {
            while self.reclaim_step()? && !enough() {
                self.checkpoint_if(Self::checkpoint_is_due)?;
            }
            bound = self.commit_state.lock().reclaim_queue.promote_before(before);
        }
        // What has been made due and is not needed now is left to the workers.
        self.signals.workers.raise();
        self.free_index_garbage(enough)?;
        for _ in 0..if self.background { READER_WAIT_COUNT } else { 1 } {
            if enough() || !self.store.is_waiting_for_readers() {
                break;
            }
            thread::sleep(Duration::from_millis(self.background.into()));
        }
        Ok(())
    }

    /// Compacts the index until that is `enough`, or it has no garbage left.
    pub(super) fn free_index_garbage(&self, enough: &mut dyn FnMut() -> bool) -> Result<()> {
        self.checkpoint_or_sync()?;
        let (commits, mut steps) = (self.commit_count(), 0);
        let step_limit = LEAST_STEP_COUNT + self.index.stats().stored_bytes / STEP_BYTES;
        let mut has_worked = false;
        while !enough() && (steps < step_limit || self.commit_count() == commits) {
            steps += 1;
            // A step in another thread makes the index look idle, and may leave more to do.
            if self.work_on_index(Effort::Thorough)? || self.wait_for_index_work() {
                has_worked = true;
            } else if std::mem::take(&mut has_worked) {
                self.checkpoint_or_sync()?;
            } else {
                break;
            }
        }
        self.checkpoint_or_sync()
    }

    /// One step of whatever is most pressing, and whether there was anything.
    pub(crate) fn maintain(&self) -> Result<bool> {
        if self.checkpoint_is_due() && self.unsaved.load(Ordering::Acquire) {
            return self.checkpoint().map(|()| true);
        }
        if self.postpone_for_readers() {
            return Ok(false);
        }
        // Both get a turn, since reclaim gives the index work.
        let worked = self.reclaim_step()? | self.work_on_index(Effort::Routine)?;
        Ok(worked || self.promote_garbage() || self.store.trim() || self.wait_for_index_work())
    }
}
