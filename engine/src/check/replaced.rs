//! Finding out what became of blocks that some references have let go of, while others write and delete.

use super::blocks::{Census, Claim};
use super::walk::scan_table;
use crate::extent::{RefBlocks, RefId};
use crate::keys::Table;
use crate::{BLOCK_BYTES, Engine, Result, Version, Window};

/// A set of blocks, in bounded memory.
pub struct Replaced {
    census: Census,
    /// Later references can have these blocks only by sharing them, or once they have been freed.
    first_later: RefId,
}

/// What became of the blocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    /// Those that no reference has any more.
    pub freed_bytes: u64,
    /// The rest.
    pub live_bytes: u64,
}

impl Replaced {
    /// An empty set, for blocks that were written before now.
    pub fn new(engine: &Engine, memory_bytes: usize) -> Self {
        Self { census: Census::new(memory_bytes), first_later: engine.core.counters.next_reference() }
    }

    /// No block that was written before the set was made has this [`birth`](Window::birth), or a later one.
    pub fn first_later_birth(&self) -> u64 {
        self.first_later.0
    }

    /// Adds what stores one block of a window.
    pub fn add(&mut self, window: &Window, block: usize) -> Result<()> {
        window.slots[block].map_or(Ok(()), |slot| self.census.add(slot.extent(), Claim::Chosen, 1))
    }

    /// Looks for the blocks in the ledgers.
    pub fn outcome(mut self, engine: &Engine) -> Result<Outcome> {
        scan_table(&engine.view(Version::GLOBAL)?, Table::Livelist.range(&[]), |key, value| {
            let ref_blocks = RefBlocks::decode(key, value)?;
            if ref_blocks.reference < self.first_later {
                self.census.add_holding(ref_blocks, Claim::Data)
            } else {
                Ok(())
            }
        })?;
        let mut outcome = Outcome::default();
        self.census.sweep(|run| {
            let total = if run.count(Claim::Data) > 0 { &mut outcome.live_bytes } else { &mut outcome.freed_bytes };
            *total += if run.count(Claim::Chosen) > 0 { run.extent.blocks * BLOCK_BYTES as u64 } else { 0 };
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
