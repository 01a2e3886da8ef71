//! Restoring a damaged leaf or head from parity.
//!
//! Device blocks have no checksums of their own, so the bad one is found by trial: each block of a leaf that fails its
//! checksum is rebuilt in turn, until the checksum holds.

use std::ops::Range;

use super::head::Span;
use super::parity::{STRIPE_BLOCKS, STRIPE_BYTES, blocks_of, xor_into};
use super::segment::Stored;
use crate::device::AlignedBuf;
use crate::store::Store;
use crate::types::checksum;
use crate::{BLOCK_BYTES, Error, Result};

/// Reads what can be read. A block that the device refuses is given as zeros, and its error is left in `failure`.
pub(super) fn salvage(
    store: &Store,
    stored: &Stored,
    blocks: Range<usize>,
    failure: &mut Option<Error>,
) -> Result<AlignedBuf> {
    if let Ok(bytes) = store.read(&stored.slice(blocks.clone())?) {
        return Ok(bytes);
    }
    let mut bytes = AlignedBuf::zeroed(blocks.len() * BLOCK_BYTES);
    for (block, target) in blocks.zip(bytes.chunks_mut(BLOCK_BYTES)) {
        match store.read(&stored.slice(block..block + 1)?) {
            Ok(read) => target.copy_from_slice(&read),
            Err(error) => *failure = Some(error),
        }
    }
    Ok(bytes)
}

/// Puts a block's right contents back, if the image can be written.
pub(super) fn write_back(store: &Store, stored: &Stored, block: usize, contents: &[u8]) -> Result<()> {
    if store.is_writable() {
        store.write(&[(&stored.slice(block..block + 1)?, &AlignedBuf::padded(contents))])?;
    }
    store.note_healed(&stored.describe());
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
        store.note_damage(&stored.describe());
        Error::damaged(stored.describe())
    }))
}
