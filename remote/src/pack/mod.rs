//! Packs: the objects that hold file data and tree nodes.
//!
//! A pack is a range of bytes, and everything else refers to it by [`Address`]. How the pack is cut into compressed
//! chunks is its own affair. So a pack can be rewritten without the ranges that no snapshot needs, and no address
//! changes.

mod format;
mod ranges;
mod reader;
mod writer;

use std::fmt;
use std::ops::Range;

pub(crate) use ranges::Ranges;
pub(crate) use reader::{Gaps, PackReader};
use stratafs_engine::codec::{Decoder, Encode};
pub(crate) use writer::{PackWriter, Series};

use crate::error::Decoded;

pub(crate) const PACKS: &str = "packs";
/// Every address ends within this.
pub(crate) const PACK_BYTES: u32 = 8 << 20;

/// A random number that identifies one push, and its later attempts.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct PushId(pub(crate) u64);

#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct PackId {
    pub(crate) push: PushId,
    pub(crate) number: u32,
}

/// A range of a pack, before compression. It is never empty.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct Address {
    pub(crate) pack: PackId,
    pub(crate) offset: u32,
    pub(crate) length: u32,
}

impl PushId {
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        out.extend(self.0.to_be_bytes());
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Decoded<Self> {
        input.array().map(u64::from_be_bytes).map(Self)
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        u64::from_str_radix(text, 16).ok().map(Self).filter(|push| push.to_string() == text)
    }
}

impl fmt::Display for PushId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl PackId {
    /// The pack that an object of this name is, if any.
    pub(crate) fn parse(object: &str) -> Option<Self> {
        let (push, number) = object.split_once('/')?.1.split_once('-')?;
        Some(Self { push: PushId::parse(push)?, number: number.parse().ok()? }).filter(|id| id.to_string() == object)
    }
}

/// The name of the pack's object.
impl fmt::Display for PackId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PACKS}/{}-{}", self.push, self.number)
    }
}

impl Address {
    pub(crate) fn end(self) -> u32 {
        self.offset + self.length
    }

    pub(crate) fn range(self) -> Range<u32> {
        self.offset..self.end()
    }

    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        self.pack.push.encode(out);
        [self.pack.number, self.offset, self.length].into_iter().for_each(|number| out.put_varint(number.into()));
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Decoded<Self> {
        let pack = PackId { push: PushId::decode(input)?, number: input.narrow()? };
        let (offset, length): (u32, u32) = (input.narrow()?, input.narrow()?);
        input.require(length > 0 && offset.saturating_add(length) <= PACK_BYTES)?;
        Ok(Self { pack, offset, length })
    }
}
