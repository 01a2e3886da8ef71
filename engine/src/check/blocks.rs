//! Checks that the free-space map and the share counts agree with the references to each block.
//!
//! This is a sweep line over block numbers. Each use of an extent adds 1 to a counter at its first block, and subtracts
//! 1 after its last. The aggregator sorts these edges, and those of adjacent extents cancel. A running sum over the
//! rest yields every run of blocks with its counts, at a cost proportional to the number of extents.

use super::walk::scan_table;
use super::{Survey, describe_lost};
use crate::cbt::Aggregator;
use crate::extent::{Place, RefBlocks};
use crate::index::Finding;
use crate::keys::{Table, numbers};
use crate::store::{FIXED_EXTENTS, REGION_BLOCKS};
use crate::types::{BlockAddr, Extent};
use crate::versions::{GROUP_BLOCKS, ShareCounts};
use crate::wal::SpaceChange;
use crate::{BLOCK_BYTES, Engine, Result, Version};

/// What is counted for each block.
#[derive(Clone, Copy)]
pub(super) enum Counter {
    /// A version's livelist has a reference to it.
    Data,
    /// Its stored share count, which is the number of references beyond the first.
    Extra,
    /// It holds metadata: the superblock, the log, a catalog or free-space page, or part of the index.
    Structure,
    /// The free-space map has it as allocated.
    Allocated,
    /// It is in the set that [`Replaced`](super::Replaced) tracks.
    Chosen,
}

const COUNTERS: usize = Counter::Chosen as usize + 1;

/// Consecutive blocks that all have the same counts.
pub(super) struct Run {
    pub(super) extent: Extent,
    counts: [u64; COUNTERS],
}

impl Run {
    pub(super) fn count(&self, counter: Counter) -> u64 {
        self.counts[counter as usize]
    }

    pub(super) fn users(&self) -> u64 {
        self.count(Counter::Data).saturating_add(self.count(Counter::Structure))
    }
}

/// The counts on all blocks, in bounded memory.
pub(super) struct BlockCounts(Aggregator<1, COUNTERS>);

impl BlockCounts {
    pub(super) fn new(memory_bytes: usize) -> Self {
        Self(Aggregator::new(memory_bytes))
    }

    pub(super) fn add(&mut self, extent: Extent, counter: Counter, count: u64) -> Result<()> {
        let value = std::array::from_fn(|index| if index == counter as usize { count } else { 0 });
        self.0.add([extent.start.0], value)?;
        self.0.subtract([extent.end().0], value)
    }

    pub(super) fn add_reference(&mut self, ref_blocks: RefBlocks, counter: Counter) -> Result<()> {
        let Place::Blocks(base) = ref_blocks.place else { return Ok(()) };
        let mut mask = u64::from(ref_blocks.mask);
        while mask != 0 {
            let first = mask.trailing_zeros();
            let blocks = (mask >> first).trailing_ones();
            self.add(Extent { start: base.plus(first.into()), blocks: blocks.into() }, counter, 1)?;
            mask &= u64::MAX << (first + blocks);
        }
        Ok(())
    }

    /// Calls `visit` with each run that has any count, in order.
    pub(super) fn sweep(self, mut visit: impl FnMut(Run) -> Result<()>) -> Result<()> {
        let (mut start, mut counts) = (0, [0_u64; COUNTERS]);
        for edge in self.0.finish()? {
            let edge = edge?;
            if counts != [0; COUNTERS] {
                visit(Run { extent: Extent { start: BlockAddr(start), blocks: edge.key[0] - start }, counts })?;
            }
            start = edge.key[0];
            counts = std::array::from_fn(|index| counts[index].wrapping_add(edge.value[index]));
        }
        Ok(())
    }

