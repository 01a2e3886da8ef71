//! Counts the tombstones that scans step over.
//!
//! The head of a queue is a run of tombstones that may be a tiny share of the index, so no rule about sizes removes it.
//! Once stepping over them has cost as much as removing them would, they are removed.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::ids::ArrayId;

/// A scan that passes fewer is not worth a note.
const NOTEWORTHY: u64 = 32;
/// About as many as can be passed in the time of a small checkpoint.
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

    /// Whether the buffer should be written early, so that merges can get at its tombstones.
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
