//! One transaction, as the log stores it.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::Result;
use crate::codec::{Decoder, Encode};
use crate::index::Batch;
use crate::types::Extent;

const WRITTEN: u8 = 1;
const RESERVED: u8 = 2;
const RELEASED: u8 = 3;
/// The longest encoding of a [`SpaceChange`], and more than that of a record's two lengths.
const CHANGE_BYTES: usize = 24;

/// What happened to some data blocks.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum SpaceChange {
    /// They were claimed and written. The [`digest`] tells replay whether the write reached the device.
    Written(Extent, u64),
    /// They were claimed, and hold nothing.
    Reserved(Extent),
    Released(Extent),
}

/// One number for the checksums of a run of blocks.
pub(crate) fn digest(checksums: impl Iterator<Item = u64>) -> u64 {
    checksums.fold(0, |digest, checksum| xxh3_64_with_seed(&checksum.to_le_bytes(), digest))
}

#[derive(Debug, Default)]
pub(crate) struct Record {
    pub(crate) batch: Batch,
    pub(crate) space: Vec<SpaceChange>,
}

impl Record {
    pub(crate) fn is_empty(&self) -> bool {
        self.batch.as_bytes().is_empty() && self.space.is_empty()
    }

    pub(crate) fn append(&mut self, other: Self) {
        self.batch.append(&other.batch);
        self.space.extend(other.space);
    }

    /// No less than the length of the encoding.
    pub(crate) fn size_bytes(&self) -> usize {
        self.batch.as_bytes().len() + (self.space.len() + 1) * CHANGE_BYTES
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_bytes(self.batch.as_bytes());
        out.put_varint(self.space.len() as u64);
        for &change in &self.space {
            let (tag, extent, digest) = match change {
                SpaceChange::Written(extent, digest) => (WRITTEN, extent, Some(digest)),
                SpaceChange::Reserved(extent) => (RESERVED, extent, None),
                SpaceChange::Released(extent) => (RELEASED, extent, None),
            };
            out.put_u8(tag);
            extent.encode(out);
            digest.into_iter().for_each(|digest| out.put_u64(digest));
        }
    }

    pub(super) fn decode(decoder: &mut Decoder<'_>) -> Result<Self> {
        let batch = Batch::decode(decoder.bytes()?)?;
        let space = (0..decoder.varint()?).map(|_| match (decoder.u8()?, Extent::decode(decoder)?) {
            (WRITTEN, extent) => Ok(SpaceChange::Written(extent, decoder.u64()?)),
            (RESERVED, extent) => Ok(SpaceChange::Reserved(extent)),
            (RELEASED, extent) => Ok(SpaceChange::Released(extent)),
            _ => Err(decoder.malformed()),
        });
        Ok(Self { batch, space: space.collect::<Result<_>>()? })
    }
}
