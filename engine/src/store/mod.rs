//! The blocks of an image: allocation, checkpoints, and the superblock.
//!
//! A block goes through these states:
//!
//! 1. It is *allocated* when the allocator hands it out. A crash undoes that.
//! 2. It is *claimed* once a log record or a checkpoint refers to it.
//! 3. It is *released* when the present state no longer refers to it. The last checkpoint still may.
//! 4. Once a checkpoint without it is durable, its free is *deferred* until all earlier readers have finished.
//! 5. It is then free, and is discarded on the device some time later unless it is allocated first.
//!
//! So nothing that a crash can bring back, or that a reader can reach, is ever overwritten.

mod allocate;
mod bitmap;
mod checkpoint;
mod deferred_free;
mod disk;
mod headroom;
mod health;
mod inspect;
mod mirror;
mod placement;
mod space;
mod superblock;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

pub(crate) use allocate::Purpose;
pub(crate) use bitmap::REGION_BLOCKS;
pub(crate) use checkpoint::{Catalog, Checkpoint};
use deferred_free::DeferredFree;
pub(crate) use deferred_free::EpochGuard;
pub(crate) use disk::Disk;
pub use disk::IoStats;
pub(crate) use headroom::{Headroom, Watermark};
pub use health::ErrorStats;
pub(crate) use inspect::RootFinding;
pub(crate) use mirror::Mirror;
pub(crate) use placement::Placement;
use space::Space;
pub(crate) use superblock::{FIXED_EXTENTS, LogStart, Superblock};

use crate::device::AlignedBuf;
use crate::types::Extent;
use crate::{BLOCK_BYTES, Result};

const BLOCKS_PER_MIB: u64 = (1 << 20) / BLOCK_BYTES as u64;
/// Discards in one step of trimming.
const TRIM_RUN_LIMIT: usize = 256;
/// The shortest run that is discarded while the image is busy: 256 KiB.
const LONG_RUN_BLOCKS: usize = 64;
/// How much is provisioned at a time: 512 KiB.
pub(crate) const PROVISION_BLOCKS: u64 = 128;

pub(crate) struct Store {
    pub(crate) disk: Disk,
    space: Mutex<Space>,
    deferred_free: DeferredFree,
    /// Read-locked by threads that have set free blocks aside to discard or provision them.
    trimming: RwLock<()>,
    /// The space that the next checkpoint will need to write the index's buffer.
    checkpoint_blocks: AtomicU64,
    /// Data blocks that have been released, and are waiting for a checkpoint to finish.
    released_blocks: AtomicU64,
}

impl Store {
    /// A store in which every block is free, until a [`Catalog`] is loaded into it.
    pub(crate) fn new(disk: Disk, total_blocks: u64) -> Self {
        let mut space = Space::default();
        space.grow(total_blocks);
        let (checkpoint_blocks, released_blocks) = Default::default();
        Self {
            disk,
            space: Mutex::new(space),
            deferred_free: DeferredFree::default(),
            trimming: RwLock::default(),
            checkpoint_blocks,
            released_blocks,
        }
    }

    #[cfg(test)]
    pub(crate) fn for_test(size_bytes: u64) -> std::sync::Arc<Self> {
        let device = std::sync::Arc::new(crate::device::MemoryDevice::new(size_bytes));
        Self::new(Disk::new(device, false), size_bytes / BLOCK_BYTES as u64).into()
    }

    pub(crate) fn headroom(&self) -> Headroom {
        self.headroom_in(&self.space.lock())
    }

    fn headroom_in(&self, space: &Space) -> Headroom {
        let total = space.total_blocks();
        Headroom {
            total,
            spare: space.free_blocks().saturating_sub(self.checkpoint_blocks.load(Relaxed)),
            releasing: self.released_blocks.load(Relaxed),
            reserve: Headroom::reserve_of(total),
        }
    }

    /// What [`Purpose::Background`] could get now.
    pub(crate) fn spare_blocks(&self) -> u64 {
        self.collect();
        self.headroom().above(Watermark::Allocation).unwrap_or(0)
    }

    /// Allocates the blocks that a log record names, or that have a fixed place.
    pub(crate) fn occupy(&self, extent: Extent) -> Result<()> {
        self.space.lock().occupy(&self.disk, extent)
    }

