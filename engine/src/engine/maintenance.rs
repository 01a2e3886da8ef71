//! The steps of background work, whichever thread takes them.

use std::sync::atomic::Ordering;

use super::core::Core;
use crate::Result;
use crate::index::{Effort, Progress};
use crate::wal::Record;

impl Core {
    /// Makes every retired version that may have garbage due, and returns whether there is any.
    pub(super) fn promote_garbage(&self) -> bool {
        let schedule = &mut self.writer.lock().schedule;
        schedule.promote();
        schedule.has_due()
    }

    /// Takes a retired version one step further apart, and returns whether there was one.
    pub(super) fn reclaim_step(&self) -> Result<bool> {
        let _turn = self.reclaiming.lock();
        let Some((version, resume)) = self.writer.lock().schedule.next() else { return Ok(false) };
        self.relieve_memory()?;
        let mut next = None;
        let outcome = self.commit(Record::default(), Vec::new(), |edit| {
            next = edit.reclaim(version, resume.clone())?;
            Ok(())
        });
        let schedule = &mut self.writer.lock().schedule;
        match outcome {
            Ok(()) => schedule.advance(&self.tree.read(), version, next),
            Err(error) => {
                self.store.disk.check_writable()?;
                // Damage in one version's books must not keep the others from being reclaimed.
                self.store.note_damage(&format!("version {version} cannot be reclaimed: {error}"));
                schedule.give_up(version);
            }
        }
        Ok(true)
    }

    /// Gives the index one step, and returns whether it used it.
    pub(super) fn work_on_index(&self, effort: Effort) -> Result<bool> {
        self.store.disk.check_writable()?;
        let progress = {
            let _working = self.index_work.read();
            let progress = self.index.work(effort);
            if !matches!(progress, Ok(Progress::Idle | Progress::NeedsCheckpoint)) {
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

    /// One step of whatever is most pressing, and whether there was anything.
    pub(super) fn maintain(&self) -> Result<bool> {
        if self.checkpoint_is_due() && self.unsaved.load(Ordering::Acquire) {
            return self.checkpoint().map(|()| true);
        }
        // Both get a turn, since reclaim gives the index work.
        let worked = self.reclaim_step()? | self.work_on_index(Effort::Routine)?;
        Ok(worked || self.promote_garbage() || self.store.trim() || self.wait_for_index_work())
    }
}
