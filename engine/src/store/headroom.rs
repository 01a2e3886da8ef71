//! How much space is left, and who may use the last of it.
//!
//! In a copy-on-write store, freeing space takes space. So part of the image is a *reserve*, and each kind of work
//! stops at its own [`Watermark`] within it.

use super::BLOCKS_PER_MIB;

/// The free space of an image, in blocks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Headroom {
    pub(crate) total: u64,
    /// What is free now and not needed to write what the index has buffered.
    pub(crate) spare: u64,
    /// What will be free after a checkpoint, once readers have finished.
    pub(crate) releasing: u64,
    /// What is kept back so that deletes, compactions and checkpoints can finish on a full image.
    pub(crate) reserve: u64,
}

/// How much of the reserve each kind of work must leave free, in sixteenths. Checkpoints may use all of it.
///
/// The order keeps a full image from locking up: work that frees space has a lower watermark than the work that took
/// it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Watermark {
    /// Transactions that add keys or data.
    Growth = 16,
    /// Compactions that duplicate entries, since that space does not come back.
    Duplicates = 12,
    /// Writes over preallocated blocks, which come free at the next checkpoint.
    Replacing = 10,
    /// Transactions that remove as much as they add.
    Shrinking = 8,
    /// Below this, reclaim waits until the index has dropped enough garbage for [`Shrinking`](Self::Shrinking).
    Reclaim = 7,
    /// Steps of reclaim that only move entries.
    Moving = 5,
    /// Any allocation for data or a compaction, whatever it was admitted as. Below this, no garbage is freed while
    /// readers delay the frees.
    Allocation = 4,
    /// Transactions that retire versions, but only while readers delay the frees. At other times they may use it all.
    Retiring = 2,
}

impl Headroom {
    pub(super) fn reserve_of(total_blocks: u64) -> u64 {
        (total_blocks / 32).clamp(6 * BLOCKS_PER_MIB, 512 * BLOCKS_PER_MIB)
    }

    /// The spare blocks above a watermark, or `None` if free space is below it.
    pub(crate) fn above(self, watermark: Watermark) -> Option<u64> {
        self.spare.checked_sub(self.reserve * watermark as u64 / 16)
    }
}
