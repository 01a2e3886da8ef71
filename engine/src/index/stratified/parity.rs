//! A parity block for each stripe of a segment, which heals any one lost block of that stripe.
//!
//! Device blocks have no checksums of their own, so the lost one is found by trial: each block of a leaf that fails
//! its checksum is rebuilt in turn, until the checksum holds.

use std::ops::Range;

use super::head::Span;
use super::segment::Stored;
use crate::device::AlignedBuf;
use crate::store::{Placement, Store};
use crate::types::checksum;
use crate::{BLOCK_BYTES, Error, Result};

const STRIPE_BLOCKS: usize = 32;
const STRIPE_BYTES: usize = STRIPE_BLOCKS * BLOCK_BYTES;

/// The size of a segment that has `data_blocks` before its parity.
pub(super) fn total_blocks(data_blocks: usize) -> usize {
    data_blocks + data_blocks.div_ceil(STRIPE_BLOCKS)
}

fn xor_into(sum: &mut [u8], blocks: &[u8]) {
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

/// Some of a segment's blocks.
pub(super) fn slice(stored: &Stored, blocks: Range<usize>) -> Result<Placement> {
    stored.placement.slice(blocks.start as u64, blocks.len() as u64)
}

/// The blocks that hold `bytes`.
pub(super) fn blocks_of(bytes: Range<usize>) -> Range<usize> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

/// Names a segment in messages.
pub(super) fn describe(stored: &Stored) -> String {
    format!("index segment at block {}", stored.placement.extents().next().map_or(0, |extent| extent.start.0))
}

/// Reads what can be read. A block that the device refuses is given as zeros, and its error is left in `failure`.
pub(super) fn salvage(
    store: &Store,
    stored: &Stored,
    blocks: Range<usize>,
    failure: &mut Option<Error>,
) -> Result<AlignedBuf> {
    if let Ok(bytes) = store.read(&slice(stored, blocks.clone())?) {
        return Ok(bytes);
    }
    let mut bytes = AlignedBuf::zeroed(blocks.len() * BLOCK_BYTES);
    for (block, target) in blocks.zip(bytes.chunks_mut(BLOCK_BYTES)) {
        match store.read(&slice(stored, block..block + 1)?) {
            Ok(read) => target.copy_from_slice(&read),
            Err(error) => *failure = Some(error),
        }
    }
    Ok(bytes)
}

/// Puts a block's right contents back, if the image can be written.
pub(super) fn write_back(store: &Store, stored: &Stored, block: usize, contents: &[u8]) -> Result<()> {
    if store.is_writable() {
        store.write(&[(&slice(stored, block..block + 1)?, &AlignedBuf::padded(contents))])?;
    }
    store.note_healed(&describe(stored));
    Ok(())
}

/// The right bytes of a leaf or head that could not be read, or failed its checksum.
///
/// The error is [`Error::Damaged`] only if the device gave every block asked for: what it refuses now may come back.
pub(super) fn heal(store: &Store, stored: &Stored, span: Span) -> Result<Vec<u8>> {
    let candidates = blocks_of(span.bytes());
    let stripes = candidates.start / STRIPE_BLOCKS..candidates.end.div_ceil(STRIPE_BLOCKS);
    let (first, data_blocks) = (stripes.start * STRIPE_BLOCKS, stored.data_blocks());
    let mut failure = None;
    let mut data = salvage(store, stored, first..data_blocks.min(stripes.end * STRIPE_BLOCKS), &mut failure)?;
    let wanted = span.start as usize - first * BLOCK_BYTES..span.end as usize - first * BLOCK_BYTES;
    if checksum(&data[wanted.clone()]) == span.checksum {
        return Ok(data[wanted].to_vec());
    }

    let mut errors = salvage(store, stored, data_blocks + stripes.start..data_blocks + stripes.end, &mut failure)?;
    errors.chunks_mut(BLOCK_BYTES).zip(data.chunks(STRIPE_BYTES)).for_each(|(sum, stripe)| xor_into(sum, stripe));
    for candidate in candidates {
        let error = &errors[(candidate - first) / STRIPE_BLOCKS * BLOCK_BYTES..][..BLOCK_BYTES];
        let block = (candidate - first) * BLOCK_BYTES..(candidate - first + 1) * BLOCK_BYTES;
        xor_into(&mut data[block.clone()], error);
        if checksum(&data[wanted.clone()]) == span.checksum {
            // A failed write turns the image read-only by itself, and the bytes are right all the same.
            let _ = write_back(store, stored, candidate, &data[block]);
            return Ok(data[wanted].to_vec());
        }
        xor_into(&mut data[block], error);
    }
    Err(failure.unwrap_or_else(|| {
        store.note_damage(&describe(stored));
        Error::damaged(describe(stored))
    }))
}
