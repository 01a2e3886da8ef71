//! An array: an immutable sorted run of entries, in one level, that serves a set of tags.
//!
//! An array is an overlay on one tag of an older array, its `below` tag. A query for a tag looks in that tag's array,
//! and for keys that it does not find there goes on with `below`. So the arrays form a tree of their own, and a query
//! reads one path through it.

use std::ops::Range;
use std::sync::Arc;

use super::counts::Counts;
use super::ids::{ArrayId, Tag};
use super::leaf::compare_keys;
use super::segment::Segment;
use super::tree::{ArrayTree, DfsIndex};
use crate::Error;

/// A range of keys in which damage has destroyed entries of `node` or its descendants. Within it, a key without an
/// entry has an unknown value, and older arrays must not be asked.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(super) struct LostKeys {
    pub(super) node: DfsIndex,
    pub(super) keys: Range<Vec<u8>>,
}

impl LostKeys {
    pub(super) fn holds(&self, key: &[u8]) -> bool {
        &self.keys.start[..] <= key && key < &self.keys.end[..]
    }

    /// The part from `start` and before `end`, if there is any.
    pub(super) fn clipped(&self, start: &[u8], end: Option<&[u8]>) -> Option<Self> {
        let start = start.max(&self.keys.start[..]);
        let end = end.map_or(&self.keys.end[..], |end| end.min(&self.keys.end[..]));
        (start < end).then(|| Self { node: self.node, keys: start.to_vec()..end.to_vec() })
    }
}

pub(super) fn lost_error() -> Error {
    Error::damaged("index block: its entries are lost")
}

#[derive(Clone, Default)]
pub(super) struct Array {
    pub(super) id: ArrayId,
    pub(super) level: u8,
    /// Whether it may not be dense yet, as an array that comes straight from the write buffer may not.
    pub(super) is_raw: bool,
    pub(super) below: Option<Tag>,
    pub(super) tree: Arc<ArrayTree>,
    pub(super) counts: Counts,
    /// In key order.
    pub(super) segments: Vec<Arc<Segment>>,
    pub(super) lost: Vec<LostKeys>,
    /// While it is the input of a compaction, the partition key: the outputs answer for all keys before it. Otherwise
    /// empty.
    pub(super) start: Vec<u8>,
}

impl Array {
    pub(super) fn stored_bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.stored_bytes()).sum()
    }

    /// The first segment that has a key at or after `key`.
    pub(super) fn segment_from(&self, key: &[u8]) -> usize {
        self.segments.partition_point(|segment| compare_keys(&segment.last_key, key).is_lt())
    }

    /// What remains once a compaction has taken the keys before `start`.
    pub(super) fn trimmed(&self, start: &[u8]) -> Self {
        let mut rest = Self { start: start.to_vec(), ..self.clone() };
        rest.segments.drain(..self.segment_from(start));
        rest.lost = self.lost.iter().filter_map(|lost| lost.clipped(start, None)).collect();
        rest
    }
}
