//! The index's entries in the catalog: where its trees begin.

use std::collections::BTreeMap;

use super::pointer::Pointer;
use crate::codec::{Decoder, Encode};
use crate::index::Entry;
use crate::{Result, Version};

const COUNTS: u8 = b'c';
const GARBAGE: u8 = b'g';
const ROOT: u8 = b'r';
const SIZES: u8 = b's';

pub(super) const COUNTS_KEY: &[u8] = &[COUNTS];
pub(super) const SIZES_KEY: &[u8] = &[SIZES];

pub(super) fn root_key(version: Version) -> Vec<u8> {
    numbered_key(ROOT, version.0)
}

pub(super) fn garbage_key(position: usize) -> Vec<u8> {
    numbered_key(GARBAGE, position as u64)
}

fn numbered_key(tag: u8, number: u64) -> Vec<u8> {
    let mut key = vec![tag];
    key.put_ordered(number);
    key
}

/// The blocks that the index holds.
#[derive(Clone, Copy, Default, Eq, PartialEq)]
pub(super) struct Sizes {
    pub(super) tree_blocks: u64,
    pub(super) count_blocks: u64,
}

impl Sizes {
    pub(super) fn encode(self) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_varint(self.tree_blocks);
        bytes.put_varint(self.count_blocks);
        bytes
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let mut decoder = Decoder::new(bytes, "B-tree sizes");
        let sizes = Self { tree_blocks: decoder.varint()?, count_blocks: decoder.varint()? };
        // No device has more blocks, and sums of their bytes cannot overflow.
        decoder.require(sizes.tree_blocks.max(sizes.count_blocks) < 1 << 50)?;
        decoder.finish().map(|()| sizes)
    }
}

/// Every reference to a node that does not come from another node.
#[derive(Clone, Default)]
pub(super) struct Catalog {
    pub(super) roots: BTreeMap<Version, Pointer>,
    /// A stack of references that removed versions left behind, each waiting to be dropped.
    pub(super) garbage: Vec<Pointer>,
    /// The root of the tree of reference counts.
    pub(super) counts: Option<Pointer>,
    pub(super) sizes: Sizes,
}

impl Catalog {
    pub(super) fn decode(entries: &[Entry<'_>]) -> Result<Self> {
        let mut catalog = Self::default();
        let mut garbage = BTreeMap::new();
        for (key, value) in entries {
            let mut decoder = Decoder::new(key, "B-tree catalog");
            match decoder.u8()? {
                COUNTS => catalog.counts = Some(Pointer::decode(value)?),
                GARBAGE => drop(garbage.insert(decoder.ordered()?, Pointer::decode(value)?)),
                ROOT => drop(catalog.roots.insert(Version(decoder.ordered()?), Pointer::decode(value)?)),
                SIZES => catalog.sizes = Sizes::decode(value)?,
                _ => return Err(decoder.malformed()),
            }
            decoder.finish()?;
        }
        Decoder::new(&[], "B-tree catalog").require(garbage.keys().copied().eq(0..garbage.len() as u64))?;
        catalog.garbage = garbage.into_values().collect();
        Ok(catalog)
    }
}
