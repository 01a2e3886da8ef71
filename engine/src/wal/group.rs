//! How a group of records is laid out in the log's ring.
//!
//! The payload is cut into blocks, and followed by one parity block with the XOR of them all, so any one block of a
//! group can be lost. Every block has a header with its own checksum, the log's incarnation and its position, so a
//! block left over from an earlier lap or an earlier mount is recognised.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::BLOCK_BYTES;
use crate::codec::{Decoder, Encode};
use crate::device::AlignedBuf;
use crate::store::Superblock;
use crate::types::Extent;

const HEADER_BYTES: usize = 40;
const BODY_BYTES: usize = BLOCK_BYTES - HEADER_BYTES;

/// The blocks that a payload takes, with parity.
pub(super) fn group_blocks(payload_bytes: usize) -> u64 {
    payload_bytes.div_ceil(BODY_BYTES) as u64 + u64::from(payload_bytes > 0)
}

fn xor_into(target: &mut [u8], source: &[u8]) {
    target.iter_mut().zip(source).for_each(|(target, source)| *target ^= source);
}

#[derive(Clone, Copy)]
pub(super) struct Header {
    pub(super) position: u64,
    /// Everything before this position had been flushed when the block was written.
    pub(super) flushed: u64,
    /// The block's place in its group.
    index: u32,
    payload_bytes: u32,
}

/// A group that was read back.
pub(super) struct Group {
    pub(super) payload: Vec<u8>,
    pub(super) healed: bool,
}

pub(super) struct Ring {
    pub(super) extent: Extent,
    incarnation: u64,
    /// From the image's UUID, so that blocks of an earlier image on the device fail their checksums.
    seed: u64,
}

impl Ring {
    pub(super) fn of(superblock: &Superblock) -> Self {
        Self {
            extent: superblock.log.ring,
            incarnation: superblock.log.incarnation,
            seed: xxh3_64(superblock.format.uuid.as_bytes()),
        }
    }

    pub(super) fn blocks(&self) -> u64 {
        self.extent.blocks
    }

    pub(super) fn encode(&self, position: u64, flushed: u64, payload: &[u8]) -> AlignedBuf {
        let mut parity = [0; BODY_BYTES];
        payload.chunks(BODY_BYTES).for_each(|body| xor_into(&mut parity, body));
        let mut blocks = AlignedBuf::zeroed(group_blocks(payload.len()) as usize * BLOCK_BYTES);
        let bodies = payload.chunks(BODY_BYTES).chain([&parity[..]]);
        let mut header = Vec::with_capacity(HEADER_BYTES);
        for (index, (block, body)) in (0..).zip(blocks.chunks_mut(BLOCK_BYTES).zip(bodies)) {
            header.clear();
            [self.incarnation, position + u64::from(index), flushed]
                .into_iter()
                .for_each(|field| header.put_u64(field));
            header.put_u32(index);
            header.put_u32(payload.len() as u32);
            block[8..HEADER_BYTES].copy_from_slice(&header);
            block[HEADER_BYTES..][..body.len()].copy_from_slice(body);
            let checksum = xxh3_64_with_seed(&block[8..], self.seed);
            block[..8].copy_from_slice(&checksum.to_le_bytes());
        }
        blocks
    }

    /// The writes that put `blocks` at `position`: two if they wrap around.
    pub(super) fn requests<'a>(&self, position: u64, blocks: &'a [u8]) -> impl Iterator<Item = (u64, &'a [u8])> {
        let slot = position % self.blocks();
        let (head, wrapped) = blocks.split_at(blocks.len().min((self.blocks() - slot) as usize * BLOCK_BYTES));
        let start = self.extent.start;
        [(start.plus(slot).offset_bytes(), head), (start.offset_bytes(), wrapped)]
            .into_iter()
            .filter(|(_, bytes)| !bytes.is_empty())
    }

    /// The block at `position` of a copy of the ring, if it is intact and was written there in this incarnation.
    pub(super) fn block<'a>(&self, ring: &'a [u8], position: u64) -> Option<(Header, &'a [u8])> {
        let block = &ring[(position % self.blocks()) as usize * BLOCK_BYTES..][..BLOCK_BYTES];
        let mut decoder = Decoder::new(block, "log block");
        let (checksum, incarnation) = (decoder.u64().ok()?, decoder.u64().ok()?);
        let header = Header {
            position: decoder.u64().ok()?,
            flushed: decoder.u64().ok()?,
            index: decoder.u32().ok()?,
            payload_bytes: decoder.u32().ok()?,
        };
        (incarnation == self.incarnation
            && header.position == position
            && checksum == xxh3_64_with_seed(&block[8..], self.seed))
        .then_some((header, decoder.rest()))
    }

    /// The group at `position` of a copy of the ring, if at most one of its blocks is lost.
    pub(super) fn group(&self, ring: &[u8], position: u64) -> Option<Group> {
        let member = |index: u64| self.block(ring, position + index).filter(|(h, _)| u64::from(h.index) == index);
        let payload_bytes = member(0).or_else(|| member(1))?.0.payload_bytes as usize;
        let blocks = Some(group_blocks(payload_bytes)).filter(|blocks| (2..=self.blocks()).contains(blocks))?;
        let mut payload = Vec::new();
        let mut lost = None;
        for index in 0..blocks {
            match member(index) {
                Some((_, body)) => payload.extend_from_slice(body),
                None if lost.replace(payload.len()).is_none() => payload.resize(payload.len() + BODY_BYTES, 0),
                None => return None,
            }
        }
        if let Some(offset) = lost {
            let mut body = [0; BODY_BYTES];
            payload.chunks(BODY_BYTES).for_each(|other| xor_into(&mut body, other));
            payload[offset..][..BODY_BYTES].copy_from_slice(&body);
        }
        payload.truncate(payload_bytes);
        Some(Group { payload, healed: lost.is_some() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::BlockAddr;

    #[test]
    fn a_group_that_wraps_survives_one_lost_block_and_not_two() {
        let ring = Ring { extent: Extent { start: BlockAddr(0), blocks: 8 }, incarnation: 3, seed: 9 };
        let payload: Vec<u8> = (0..10_000u32).map(|n| (n % 251) as u8).collect();
        let mut whole = vec![0; 8 * BLOCK_BYTES];
        for (offset, bytes) in ring.requests(14, &ring.encode(14, 0, &payload)) {
            whole[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        }
        assert!(ring.group(&whole, 6).is_none(), "the same slot, one lap earlier");
        for (slot, second_slot) in [(6, 7), (7, 0), (0, 1), (1, 6)] {
            let mut copy = whole.clone();
            copy[slot * BLOCK_BYTES + 100] ^= 1;
            let group = ring.group(&copy, 14).unwrap();
            assert!(group.healed && group.payload == payload);
            copy[second_slot * BLOCK_BYTES + 100] ^= 1;
            assert!(ring.group(&copy, 14).is_none());
        }
    }
}
