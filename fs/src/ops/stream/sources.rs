//! Finds the file from which the receiver can reflink a shared block, so that the block is not sent again.

use std::collections::{BTreeMap, HashSet};

use stratafs_engine::{Block, Object, View, WINDOW_BYTES};

use super::record::FileNumber;
use crate::Result;
use crate::posix::extents::{BLOCK, WINDOW_BLOCKS};
use crate::volume::records::{Inode, Key, Prefix};

/// There are no back-references from a block to its files, so the base is scanned. The scan may read this many records
/// for each block that it could save, so that its cost is proportional to the change and not to the tree.
const RECORDS_PER_BLOCK: usize = 32;
/// It may always read this many.
const BASE_RECORDS: usize = 100_000;

/// A file that the receiver can share blocks from.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum SourceFile {
    Base(Object),
    Sent(FileNumber),
}

/// Consecutive blocks of a file whose locations on the device are `stride` apart.
struct Run {
    source_file: SourceFile,
    offset: u64,
    stride: u64,
    count: u64,
}

/// The runs that the receiver has, by the location of their first block.
#[derive(Default)]
pub(super) struct Sources(BTreeMap<u64, Run>);

impl Sources {
    pub(super) fn find(&self, location: u64) -> Option<(SourceFile, u64)> {
        let (first, run) = self.0.range(..=location).next_back()?;
        let (index, between) = ((location - first) / run.stride, (location - first) % run.stride);
        (between == 0 && index < run.count).then(|| (run.source_file, run.offset + index * BLOCK))
    }

    pub(super) fn add(&mut self, location: u64, source_file: SourceFile, offset: u64) {
        if let Some((first, run)) = self.0.range_mut(..location).next_back()
            && (run.source_file, run.offset + run.count * BLOCK) == (source_file, offset)
        {
            // A wider stride could span the start of a run that is added later, which `find` would then see first.
            let distance = location - first;
            run.stride = if run.count == 1 { distance.min(WINDOW_BLOCKS as u64) } else { run.stride };
            if distance == run.stride * run.count {
                run.count += 1;
                return;
            }
        }
        self.0.entry(location).or_insert(Run { source_file, offset, stride: 1, count: 1 });
    }

    /// Looks in the base for the blocks at the `wanted` locations.
    pub(super) fn search(&mut self, base: &View, mut wanted: HashSet<u64>) -> Result<()> {
        let mut budget = BASE_RECORDS + wanted.len() * RECORDS_PER_BLOCK;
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
                        self.add(location, SourceFile::Base(id), index * WINDOW_BYTES + block as u64 * BLOCK);
                    }
                }
            }
        }
        Ok(())
    }
}
