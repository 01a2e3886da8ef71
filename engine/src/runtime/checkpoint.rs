//! Taking checkpoints. A checkpoint stores the effect of all commits so far, so that the log before it is no longer
//! needed.
//!
//! 1. Under the commit lock, *freeze* the index's buffer, the list of claimed and released data blocks, and the log's
//!    position. This takes no I/O, and commits go on afterwards.
//! 2. Write the staged data and the frozen buffer.
//! 3. Write the free-space map and the catalog, flush, and write the superblock: see [`Checkpoint::publish`].
//! 4. Truncate the log.
//!
//! One is due when the write buffer or the log is half full, or when much released space is waiting for one.

use std::mem;
use std::sync::atomic::Ordering;
use std::time::Instant;

use super::{CommitState, Core, LastCheckpoint};
use crate::index::Frozen;
use crate::options::check_image_size;
use crate::store::{Checkpoint, Store};
use crate::units::Size;
use crate::wal::SpaceChange;
use crate::{BLOCK_BYTES, Error, Result};

/// Once this much data has been released, a checkpoint is due however much is free, so that a sparse image stays
/// compact: 256 MiB.
const RELEASE_LIMIT_BLOCKS: u64 = 1 << 16;

/// The frozen state that a checkpoint writes: the effect of all commits up to one.
pub(super) struct PendingCheckpoint<'a> {
    pub(super) index: Box<dyn Frozen + 'a>,
    pub(super) space: Vec<SpaceChange>,
    pub(super) log_position: u64,
}

impl PendingCheckpoint<'_> {
    /// Writes and publishes a checkpoint. All data that it refers to has been written.
    pub(super) fn publish(self, store: &Store, last_checkpoint: &mut LastCheckpoint) -> Result<()> {
        let mut checkpoint = Checkpoint::new(store, &mut last_checkpoint.catalog);
        for change in self.space {
            match change {
                SpaceChange::Written(extent, _) | SpaceChange::Reserved(extent) => checkpoint.claim(extent),
                SpaceChange::Released(extent) => checkpoint.release_data(extent),
            }
        }
        self.index.write(&mut checkpoint)?;
        last_checkpoint.superblock.log.position = self.log_position;
        checkpoint.publish(&mut last_checkpoint.superblock)
    }
}

impl Core {
    pub(super) fn checkpoint_is_due(&self) -> bool {
        let (buffered, headroom) = (self.index.buffered(), self.store.headroom());
        buffered.memory_bytes >= self.config.buffer_bytes / 2
            || buffered.device_bytes / BLOCK_BYTES as u64 > headroom.spare / 2
            || headroom.releasing > (headroom.spare / 2).min(RELEASE_LIMIT_BLOCKS)
            || self.log.is_half_full()
    }

    /// Takes a checkpoint if anything has changed since the last.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        self.checkpoint_if(|_| true)
    }

    /// As [`checkpoint`](Self::checkpoint), if it is still `wanted` once any that is under way has finished.
    pub(super) fn checkpoint_if(&self, wanted: impl FnOnce(&Self) -> bool) -> Result<()> {
        let mut last_checkpoint = self.last_checkpoint.lock();
        self.store.disk.check_writable()?;
        if self.unsaved.load(Ordering::Acquire) && wanted(self) {
            self.checkpoint_with(&mut last_checkpoint)
        } else {
            Ok(())
        }
    }

    pub(super) fn checkpoint_with(&self, last_checkpoint: &mut LastCheckpoint) -> Result<()> {
        self.store.disk.check_writable()?;
        let frozen = self.freeze(&mut self.commit_state.lock());
        self.write_checkpoint(last_checkpoint, frozen)
    }

    pub(super) fn freeze(&self, commit_state: &mut CommitState) -> PendingCheckpoint<'_> {
        self.unsaved.store(false, Ordering::Release);
        PendingCheckpoint {
            index: self.index.freeze(),
            space: mem::take(&mut commit_state.space),
            log_position: self.log.seal(),
        }
    }

    pub(super) fn write_checkpoint(
        &self,
        last_checkpoint: &mut LastCheckpoint,
        frozen: PendingCheckpoint<'_>,
    ) -> Result<()> {
        let (started, log_position) = (Instant::now(), frozen.log_position);
        let buffered_bytes = self.index.buffered().memory_bytes as u64;
        let (mut written_bytes, mut released_bytes) = (0, 0);
        for change in &frozen.space {
            match change {
                SpaceChange::Written(extent, _) | SpaceChange::Reserved(extent) => {
                    written_bytes += extent.len_bytes() as u64
                }
                SpaceChange::Released(extent) => released_bytes += extent.len_bytes() as u64,
            }
        }
        self.write_staged()?;
        frozen.publish(&self.store, last_checkpoint).map_err(|error| self.fail("a checkpoint failed", error))?;
        self.log.truncate(log_position);
        log::debug!(
            "checkpoint {}: {} of write buffer, {} of new data, {} of data released, in {:.1?}",
            last_checkpoint.superblock.generation,
            Size(buffered_bytes),
            Size(written_bytes),
            Size(released_bytes),
            started.elapsed()
        );
        self.store.set_checkpoint_bytes(self.index.buffered().device_bytes);
        self.signals.workers.raise();
        self.signals.timer.raise();
        Ok(())
    }

    /// The new blocks are handed out only once the superblock has the new size, so the log never names a block that
    /// recovery does not know.
    pub(crate) fn grow(&self, size_bytes: u64) -> Result<()> {
        let mut last_checkpoint = self.last_checkpoint.lock();
        let (old_blocks, new_blocks) = (last_checkpoint.superblock.total_blocks, size_bytes / BLOCK_BYTES as u64);
        if new_blocks < old_blocks {
            let old_bytes = old_blocks * BLOCK_BYTES as u64;
            return Err(Error::Invalid(format!("the image has {old_bytes} bytes, and cannot shrink to {size_bytes}")));
        }
        check_image_size(size_bytes)?;
        self.store.disk.grow(size_bytes)?;
        last_checkpoint.superblock.total_blocks = new_blocks;
        self.checkpoint_with(&mut last_checkpoint)?;
        self.store.grow(new_blocks);
        Ok(())
    }

    /// Takes a final checkpoint. The commit lock stays locked, so that no commit can follow it.
    pub(crate) fn close(&self) -> Result<()> {
        let mut last_checkpoint = self.last_checkpoint.lock();
        let mut commit_state = self.commit_state.lock();
        match self.store.disk.check_writable() {
            Err(Error::ReadOnly) => return Ok(()),
            writable => writable?,
        }
        last_checkpoint.superblock.clean = true;
        self.write_checkpoint(&mut last_checkpoint, self.freeze(&mut commit_state))?;
        while self.store.trim() {}
        self.log.trim(&self.store.disk);
        self.store.disk.close();
        Ok(())
    }
}
