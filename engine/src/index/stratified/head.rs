//! A segment's head: the B-tree node above its leaves, and the Bloom filter of its keys.

use super::filter::Filter;
use super::leaf::Position;
use super::tree::{DfsIndex, NO_NODE};
use crate::Result;
use crate::codec::{Decoder, Encode};
use crate::index::INDEX_KEY_LIMIT;

/// Where a leaf or a head is within its segment, and what it should hold.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) struct Span {
    pub(super) start: u32,
    pub(super) end: u32,
    pub(super) checksum: u64,
}

impl Span {
    pub(super) fn bytes(self) -> std::ops::Range<usize> {
        self.start as usize..self.end as usize
    }
}

struct Row {
    key_start: u32,
    key_end: u32,
    node: DfsIndex,
    leaf: Span,
}

/// The leaves of a segment, which lie end to end from its start. Each has a *separator*: a position after every entry
/// of the leaves before, and not after any of its own. Its node is [`NO_NODE`] unless a key spans both leaves.
#[derive(Default)]
pub(super) struct LeafIndex {
    rows: Vec<Row>,
    keys: Vec<u8>,
}

impl LeafIndex {
    pub(super) fn push(&mut self, separator: Position<'_>, leaf: Span) {
        let key_start = self.keys.len() as u32;
        self.keys.extend_from_slice(separator.key);
        self.rows.push(Row { key_start, key_end: self.keys.len() as u32, node: separator.node, leaf });
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(super) fn span(&self, leaf: usize) -> Span {
        self.rows[leaf].leaf
    }

    #[inline]
    fn separator_of(&self, row: &Row) -> Position<'_> {
        Position { key: &self.keys[row.key_start as usize..row.key_end as usize], node: row.node }
    }

    pub(super) fn separator(&self, leaf: usize) -> Option<Position<'_>> {
        self.rows.get(leaf).map(|row| self.separator_of(row))
    }

    /// The leaf in which a search for `target` begins.
    pub(super) fn find(&self, target: Position<'_>) -> usize {
        self.rows.partition_point(|row| self.separator_of(row) <= target).saturating_sub(1)
    }
}

pub(super) struct Head {
    pub(super) leaves: LeafIndex,
    pub(super) filter: Filter,
}

impl Head {
    pub(super) fn memory_bytes(&self) -> usize {
        let LeafIndex { rows, keys } = &self.leaves;
        size_of::<Self>() + rows.capacity() * size_of::<Row>() + keys.capacity() + self.filter.as_bytes().len()
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.leaves.len() as u64);
        for row in &self.leaves.rows {
            out.put_bytes(self.leaves.separator_of(row).key);
            out.put_varint(row.node.wrapping_sub(NO_NODE).into());
            out.put_varint(row.leaf.bytes().len() as u64);
            out.put_u64(row.leaf.checksum);
        }
        out.extend_from_slice(self.filter.as_bytes());
    }

    /// Decodes the head that follows `leaves_bytes` of leaves.
    pub(super) fn decode(bytes: &[u8], leaves_bytes: u32) -> Result<Self> {
        let mut decoder = Decoder::new(bytes, "index segment");
        let mut leaves = LeafIndex::default();
        let mut start = 0_u32;
        for _ in 0..decoder.varint()? {
            let separator =
                Position { key: decoder.bytes()?, node: decoder.narrow::<DfsIndex>()?.wrapping_add(NO_NODE) };
            let end = start.saturating_add(decoder.narrow()?);
            let is_in_order = leaves.rows.last().is_none_or(|last| leaves.separator_of(last) < separator);
            decoder.require(start < end && is_in_order && separator.key.len() <= INDEX_KEY_LIMIT)?;
            leaves.push(separator, Span { start, end, checksum: decoder.u64()? });
            start = end;
        }
        decoder.require(start == leaves_bytes && start > 0)?;
        Ok(Self { leaves, filter: Filter::from_bytes(decoder.rest()).ok_or_else(|| decoder.malformed())? })
    }
}
