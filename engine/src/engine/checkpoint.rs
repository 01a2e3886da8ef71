//! When a checkpoint is taken, and what goes into it.

use std::mem;
use std::sync::atomic::Ordering;

use super::core::{Core, Durable, Writer};
use crate::index::Frozen;
use crate::options::check_image_size;
use crate::store::{Checkpoint, Store};
use crate::wal::SpaceChange;
use crate::{BLOCK_BYTES, Error, Result};

/// Released data that is worth a checkpoint however much is free, so that a sparse image stays compact: 256 MiB.
const RELEASE_LIMIT_BLOCKS: u64 = 1 << 16;

/// Everything up to one commit.
pub(super) struct Cut<'a> {
    pub(super) index: Box<dyn Frozen + 'a>,
    pub(super) space: Vec<SpaceChange>,
    pub(super) log_position: u64,
}

impl Cut<'_> {
    /// Writes and publishes a checkpoint. All data that it refers to has been written.
    pub(super) fn publish(self, store: &Store, durable: &mut Durable) -> Result<()> {
        let mut checkpoint = Checkpoint::new(store, &mut durable.catalog);
        for change in self.space {
            match change {
                SpaceChange::Written(extent, _) | SpaceChange::Reserved(extent) => checkpoint.claim(extent),
                SpaceChange::Released(extent) => checkpoint.release_data(extent),
            }
        }
        self.index.write(&mut checkpoint)?;
        durable.superblock.log.position = self.log_position;
        checkpoint.publish(&mut durable.superblock)
    }
}

impl Core {
    pub(super) fn checkpoint_is_due(&self) -> bool {
        let (buffered, room) = (self.index.buffered(), self.store.room());
        buffered.memory_bytes >= self.config.buffer_bytes / 2
            || buffered.device_bytes / BLOCK_BYTES as u64 > room.spare / 2
            || room.releasing > (room.spare / 2).min(RELEASE_LIMIT_BLOCKS)
            || self.log.is_half_full()
    }

    /// Takes a checkpoint if anything has changed since the last.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        self.checkpoint_if(|_| true)
    }

    /// As [`checkpoint`](Self::checkpoint), if it is still `wanted` once any that is under way has finished.
    pub(super) fn checkpoint_if(&self, wanted: impl FnOnce(&Self) -> bool) -> Result<()> {
        let mut durable = self.durable.lock();
        self.store.disk.check_writable()?;
        if self.unsaved.load(Ordering::Acquire) && wanted(self) { self.checkpoint_with(&mut durable) } else { Ok(()) }
    }

    pub(super) fn checkpoint_with(&self, durable: &mut Durable) -> Result<()> {
        self.store.disk.check_writable()?;
        let cut = self.cut(&mut self.writer.lock());
        self.write_checkpoint(durable, cut)
    }

    pub(super) fn cut(&self, writer: &mut Writer) -> Cut<'_> {
        self.unsaved.store(false, Ordering::Release);
        Cut { index: self.index.freeze(), space: mem::take(&mut writer.space), log_position: self.log.cut() }
    }

    pub(super) fn write_checkpoint(&self, durable: &mut Durable, cut: Cut<'_>) -> Result<()> {
        let log_position = cut.log_position;
        self.write_staged()?;
        cut.publish(&self.store, durable).map_err(|error| self.fail("a checkpoint failed", error))?;
        self.log.truncate(log_position);
        self.store.set_debt(self.index.buffered().device_bytes);
        self.signals.workers.raise();
        self.signals.clock.raise();
        Ok(())
    }

    /// The new blocks are handed out only once the superblock has the new size, so the log never names a block that
    /// recovery does not know.
    pub(super) fn grow(&self, size_bytes: u64) -> Result<()> {
        let mut durable = self.durable.lock();
        let (old_blocks, new_blocks) = (durable.superblock.total_blocks, size_bytes / BLOCK_BYTES as u64);
        if new_blocks < old_blocks {
            let old_bytes = old_blocks * BLOCK_BYTES as u64;
            return Err(Error::Invalid(format!("the image has {old_bytes} bytes, and cannot shrink to {size_bytes}")));
        }
        check_image_size(size_bytes)?;
        self.store.disk.grow(size_bytes)?;
        durable.superblock.total_blocks = new_blocks;
        self.checkpoint_with(&mut durable)?;
        self.store.grow(new_blocks);
        Ok(())
    }

    /// Takes the last checkpoint, with commits held off so that none can follow it.
    pub(super) fn close(&self) -> Result<()> {
        let mut durable = self.durable.lock();
        let mut writer = self.writer.lock();
        match self.store.disk.check_writable() {
            Err(Error::ReadOnly) => return Ok(()),
            writable => writable?,
        }
        durable.superblock.clean = true;
        self.write_checkpoint(&mut durable, self.cut(&mut writer))?;
        while self.store.trim() {}
        self.log.trim(&self.store.disk);
        self.store.disk.close();
        Ok(())
    }
}
