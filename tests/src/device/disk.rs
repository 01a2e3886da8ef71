//! The contents of a device, as a value that is cloned in constant time.

use std::ops::Range;
use std::sync::Arc;

use imbl::OrdMap;
use stratafs_engine::BLOCK_BYTES;

const BLOCK: u64 = BLOCK_BYTES as u64;

/// The bytes of one block.
pub type Block = [u8; BLOCK_BYTES];

/// The contents of a device. Blocks that are not stored read as zeros.
#[derive(Clone)]
pub struct Disk {
    size_bytes: u64,
    blocks: OrdMap<u64, Arc<Block>>,
}

impl Disk {
    /// A disk of zeros.
    pub fn new(size_bytes: u64) -> Self {
        Self { size_bytes, blocks: OrdMap::new() }
    }

    /// The size in bytes.
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    /// Makes the disk at least this long.
    pub fn grow(&mut self, size_bytes: u64) {
        self.size_bytes = self.size_bytes.max(size_bytes);
    }

    /// The bytes of a block.
    pub fn block(&self, number: u64) -> &Block {
        self.blocks.get(&number).map_or(&[0; BLOCK_BYTES], |block| block)
    }

    /// The blocks that have been written and not discarded, in order.
    pub fn blocks(&self) -> impl Iterator<Item = (u64, &Arc<Block>)> {
        self.blocks.iter().map(|(&number, block)| (number, block))
    }

    /// Replaces a block.
    pub fn put(&mut self, number: u64, block: Arc<Block>) {
        self.blocks.insert(number, block);
    }

    /// Changes a block in place, leaving the clones of this disk as they are.
    pub fn edit(&mut self, number: u64, edit: impl FnOnce(&mut Block)) {
        let mut block = *self.block(number);
        edit(&mut block);
        self.put(number, Arc::new(block));
    }

    /// A copy of any range of bytes.
    pub fn bytes(&self, range: Range<u64>) -> Vec<u8> {
        let mut bytes = Vec::new();
        pieces(range).for_each(|(number, part)| bytes.extend_from_slice(&self.block(number)[part]));
        bytes
    }

    /// Replaces any range of bytes.
    pub fn overwrite(&mut self, offset: u64, mut bytes: &[u8]) {
        for (number, part) in pieces(offset..offset + bytes.len() as u64) {
            let head = bytes.split_off(..part.len()).unwrap_or_default();
            self.edit(number, |block| block[part].copy_from_slice(head));
        }
    }

    /// Inverts one bit of a block.
    pub fn flip_bit(&mut self, number: u64, bit: usize) {
        self.edit(number, |block| block[bit / 8] ^= 1 << (bit % 8));
    }

    /// The numbers of the stored blocks in a range.
    pub fn stored_in(&self, numbers: Range<u64>) -> Vec<u64> {
        self.blocks.range(numbers).map(|(&number, _)| number).collect()
    }

    /// Makes a range of blocks read as zeros.
    pub fn zero(&mut self, numbers: Range<u64>) {
        for number in self.stored_in(numbers) {
            self.blocks.remove(&number);
        }
    }
}

/// Splits a range of bytes into block numbers and ranges within those blocks.
pub(crate) fn pieces(range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let numbers = if range.is_empty() { 0..0 } else { range.start / BLOCK..range.end.div_ceil(BLOCK) };
    numbers.map(move |number| {
        let within = |offset: u64| offset.saturating_sub(number * BLOCK).min(BLOCK) as usize;
        (number, within(range.start)..within(range.end))
    })
}