    /// Verifies the index, and adds every count except [`Counter::Data`].
    pub(super) fn add_all_but_data(&mut self, engine: &Engine, survey: &mut Survey) -> Result<()> {
        let core = &engine.core;
        let mut outcome = Ok(());
        core.index.verify(&mut |finding| match finding {
            Finding::Uses(extent) if outcome.is_ok() => outcome = self.add(extent, Counter::Structure, 1),
            Finding::Uses(_) => {}
            Finding::Healed(what) => survey.problems.push(format_args!("index: {what}")),
            Finding::Broken(what) => survey.index_fault(format_args!("index: {what}")),
            Finding::Lost(range) => survey.index_fault(describe_lost(&range)),
        })?;
        outcome?;

        let (ring, total_blocks) = (core.last_checkpoint.lock().superblock.log.ring, core.store.headroom().total);
        FIXED_EXTENTS.into_iter().chain([ring]).try_for_each(|extent| self.add(extent, Counter::Structure, 1))?;
        for page in core.store.page_blocks() {
            self.add(page, Counter::Structure, 1)?;
            self.add(page, Counter::Allocated, 1)?;
        }
        for region in 0..(total_blocks as usize).div_ceil(REGION_BLOCKS) {
            match core.store.recorded(region) {
                Ok(extents) => extents.into_iter().try_for_each(|extent| self.add(extent, Counter::Allocated, 1))?,
                Err(error @ crate::Error::Damaged(_)) => survey.problems.push(error),
                Err(error) => return Err(error),
            }
        }
        for change in core.unsaved_space() {
            match change {
                SpaceChange::Written(extent, _) | SpaceChange::Reserved(extent) => {
                    self.add(extent, Counter::Allocated, 1)
                }
                SpaceChange::Released(extent) => self.add(extent, Counter::Allocated, 1_u64.wrapping_neg()),
            }?;
        }
        let damage = scan_table(&engine.view(Version::GLOBAL)?, Table::Shares.range(&[]), |key, value| {
            let ([group], extras) = (numbers(key)?, ShareCounts::decode(value)?);
            let mut start = BlockAddr(group.saturating_mul(GROUP_BLOCKS as u64));
            for run in extras.0.chunk_by(|a, b| a == b) {
                self.add(Extent { start, blocks: run.len() as u64 }, Counter::Extra, run[0])?;
                start = start.plus(run.len() as u64);
            }
            Ok(())
        })?;
        survey.must_rebuild_accounting |= !damage.is_empty();
        damage.into_iter().for_each(|error| survey.problems.push(error));
        Ok(())
    }

    /// Reports every run whose counts do not agree.
    pub(super) fn verify(self, total_blocks: u64, survey: &mut Survey) -> Result<()> {
        self.sweep(|run| {
            let Extent { start, blocks } = run.extent;
            let [data, structure, extra] =
                [Counter::Data, Counter::Structure, Counter::Extra].map(|counter| run.count(counter));
            let allocated = run.count(Counter::Allocated).cast_signed();
            let (fault, endangers_data) = if run.users() > 0 && run.extent.end().0 > total_blocks {
                ("are in use, and lie past the end of the image".into(), true)
            } else if structure > 0 && run.users() > 1 {
                ("have several owners".into(), true)
            } else if run.users() > 0 && allocated <= 0 {
                ("are in use, and marked as free".into(), true)
            } else if run.users() == 0 && allocated > 0 {
                ("are marked as in use, and nothing uses them".into(), false)
            } else if !(0..=1).contains(&allocated) {
                ("are allocated or released twice".into(), false)
            } else if extra != data.saturating_sub(1) {
                (format!("have {data} references, and a count of {}", extra.saturating_add(1)), false)
            } else {
                survey.used_bytes += if allocated > 0 { blocks * BLOCK_BYTES as u64 } else { 0 };
                return Ok(());
            };
            survey.problems.push(format_args!("{blocks} blocks at {} {fault}", start.0));
            if endangers_data {
                survey.protect(run.extent);
            }
            Ok(())
        })
    }
}
