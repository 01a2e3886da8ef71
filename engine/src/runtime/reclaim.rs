//! Running reclaim: taking one step at a time, within the space that is left.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::Core;
use crate::store::Watermark;
use crate::units::Size;
use crate::versions::{Accounting, KeptBases, ReclaimCursor, ReclaimStep};
use crate::wal::Record;
use crate::{Error, Result, Version};

impl Core {
    /// Makes every retired version that may have garbage due, and returns whether there is any.
    pub(super) fn promote_garbage(&self) -> bool {
        let reclaim_queue = &mut self.commit_state.lock().reclaim_queue;
        reclaim_queue.promote();
        reclaim_queue.has_due()
    }

    /// Does one step for the next version that is due, and returns whether there was one.
    pub(super) fn reclaim_step(&self) -> Result<bool> {
        let mut bases = self.reclaiming.lock();
        self.let_queued_commit_go();
        let Some((version, cursor)) = self.commit_state.lock().reclaim_queue.next() else { return Ok(false) };
        self.relieve_memory()?;
        // A moved entry takes space twice until a compaction has dropped the old copy.
        if self.is_below(Watermark::Reclaim) {
            self.free_index_garbage(&mut || !self.is_below(Watermark::Shrinking))?;
        }
        if self.postpone_for_readers() {
            return Ok(false);
        }
        let outcome = self.reclaim(version, cursor, &mut bases);
        self.kept_base_bytes.store(bases.total_bytes(), Relaxed);
        let reclaim_queue = &mut self.commit_state.lock().reclaim_queue;
        match outcome {
            Ok(next) => reclaim_queue.advance(&self.tree.read(), version, next),
            Err(Error::NoSpace) => {
                log::debug!("reclaim of version {version}: waiting for space");
                reclaim_queue.park(version);
            }
            Err(error) => {
                self.store.disk.check_writable()?;
                // Damage in one version's lists must not keep the others from being reclaimed.
                self.store.note_damage(&format!("version {version} cannot be reclaimed: {error}"));
                reclaim_queue.park(version);
            }
        }
        Ok(true)
    }

    /// Plans a step on a snapshot, and commits it unless it changes nothing. Returns where the next step starts.
    fn reclaim(&self, version: Version, cursor: ReclaimCursor, bases: &mut KeptBases) -> Result<Option<ReclaimCursor>> {
        let started = Instant::now();
        let gives_up_bases = self.gives_up_bases.load(Relaxed);
        if gives_up_bases {
            bases.forget(version);
        }
        let step = {
            let (_epoch, tree) = (self.store.enter_epoch(), self.tree.read().clone());
            let snapshot = &mut Accounting::new(&tree, &*self.index);
            let step = ReclaimStep::plan(snapshot, version, cursor, (!gives_up_bases).then_some(bases))?;
            if !step.needs_commit() {
                return step.apply(snapshot);
            }
            step
        };
        let (mut next, mut freed_bytes, mut action) = (None, 0, "");
        self.commit(Record::default(), Vec::new(), |accounting| {
            action = step.describe(accounting);
            next = step.apply(accounting)?;
            freed_bytes = accounting.released_bytes();
            let only_moves_entries = freed_bytes == 0 && !accounting.is_leaf(version);
            if only_moves_entries && self.is_below(Watermark::Moving) { Err(Error::NoSpace) } else { Ok(()) }
        })?;
        let progress = if next.is_some() { "more to do" } else { "done" };
        log::debug!(
            "reclaim of version {version}: {action} freed {} in {:.1?}, {progress}",
            Size(freed_bytes),
            started.elapsed()
        );
        Ok(next)
    }

    pub(super) fn is_below(&self, watermark: Watermark) -> bool {
        self.store.headroom().above(watermark).is_none()
    }

    /// As [`free_garbage`](Self::free_garbage), for the data that merge bases keep. The caller holds `shortage`.
    pub(super) fn give_up_bases(&self, enough: &mut dyn FnMut() -> bool) -> Result<()> {
        let bases = self.reclaiming.lock();
        if bases.total_bytes() == 0 {
            return Ok(());
        }
        log::info!("the image is full: freeing up to {} that merge bases keep", Size(bases.total_bytes()));
        self.gives_up_bases.store(true, Relaxed);
        self.queue_versions_of(&bases);
        drop(bases);
        let outcome = self.free_garbage(enough);
        self.gives_up_bases.store(false, Relaxed);
        outcome
    }

    /// Runs `reclaim` with all that merge bases keep open to review, and with no copy of a child's data kept.
    pub(crate) fn freeing_copies(&self, reclaim: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut bases = self.reclaiming.lock();
        self.queue_versions_of(&bases);
        bases.forget_all();
        bases.frees_copies = true;
        drop(bases);
        let outcome = reclaim();
        self.reclaiming.lock().frees_copies = false;
        outcome
    }

    fn queue_versions_of(&self, bases: &KeptBases) {
        let mut commit_state = self.commit_state.lock();
        bases.versions().for_each(|version| commit_state.reclaim_queue.consider(&self.tree.read(), version));
    }
}
