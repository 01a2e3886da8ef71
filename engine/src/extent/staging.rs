//! The staging area: data that has been committed and not yet written.
//!
//! A commit leaves its blocks here and returns. They go to the device in large batches, and before any sync or
//! checkpoint that refers to them. Until then reads find them here.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use crate::device::AlignedBuf;
use crate::store::Disk;
use crate::types::{BlockAddr, Extent};
use crate::{BLOCK_BYTES, Result};

/// The contents of an extent, as part of a buffer.
#[derive(Clone)]
pub(crate) struct Run {
    pub(crate) extent: Extent,
    pub(crate) buffer: Arc<AlignedBuf>,
    pub(crate) offset_bytes: usize,
}

impl Run {
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.buffer[self.offset_bytes..][..self.extent.len_bytes()]
    }

    /// The contents of `wanted`, if it lies within this run.
    pub(super) fn part(&self, wanted: Extent) -> Option<&[u8]> {
        let skipped = wanted.start.0.checked_sub(self.extent.start.0).filter(|_| wanted.end() <= self.extent.end())?;
        Some(&self.bytes()[skipped as usize * BLOCK_BYTES..][..wanted.len_bytes()])
    }
}

#[derive(Default)]
pub(crate) struct Staging {
    runs: RwLock<BTreeMap<BlockAddr, Run>>,
    size_bytes: AtomicUsize,
    /// Locked while a batch is written, so that whoever gets the lock next knows that all earlier runs are on the
    /// device.
    writing: Mutex<()>,
}

impl Staging {
    pub(crate) fn size_bytes(&self) -> usize {
        self.size_bytes.load(Relaxed)
    }

    pub(crate) fn add(&self, runs: Vec<Run>) {
        if !runs.is_empty() {
            self.size_bytes.fetch_add(runs.iter().map(|run| run.extent.len_bytes()).sum(), Relaxed);
            let mut staged = self.runs.write();
            for run in runs {
                let replaced = staged.insert(run.extent.start, run);
                debug_assert!(replaced.is_none(), "a block was allocated twice");
            }
        }
    }

    /// The run that holds `address`, if it is still here.
    pub(super) fn find(&self, address: BlockAddr) -> Option<Run> {
        let runs = self.runs.read();
        runs.range(..=address).next_back().map(|(_, run)| run).filter(|run| address < run.extent.end()).cloned()
    }

    /// Writes everything that is here, in one batch with `more`.
    pub(crate) fn write(&self, disk: &Disk, more: &[(u64, &[u8])]) -> Result<()> {
        let _writing = self.writing.lock();
        let batch: Vec<Run> = self.runs.read().values().cloned().collect();
        let requests = batch.iter().map(|run| (run.extent.start.offset_bytes(), run.bytes()));
        disk.write(&requests.chain(more.iter().copied()).collect::<Vec<_>>())?;
        let mut runs = self.runs.write();
        for run in &batch {
            runs.remove(&run.extent.start);
            let before = self.size_bytes.fetch_sub(run.extent.len_bytes(), Relaxed);
            debug_assert!(before >= run.extent.len_bytes());
        }
        Ok(())
    }
}
