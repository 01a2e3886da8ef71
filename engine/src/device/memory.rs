//! A sparse device in memory.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::RwLock;

use super::{Device, check_aligned, past_the_end};
use crate::BLOCK_BYTES;

/// A sparse device in memory. A clone is an independent copy that shares unchanged blocks.
pub struct MemoryDevice(RwLock<Contents>);

#[derive(Clone)]
struct Contents {
    size_bytes: u64,
    blocks: BTreeMap<u64, Arc<[u8]>>,
}

impl Contents {
    fn offsets(&self, offset: u64, length_bytes: usize) -> io::Result<impl Iterator<Item = u64> + use<>> {
        check_aligned(offset, length_bytes)?;
        let end = offset.checked_add(length_bytes as u64).filter(|&end| end <= self.size_bytes);
        Ok((offset..end.ok_or_else(past_the_end)?).step_by(BLOCK_BYTES))
    }
}

impl MemoryDevice {
    /// A device that reads as zeros.
    pub fn new(size_bytes: u64) -> Self {
        Self(RwLock::new(Contents { size_bytes, blocks: BTreeMap::new() }))
    }

    /// The offsets of the blocks that have been written and not discarded, in order.
    #[doc(hidden)]
    pub fn written_offsets(&self) -> Vec<u64> {
        self.0.read().blocks.keys().copied().collect()
    }
}

impl Clone for MemoryDevice {
    fn clone(&self) -> Self {
        Self(RwLock::new(self.0.read().clone()))
    }
}

impl std::fmt::Debug for MemoryDevice {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("MemoryDevice").field("size_bytes", &self.size_bytes()).finish_non_exhaustive()
    }
}

impl Device for MemoryDevice {
    fn size_bytes(&self) -> u64 {
        self.0.read().size_bytes
    }

    fn read(&self, requests: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        let contents = self.0.read();
        for (offset, buffer) in requests {
            for (offset, block) in contents.offsets(*offset, buffer.len())?.zip(buffer.chunks_mut(BLOCK_BYTES)) {
                match contents.blocks.get(&offset) {
                    Some(stored) => block.copy_from_slice(stored),
                    None => block.fill(0),
                }
            }
        }
        Ok(())
    }

    fn write(&self, requests: &[(u64, &[u8])]) -> io::Result<()> {
        let mut contents = self.0.write();
        for (offset, buffer) in requests {
            let offsets = contents.offsets(*offset, buffer.len())?;
            contents.blocks.extend(offsets.zip(buffer.chunks(BLOCK_BYTES).map(Arc::from)));
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, offset: u64, length_bytes: u64) -> io::Result<()> {
        self.0.write().blocks.extract_if(offset..offset.saturating_add(length_bytes), |_, _| true).for_each(drop);
        Ok(())
    }

    fn grow(&self, size_bytes: u64) -> io::Result<()> {
        let mut contents = self.0.write();
        contents.size_bytes = contents.size_bytes.max(size_bytes);
        Ok(())
    }

    fn backend(&self) -> String {
        "memory".into()
    }
}
