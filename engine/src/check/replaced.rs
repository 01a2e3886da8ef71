//! Measures how much space dedup has freed, while other writers and reclaim keep running.
//!
//! Dedup adds each block that it replaces to a [`Replaced`] set. At the end, the blocks of the set that are in no
//! livelist count as freed.

use super::blocks::{BlockCounts, Counter};
use super::walk::scan_table;
use crate::extent::{RefBlocks, RefId};
use crate::keys::Table;
use crate::{BLOCK_BYTES, Engine, Result, Version, Window};

/// A set of blocks, in bounded memory.
pub struct Replaced {
    counts: BlockCounts,
    /// References from this one on are ignored: they have a block of the set only by sharing it, or by reusing it.
    first_later: RefId,
}

/// What became of the blocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    /// The blocks that are no longer referenced.
    pub freed_bytes: u64,
    /// The blocks that are still referenced.
    pub live_bytes: u64,
}

impl Replaced {
    /// An empty set, for blocks that were written before now.
    pub fn new(engine: &Engine, memory_bytes: usize) -> Self {
        Self { counts: BlockCounts::new(memory_bytes), first_later: engine.core.counters.next_reference() }
    }

    /// Every block that was written before the set was made has a [`birth`](Window::birth) below this.
    pub fn first_later_birth(&self) -> u64 {
        self.first_later.0
    }

    /// Adds the device blocks that store one block of a window.
    pub fn add(&mut self, window: &Window, block: usize) -> Result<()> {
        window.slots[block].map_or(Ok(()), |slot| self.counts.add(slot.extent(), Counter::Chosen, 1))
    }

    /// Scans the livelists for the blocks of the set.
    pub fn outcome(mut self, engine: &Engine) -> Result<Outcome> {
        scan_table(&engine.view(Version::GLOBAL)?, Table::Livelist.range(&[]), |key, value| {
            let ref_blocks = RefBlocks::decode(key, value)?;
            if ref_blocks.reference < self.first_later {
                self.counts.add_reference(ref_blocks, Counter::Data)
            } else {
                Ok(())
            }
        })?;
        let mut outcome = Outcome::default();
        self.counts.sweep(|run| {
            let total = if run.count(Counter::Data) > 0 { &mut outcome.live_bytes } else { &mut outcome.freed_bytes };
            *total += if run.count(Counter::Chosen) > 0 { run.extent.blocks * BLOCK_BYTES as u64 } else { 0 };
            Ok(())
        })?;
        Ok(outcome)
    }
}

impl Window {
    /// A number that grows with the time at which a block was written or shared into this place.
    #[doc(hidden)]
    pub fn birth(&self, block: usize) -> Option<u64> {
        let inline = self.inline.as_ref().filter(|_| block == 0).map(|inline| inline.reference);
        inline.or_else(|| Some((*self.slots.get(block)?)?.reference)).map(|reference| reference.0)
    }

    /// The bytes that inline contents take in the index.
    #[doc(hidden)]
    pub fn inline_bytes(&self) -> Option<u64> {
        self.inline.as_ref().and(self.references().first().map(|ref_blocks| ref_blocks.stored_bytes()))
    }
}
