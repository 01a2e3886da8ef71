//! A segment: all of an array's entries for one range of keys, with their own index, Bloom filter and parity. It is
//! what other LSM trees call an SSTable.
//!
//! It is written once: the leaves end to end, the head, zeros to the end of a block, and the parity. A segment of a few
//! entries takes no blocks at all, and is stored as one leaf in the catalog.

use std::ops::Range;

use super::entry::Label;
use super::filter::{Filter, KeyHash};
use super::head::{Head, LeafIndex, Span};
use super::ids::SegmentId;
use super::leaf::{LeafBuilder, LeafBytes, LeafCursor, Malformed, Position};
use super::parity;
use super::tree::{DfsIndex, NO_NODE};
use crate::BLOCK_BYTES;
use crate::codec::{shared_bytes, successor};
use crate::device::AlignedBuf;
use crate::store::Placement;
use crate::types::checksum;

/// The largest segment that is kept in the catalog.
pub(super) const INLINE_LIMIT_BYTES: usize = 768;
/// Bounds the filter, which a query that misses the cache reads whole.
const KEY_LIMIT: usize = 32 << 10;

pub(super) struct Segment {
    pub(super) id: SegmentId,
    pub(super) first_key: Box<[u8]>,
    pub(super) last_key: Box<[u8]>,
    pub(super) body: Body,
}

pub(super) enum Body {
    Inline(LeafBytes),
    Stored(Stored),
}

pub(super) struct Stored {
    pub(super) placement: Placement,
    pub(super) head: Span,
}

impl Stored {
    /// Some of its blocks.
    pub(super) fn slice(&self, blocks: Range<usize>) -> crate::Result<Placement> {
        self.placement.slice(blocks.start as u64, blocks.len() as u64)
    }

    /// Names the segment in messages.
    pub(super) fn describe(&self) -> String {
        format!("index segment at block {}", self.placement.extents().next().map_or(0, |extent| extent.start.0))
    }

    /// The blocks before the parity.
    pub(super) fn data_blocks(&self) -> usize {
        (self.head.end as usize).div_ceil(BLOCK_BYTES)
    }
}

impl Segment {
    pub(super) fn inline(id: SegmentId, leaf: LeafBytes) -> Result<Self, Malformed> {
        let mut cursor = LeafCursor::default();
        cursor.enter(leaf.clone())?;
        let first_key = cursor.advance()?.then(|| cursor.key().into()).ok_or(Malformed)?;
        while cursor.advance()? {}
        Ok(Self { id, first_key, last_key: cursor.key().into(), body: Body::Inline(leaf) })
    }

    pub(super) fn stored(&self) -> Option<&Stored> {
        match &self.body {
            Body::Inline(_) => None,
            Body::Stored(stored) => Some(stored),
        }
    }

    pub(super) fn stored_bytes(&self) -> u64 {
        match &self.body {
            Body::Inline(leaf) => leaf.len() as u64,
            Body::Stored(stored) => stored.placement.blocks() * BLOCK_BYTES as u64,
        }
    }

    pub(super) fn keys(&self) -> Range<Vec<u8>> {
        self.first_key.to_vec()..successor(&self.last_key)
    }
}

/// A segment that has no place on the device yet.
pub(super) struct Sealed {
    pub(super) first_key: Box<[u8]>,
    pub(super) last_key: Box<[u8]>,
    pub(super) contents: Contents,
}

pub(super) enum Contents {
    Inline(LeafBytes),
    Blocks { bytes: AlignedBuf, head: Head, span: Span },
}

pub(super) struct SegmentBuilder {
    leaf_bytes: usize,
    bytes: Vec<u8>,
    leaf: LeafBuilder,
    /// The separator of the leaf being filled.
    separator: (Vec<u8>, DfsIndex),
    leaves: LeafIndex,
    hashes: Vec<KeyHash>,
    first_key: Box<[u8]>,
    last_key: Vec<u8>,
}

impl SegmentBuilder {
    pub(super) fn new(leaf_bytes: usize) -> Self {
        let (bytes, leaf, separator, leaves, hashes, first_key, last_key) = Default::default();
        Self { leaf_bytes, bytes, leaf, separator, leaves, hashes, first_key, last_key }
    }

    #[inline]
    pub(super) fn size_bytes(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub(super) fn is_full(&self, segment_bytes: usize) -> bool {
        self.bytes.len() >= segment_bytes || self.hashes.len() >= KEY_LIMIT
    }

    /// Adds all the entries of a key, in decreasing DFS order. There is at least one.
    #[inline]
    pub(super) fn add<'a>(&mut self, key: &[u8], entries: impl Iterator<Item = (Label, &'a [u8])>) {
        debug_assert!(&self.last_key[..] < key, "keys are added in ascending order");
        if self.hashes.is_empty() {
            self.first_key = key.into();
        }
        self.hashes.push(KeyHash::of(key));
        let mut shared = shared_bytes(&self.last_key, key);
        self.last_key.truncate(shared);
        self.last_key.extend_from_slice(&key[shared..]);
        for (label, value) in entries {
            if self.leaf.size_bytes(&self.bytes) >= self.leaf_bytes {
                self.end_leaf();
            }
            if self.leaf.is_empty() {
                self.separator.0.clear();
                self.separator.0.extend_from_slice(&key[..key.len().min(shared + 1)]);
                self.separator.1 = if shared == key.len() { label.node } else { NO_NODE };
            }
            self.leaf.add(&mut self.bytes, key, shared, label, value);
            shared = key.len();
        }
    }

    fn span(&self, bytes: Range<usize>) -> Span {
        Span { start: bytes.start as u32, end: bytes.end as u32, checksum: checksum(&self.bytes[bytes]) }
    }

    fn end_leaf(&mut self) {
        let leaf = self.leaf.finish(&mut self.bytes);
        let span = self.span(leaf);
        self.leaves.push(Position { key: &self.separator.0, node: self.separator.1 }, span);
    }

    /// Ends the segment, if it has any entries, and starts the next.
    pub(super) fn seal(&mut self) -> Option<Sealed> {
        if self.hashes.is_empty() {
            return None;
        }
        self.end_leaf();
        let leaves = std::mem::take(&mut self.leaves);
        let contents = if self.bytes.len() <= INLINE_LIMIT_BYTES {
            Contents::Inline(self.bytes[..].into())
        } else {
            let head = Head { leaves, filter: Filter::build(&self.hashes) };
            let start = self.bytes.len();
            head.encode(&mut self.bytes);
            Contents::Blocks { bytes: parity::protect(&self.bytes), head, span: self.span(start..self.bytes.len()) }
        };
        let sealed =
            Sealed { first_key: std::mem::take(&mut self.first_key), last_key: self.last_key[..].into(), contents };
        self.bytes.clear();
        self.hashes.clear();
        self.last_key.clear();
        Some(sealed)
    }
}
