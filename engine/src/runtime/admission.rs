//! Admission control: whether a transaction may begin, and how fast writers may go.
//!
//! - **Space.** A transaction reserves the blocks that it may write before it begins, so that it does not run out
//!   halfway. If they are not free, its thread frees garbage, then the data kept for merge bases, and only then fails.
//! - **Memory.** If staged data or the write buffer is over its limit, the writer's own thread writes it out.
//! - **Compaction debt.** After a commit the writer sleeps in proportion to how far compactions have fallen behind.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use super::Core;
use crate::index::Effort;
use crate::store::Watermark;
use crate::{BLOCK_BYTES, Error, Result};

/// Once this much committed data is waiting for the device, writers write it out themselves.
const STAGING_LIMIT_BYTES: usize = 32 << 20;

/// How a transaction will affect free space, which decides whether it may begin on a nearly full image.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Intent {
    /// It adds keys, and up to `bytes` of data.
    Grow {
        /// The data that it will write.
        bytes: u64,
    },
    /// It writes over preallocated blocks, and may borrow a little of the reserve until those are free.
    #[doc(hidden)]
    Replace {
        /// The data that it will write.
        bytes: u64,
    },
    /// It removes or replaces about as much as it adds, and may draw on the reserve of a full image.
    Shrink,
    /// It retires versions, and is admitted however full the image is. Only the very last of the reserve is denied
    /// it, and only while readers keep freed blocks from coming back.
    Retire,
}

/// Blocks that are reserved for a transaction until it ends.
pub(crate) struct Reservation {
    core: Arc<Core>,
    blocks: u64,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let before = self.core.reserved_blocks.fetch_sub(self.blocks, Relaxed);
        debug_assert!(before >= self.blocks, "more blocks are given back than were reserved");
    }
}

impl Core {
    pub(crate) fn admit(self: &Arc<Self>, intent: Intent) -> Result<Reservation> {
        self.store.disk.check_writable()?;
        self.relieve_memory()?;
        if let Some(reservation) = self.reserve(intent) {
            return Ok(reservation);
        }
        let mut exhausted_at = self.shortage.lock();
        let mut reservation = self.reserve(intent);
        let commits = self.commit_count();
        if reservation.is_none() && *exhausted_at != Some(commits) {
            let mut try_to_reserve = || {
                reservation = reservation.take().or_else(|| self.reserve(intent));
                reservation.is_some()
            };
            self.free_garbage(&mut try_to_reserve)?;
            if !try_to_reserve() {
                self.give_up_bases(&mut try_to_reserve)?;
            }
            let is_final = reservation.is_none() && !self.store.is_waiting_for_readers();
            *exhausted_at = is_final.then_some(commits);
        }
        reservation.ok_or(Error::NoSpace)
    }

    fn reserve(self: &Arc<Self>, intent: Intent) -> Option<Reservation> {
        self.store.collect();
        // An unaligned write touches one block more.
        let blocks_for = |bytes: u64| bytes.div_ceil(BLOCK_BYTES as u64) + u64::from(bytes > 0);
        let (blocks, watermark) = match intent {
            Intent::Grow { bytes } => (blocks_for(bytes), Watermark::Growth),
            Intent::Replace { bytes } => (blocks_for(bytes), Watermark::Replacing),
            Intent::Shrink => (0, Watermark::Shrinking),
            Intent::Retire if self.is_held_below(Watermark::Retiring) => return None,
            Intent::Retire => return Some(Reservation { core: Arc::clone(self), blocks: 0 }),
        };
        let limit = self.store.headroom().above(watermark)?;
        let take = |reserved: u64| Some(reserved + blocks).filter(|&promised| promised <= limit);
        self.reserved_blocks.fetch_update(Relaxed, Relaxed, take).ok()?;
        Some(Reservation { core: Arc::clone(self), blocks })
    }

    /// Writes staged data or takes a checkpoint in the caller's thread, if background threads are behind or absent.
    pub(super) fn relieve_memory(&self) -> Result<()> {
        if self.staging.size_bytes() >= STAGING_LIMIT_BYTES {
            self.write_staged()?;
        }
        let is_urgent = |core: &Self| {
            if !core.background {
                return core.checkpoint_is_due();
            }
            let buffered = core.index.buffered();
            buffered.memory_bytes >= core.config.buffer_bytes
                || buffered.device_bytes / BLOCK_BYTES as u64 > core.store.headroom().spare
        };
        if is_urgent(self) { self.checkpoint_if(is_urgent) } else { Ok(()) }
    }

    /// Delays a writer that has just added `batch_bytes`, if compactions are behind. Without threads it compacts
    /// instead.
    pub(crate) fn throttle(&self, batch_bytes: usize) {
        if !self.background {
            while !self.index.delay(batch_bytes).is_zero() && self.work_on_index(Effort::Routine).unwrap_or(false) {}
            return;
        }
        let delay = self.index.delay(batch_bytes);
        // Most delays are shorter than any sleep can be, so they accumulate until they reach 200 µs.
        if !delay.is_zero() && self.pending_delay_nanos.fetch_add(delay.as_nanos() as u64, Relaxed) > 200_000 {
            self.signals.workers.raise();
            thread::sleep(Duration::from_nanos(self.pending_delay_nanos.swap(0, Relaxed)));
        }
    }
}
