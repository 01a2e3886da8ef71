//! Where the receiver already has a block that several files share.

use std::collections::{BTreeMap, HashSet};

use stratafs_engine::{Block, Object, View, WINDOW_BYTES};

use super::record::FileNumber;
use crate::Result;
use crate::posix::extents::{BLOCK, WINDOW_BLOCKS};
use crate::volume::records::{Inode, Key, Prefix};

/// Nothing leads from a block to its files, so the base is searched. The search may look at this many records for each
/// block that it could save, and at a few more, so that its cost follows the change and not the tree.
const RECORDS_PER_BLOCK: usize = 32;
const FREE_RECORDS: usize = 100_000;

/// A file that the receiver can share blocks from.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Holder {
    Base(Object),
    Sent(FileNumber),
}

/// Adjacent blocks of a file, whose locations are evenly spaced.
struct Run {
    holder: Holder,
    offset: u64,
    stride: u64,
    count: u64,
}

/// Runs by their first location.
#[derive(Default)]
pub(super) struct Origins(BTreeMap<u64, Run>);

impl Origins {
    pub(super) fn find(&self, location: u64) -> Option<(Holder, u64)> {
        let (first, run) = self.0.range(..=location).next_back()?;
        let (index, between) = ((location - first) / run.stride, (location - first) % run.stride);
        (between == 0 && index < run.count).then(|| (run.holder, run.offset + index * BLOCK))
    }

    pub(super) fn add(&mut self, location: u64, holder: Holder, offset: u64) {
        if let Some((first, run)) = self.0.range_mut(..location).next_back()
            && (run.holder, run.offset + run.count * BLOCK) == (holder, offset)
        {
            // A wider stride could step over a location that is added later, and cut the run in two.
            let distance = location - first;
            run.stride = if run.count == 1 { distance.min(WINDOW_BLOCKS as u64) } else { run.stride };
            if distance == run.stride * run.count {
                run.count += 1;
                return;
            }
        }
        self.0.entry(location).or_insert(Run { holder, offset, stride: 1, count: 1 });
    }

    /// Looks in the base for the blocks at the `wanted` locations.
    pub(super) fn search(&mut self, base: &View, mut wanted: HashSet<u64>) -> Result<()> {
        let mut budget = FREE_RECORDS + wanted.len() * RECORDS_PER_BLOCK;
        let mut keys = base.prefix(&Prefix::Inodes.encode());
        while budget > 0
            && !wanted.is_empty()
            && let Some((key, value)) = keys.next()?
        {
            budget -= 1;
            let Key::Inode(id) = Key::decode(key)? else { continue };
            if Inode::decode(value)?.allocated_bytes == 0 {
                continue;
            }
            for window in base.windows(id, 0..u64::MAX).take(budget) {
                let (index, window) = window?;
                budget -= 1;
                for block in (0..WINDOW_BLOCKS).filter(|&block| matches!(window.block(block), Block::Data { .. })) {
                    if let Some(location) = window.location(block).filter(|location| wanted.remove(location)) {
                        self.add(location, Holder::Base(id), index * WINDOW_BYTES + block as u64 * BLOCK);
                    }
                }
            }
        }
        Ok(())
    }
}
