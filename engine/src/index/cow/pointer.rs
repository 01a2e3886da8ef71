//! The place and checksum of a node on the device.

use crate::codec::{Decoder, Encode};
use crate::store::Placement;
use crate::types::BlockAddr;
use crate::{Error, Result};

/// Bounds every recursion over a tree.
const LEVEL_LIMIT: u8 = 48;
/// Far above the largest node, whose children may all lie in single blocks.
const NODE_BLOCK_LIMIT: u64 = 256;

/// A node on the device.
#[derive(Clone)]
pub(super) struct Pointer {
    /// Known here so that a leaf can be freed without being read.
    pub(super) level: u8,
    pub(super) checksum: u64,
    pub(super) placement: Placement,
}

impl Pointer {
    pub(super) fn decode(bytes: &[u8]) -> Result<Self> {
        let mut decoder = Decoder::new(bytes, "B-tree pointer");
        let pointer =
            Self { level: decoder.u8()?, checksum: decoder.u64()?, placement: Placement::decode(&mut decoder)? };
        decoder.require(pointer.level < LEVEL_LIMIT && (1..=NODE_BLOCK_LIMIT).contains(&pointer.placement.blocks()))?;
        decoder.finish().map(|()| pointer)
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(24);
        bytes.put_u8(self.level);
        bytes.put_u64(self.checksum);
        self.placement.encode(&mut bytes);
        bytes
    }

    /// The first block, which names the node.
    pub(super) fn address(&self) -> BlockAddr {
        self.placement.0.first().map_or_else(BlockAddr::default, |extent| extent.start)
    }

    pub(super) fn damaged(&self, fault: &str) -> Error {
        Error::damaged(format!("B-tree node at block {}: {fault}", self.address().0))
    }
}