    /// Gives up blocks that were allocated and never claimed.
    pub(crate) fn abandon(&self, extent: Extent) {
        self.deferred_free.defer(vec![extent]);
    }

    pub(crate) fn enter_epoch(&self) -> EpochGuard {
        self.deferred_free.enter_epoch()
    }

    /// Carries out the deferred frees that no reader delays any more.
    pub(crate) fn collect(&self) {
        self.deferred_free.drain(|extents| {
            let mut space = self.space.lock();
            for extent in extents {
                // A damaged image can cause this too, so it is reported and not asserted.
                if !space.free(extent) {
                    self.note_damage(&format!("{} blocks at {} were freed twice", extent.blocks, extent.start.0));
                }
            }
        });
    }

    /// Whether blocks will be free as soon as other threads have finished with them.
    pub(crate) fn is_waiting_for_readers(&self) -> bool {
        self.collect();
        !self.deferred_free.is_empty() || self.trimming.is_locked()
    }

    pub(crate) fn has_pending_discards(&self) -> bool {
        self.space.lock().has_pending_discards()
    }

    /// Discards some freed blocks, and returns whether there were any.
    pub(crate) fn trim(&self) -> bool {
        self.trim_runs_of(1)
    }

    /// As [`trim`](Self::trim), for a busy image. A discard holds up all I/O to a sparse file however little it gives
    /// back, and a short run will soon be written again, so those wait.
    pub(crate) fn trim_long_runs(&self) -> bool {
        self.trim_runs_of(LONG_RUN_BLOCKS)
    }

    fn trim_runs_of(&self, least_blocks: usize) -> bool {
        self.collect();
        let _trimming = self.trimming.read();
        let extents = {
            let mut space = self.space.lock();
            // They cannot be allocated meanwhile, so only a small share of the free space goes at once.
            let block_limit = (space.free_blocks() / 16).clamp(1, 128 * BLOCKS_PER_MIB);
            space.take_pending_discards(least_blocks, TRIM_RUN_LIMIT, block_limit as usize)
        };
        extents.iter().for_each(|&extent| self.disk.discard(extent));
        let mut space = self.space.lock();
        extents.iter().for_each(|&extent| space.give_back(extent));
        !extents.is_empty()
    }

    /// Provisions the blocks that the next small writes of data will get, so that the host's filesystem does not have
    /// to allocate for each. Those that stay unused are discarded in time.
    pub(crate) fn provision_stream(&self) {
        let _trimming = self.trimming.read();
        let mut space = self.space.lock();
        let has_headroom = self.headroom_in(&space).above(Watermark::Growth) >= Some(PROVISION_BLOCKS);
        let Some(extent) = has_headroom.then(|| space.take_ahead_of_stream()).flatten() else { return };
        drop(space);
        self.disk.provision(extent);
        self.space.lock().free(extent);
    }

    pub(crate) fn grow(&self, total_blocks: u64) {
        self.space.lock().grow(total_blocks);
    }

    pub(crate) fn set_checkpoint_bytes(&self, bytes: u64) {
        self.checkpoint_blocks.store(bytes.div_ceil(BLOCK_BYTES as u64), Relaxed);
    }

    pub(crate) fn note_released(&self, blocks: u64) {
        self.released_blocks.fetch_add(blocks, Relaxed);
    }

    /// Writes aligned buffers in one batch. A buffer may be shorter than its placement.
    pub(crate) fn write(&self, structures: &[(&Placement, &[u8])]) -> Result<()> {
        let mut requests = Vec::with_capacity(structures.len());
        for &(placement, mut bytes) in structures {
            for extent in placement.extents() {
                let (piece, rest) = bytes.split_at(extent.len_bytes().min(bytes.len()));
                requests.extend((!piece.is_empty()).then_some((extent.start.offset_bytes(), piece)));
                bytes = rest;
            }
        }
        self.disk.write(&requests)
    }

    pub(crate) fn read(&self, placement: &Placement) -> Result<AlignedBuf> {
        self.disk.read_many(std::slice::from_ref(placement)).map(|mut buffers| buffers.swap_remove(0))
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.disk.check_writable().is_ok()
    }

    pub(crate) fn note_healed(&self, what: &str) {
        self.disk.note_healed(what);
    }

    pub(crate) fn note_damage(&self, what: &str) {
        self.disk.note_damage(what);
    }
}
