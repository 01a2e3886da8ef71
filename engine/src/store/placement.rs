//! Where a stored structure lies: a list of extents. Since any structure may be stored in pieces, fragmentation never
//! makes an allocation fail.

use smallvec::SmallVec;

use crate::codec::{Decoder, Encode};
use crate::types::{BlockAddr, Extent};
use crate::{Error, Result};

/// Blocks in logical order: one extent, unless free space was too fragmented for that.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub(crate) struct Placement(pub(crate) SmallVec<[Extent; 1]>);

impl From<Extent> for Placement {
    fn from(extent: Extent) -> Self {
        Self(SmallVec::from_buf([extent]))
    }
}

impl Placement {
    pub(crate) fn blocks(&self) -> u64 {
        self.extents().map(|extent| extent.blocks).sum()
    }

    pub(crate) fn extents(&self) -> impl Iterator<Item = Extent> + '_ {
        self.0.iter().copied()
    }

    /// The `blocks` logical blocks from `first_block` on.
    pub(crate) fn slice(&self, first_block: u64, blocks: u64) -> Result<Self> {
        let (mut skip, mut wanted) = (first_block, blocks);
        let mut slice = Self::default();
        for extent in self.extents() {
            let taken = extent.blocks.saturating_sub(skip).min(wanted);
            if taken > 0 {
                slice.0.push(Extent { start: extent.start.plus(skip), blocks: taken });
            }
            skip = skip.saturating_sub(extent.blocks);
            wanted -= taken;
        }
        if wanted > 0 {
            return Err(Error::damaged("pointer: it leads out of its structure"));
        }
        Ok(slice)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.0.len() as u64);
        self.extents().for_each(|extent| extent.encode(out));
    }

    pub(crate) fn decode(decoder: &mut Decoder<'_>) -> Result<Self> {
        let extents = (0..decoder.varint()?).map(|_| Extent::decode(decoder));
        let placement = Self(extents.collect::<Result<_>>()?);
        decoder.require(placement.blocks() <= Extent::MAX_BLOCKS).map(|()| placement)
    }
}

impl Extent {
    /// No stored extent or structure is larger, which bounds what a damaged pointer can make a reader allocate.
    pub(crate) const MAX_BLOCKS: u64 = 1 << 16;

    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        out.put_varint(self.start.0);
        out.put_varint(self.blocks);
    }

    pub(crate) fn decode(decoder: &mut Decoder<'_>) -> Result<Self> {
        let extent = Self { start: BlockAddr(decoder.varint()?), blocks: decoder.varint()? };
        decoder.require((1..=Self::MAX_BLOCKS).contains(&extent.blocks)).map(|()| extent)
    }
}
