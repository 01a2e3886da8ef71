//! Read-ahead: data that has been read from the device and not yet asked for.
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

struct Entry {
    extent: Extent,
    pending: Pending,
    /// How many blocks have not been taken yet. It is a count, because several threads take the parts of one extent in
    /// any order.
    untaken_blocks: u64,
}

#[derive(Default)]
pub(crate) struct Readahead(Mutex<VecDeque<Entry>>);

impl Entry {
    fn covers(&self, wanted: Extent) -> bool {
        self.extent.start <= wanted.start && wanted.end() <= self.extent.end()
    }
}

impl Readahead {
    /// Reads the extents that are not here yet, in one batch.
    pub(super) fn fetch(&self, disk: &Disk, mut extents: Vec<Extent>) {
        let pending: Vec<Pending> = {
            let mut entries = self.0.lock();
            extents.retain(|&wanted| !entries.iter().any(|entry| entry.covers(wanted)));
            let pending: Vec<Pending> = extents.iter().map(|_| Arc::default()).collect();
            let entry = |(&extent, pending): (&Extent, _)| Entry { extent, pending, untaken_blocks: extent.blocks };
            entries.extend(extents.iter().zip(pending.iter().cloned()).map(entry));
            let mut size_bytes: usize = entries.iter().map(|entry| entry.extent.len_bytes()).sum();
            while size_bytes > LIMIT_BYTES || entries.len() > LIMIT_COUNT {
                size_bytes -= entries.pop_front().map_or(size_bytes, |entry| entry.extent.len_bytes());
            }
            pending
        };
        let placements: Vec<_> = extents.iter().map(|&extent| extent.into()).collect();
        let mut buffers = disk.read_many(&placements).unwrap_or_default().into_iter();
        for (extent, pending) in extents.into_iter().zip(pending) {
            pending.get_or_init(|| buffers.next().map(|buffer| Run { extent, buffer: buffer.into(), offset_bytes: 0 }));
        }
    }

    /// A run that covers `wanted`, once it has arrived. It is dropped when as much has been taken as it holds.
    pub(super) fn take(&self, wanted: Extent) -> Option<Run> {
        let pending = {
            let mut entries = self.0.lock();
            let index = entries.iter().rposition(|entry| entry.covers(wanted))?;
            let entry = &mut entries[index];
            entry.untaken_blocks = entry.untaken_blocks.saturating_sub(wanted.blocks);
            if entry.untaken_blocks > 0 { entry.pending.clone() } else { entries.remove(index)?.pending }
        };
        pending.wait().clone()
    }
}
