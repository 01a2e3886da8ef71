//! Data read before it is asked for.
//!
//! Nothing here is ever invalidated. A reader verifies what it takes against its own checksums, and goes to the device
//! if they differ.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::Run;
use crate::store::Disk;
use crate::types::Extent;

const LIMIT_BYTES: usize = 32 << 20;
const LIMIT_COUNT: usize = 256;

/// Empty while the read is under way, and `None` if it failed.
type Pending = Arc<OnceLock<Option<Run>>>;

#[derive(Default)]
pub(crate) struct Readahead(Mutex<VecDeque<(Extent, Pending)>>);

fn covers(outer: Extent, inner: Extent) -> bool {
    outer.start <= inner.start && inner.end() <= outer.end()
}

impl Readahead {
    /// Reads the extents that are not here yet, in one batch.
    pub(super) fn fetch(&self, disk: &Disk, mut extents: Vec<Extent>) {
        let pending: Vec<Pending> = {
            let mut entries = self.0.lock();
            extents.retain(|&wanted| !entries.iter().any(|&(extent, _)| covers(extent, wanted)));
            let pending: Vec<Pending> = extents.iter().map(|_| Arc::default()).collect();
            entries.extend(extents.iter().copied().zip(pending.iter().cloned()));
            let mut size_bytes: usize = entries.iter().map(|(extent, _)| extent.len_bytes()).sum();
            while size_bytes > LIMIT_BYTES || entries.len() > LIMIT_COUNT {
                size_bytes -= entries.pop_front().map_or(size_bytes, |(extent, _)| extent.len_bytes());
            }
            pending
        };
        let placements: Vec<_> = extents.iter().map(|&extent| extent.into()).collect();
        let mut buffers = disk.read_many(&placements).unwrap_or_default().into_iter();
        for (extent, pending) in extents.into_iter().zip(pending) {
            pending.get_or_init(|| buffers.next().map(|buffer| Run { extent, buffer: buffer.into(), offset_bytes: 0 }));
        }
    }

    /// A run that covers `wanted`, once it has arrived. Reading its last block drops it.
    pub(super) fn take(&self, wanted: Extent) -> Option<Run> {
        let pending = {
            let mut entries = self.0.lock();
            let index = entries.iter().rposition(|&(extent, _)| covers(extent, wanted))?;
            let (extent, pending) = entries[index].clone();
            if extent.end() == wanted.end() {
                entries.remove(index);
            }
            pending
        };
        pending.wait().clone()
    }
}
