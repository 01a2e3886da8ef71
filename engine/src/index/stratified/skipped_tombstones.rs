//! Counting the tombstones that scans have to skip.
//!
//! When a range of keys is used as a queue, every scan from its start skips a long run of tombstones. They may be a
//! tiny share of the index, so no rule about sizes would remove them. Instead they are compacted away once skipping
//! them has cost as much as that will.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::ids::ArrayId;

/// A scan that skips fewer than this is not counted.
const NOTEWORTHY: u64 = 32;
/// About as many as can be skipped in the time that a small checkpoint takes.
const BUFFER_LIMIT: u64 = 1 << 19;

#[derive(Default)]
pub(super) struct SkippedTombstones {
    in_buffer: AtomicU64,
    in_arrays: Mutex<BTreeMap<ArrayId, u64>>,
}

impl SkippedTombstones {
    /// Notes that a scan passed `tombstones` in an array, or in the buffer.
    #[inline]
    pub(super) fn note(&self, array: Option<ArrayId>, tombstones: u64) {
        match array {
            _ if tombstones < NOTEWORTHY => {}
            Some(array) => *self.in_arrays.lock().entry(array).or_default() += tombstones,
            None => _ = self.in_buffer.fetch_add(tombstones, Relaxed),
        }
    }

    /// Whether the buffer should be written early, so that compactions can get at its tombstones.
    pub(super) fn wants_checkpoint(&self) -> bool {
        self.in_buffer.load(Relaxed) >= BUFFER_LIMIT
    }

    pub(super) fn reset_buffer(&self) {
        self.in_buffer.store(0, Relaxed);
    }

    /// What has been noted for each array since the last call.
    pub(super) fn take(&self) -> BTreeMap<ArrayId, u64> {
        std::mem::take(&mut self.in_arrays.lock())
    }
}
