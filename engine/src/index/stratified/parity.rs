//! A segment's parity: one block with the XOR of each stripe of 32 blocks, from which any one of them can be restored.

use std::ops::Range;

use crate::BLOCK_BYTES;
use crate::device::AlignedBuf;

pub(super) const STRIPE_BLOCKS: usize = 32;
pub(super) const STRIPE_BYTES: usize = STRIPE_BLOCKS * BLOCK_BYTES;

/// The size of a segment that has `data_blocks` before its parity.
pub(super) fn total_blocks(data_blocks: usize) -> usize {
    data_blocks + data_blocks.div_ceil(STRIPE_BLOCKS)
}

pub(super) fn xor_into(sum: &mut [u8], blocks: &[u8]) {
    for block in blocks.chunks(BLOCK_BYTES) {
        sum.iter_mut().zip(block).for_each(|(sum, byte)| *sum ^= byte);
    }
}

/// `data`, padded to whole blocks and followed by its parity.
pub(super) fn protect(data: &[u8]) -> AlignedBuf {
    let data_blocks = data.len().div_ceil(BLOCK_BYTES);
    let mut segment = AlignedBuf::for_overwrite(total_blocks(data_blocks) * BLOCK_BYTES);
    segment[..data.len()].copy_from_slice(data);
    segment[data.len()..].fill(0);
    let parity = segment[data_blocks * BLOCK_BYTES..].chunks_mut(BLOCK_BYTES);
    parity.zip(data.chunks(STRIPE_BYTES)).for_each(|(sum, stripe)| xor_into(sum, stripe));
    segment
}

/// The blocks that hold `bytes`.
pub(super) fn blocks_of(bytes: Range<usize>) -> Range<usize> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}
