//! What an open image says about itself.

use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use crate::{BLOCK_BYTES, Compression, ErrorStats, IndexStats, IoStats};

/// The space of an image.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct SpaceStats {
    /// The image's size.
    pub total_bytes: u64,
    /// What nothing refers to. Retired versions count as used until they have been reclaimed.
    pub free_bytes: u64,
    /// The part of that which is not in the reserve.
    pub available_bytes: u64,
}

/// The state of an open image.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// Space.
    pub space: SpaceStats,
    /// The index.
    pub index: IndexStats,
    /// Requests made of the device.
    pub io: IoStats,
    /// Errors seen.
    pub errors: ErrorStats,
    /// How new data is compressed.
    pub compression: Compression,
    /// Whether changes are refused.
    pub read_only: bool,
    /// Whether reclaim has work to do.
    pub reclaiming: bool,
    /// Data of small objects that retired versions keep for merges, and give up when space runs out. Held versions
    /// may see some of it too. Reclaim counts it, so it is 0 for the first seconds after an open.
    #[doc(hidden)]
    pub kept_base_bytes: u64,
}

impl Engine {
    /// The image's space.
    pub fn space(&self) -> SpaceStats {
        self.core.store.collect();
        let headroom = self.core.store.headroom();
        let free = (headroom.spare + headroom.releasing)
            .saturating_sub(self.core.reserved_blocks.load(Relaxed))
            .min(headroom.total);
        let [total_bytes, free_bytes, available_bytes] =
            [headroom.total, free, free.saturating_sub(headroom.reserve)].map(|blocks| blocks * BLOCK_BYTES as u64);
        SpaceStats { total_bytes, free_bytes, available_bytes }
    }

    /// Sizes, counters and errors.
    pub fn stats(&self) -> Stats {
        let core = &self.core;
        let reclaiming = core.commit_state.lock().reclaim_queue.has_due();
        Stats {
            space: self.space(),
            index: core.index.stats(),
            io: core.store.disk.io_stats(),
            errors: core.store.disk.error_stats(),
            compression: core.compression,
            read_only: !core.store.is_writable(),
            reclaiming,
            kept_base_bytes: core.kept_base_bytes.load(Relaxed),
        }
    }
}
