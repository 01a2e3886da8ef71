//! An array: immutable entries, tagged with a set of versions, in a level.
//!
//! What a tag sees is what it sees in its array, laid over what the array's `below` tag sees. So arrays form a tree of
//! their own, and the arrays that a query reads are one path through it.

use std::ops::Range;
use std::sync::Arc;

use super::counts::Counts;
use super::ids::{ArrayId, Tag};
use super::leaf::compare_keys;
use super::segment::Segment;
use super::tree::{ArrayTree, DfsIndex};
use crate::Error;

/// Keys for which entries of `node`, or of nodes beneath it, were lost. There, a key that has no entry is unknown.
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
    /// Whether it still awaits density amplification, as one straight from the write buffer may.
    pub(super) is_raw: bool,
    pub(super) below: Option<Tag>,
    pub(super) tree: Arc<ArrayTree>,
    pub(super) counts: Counts,
    /// In key order.
    pub(super) segments: Vec<Arc<Segment>>,
    pub(super) lost: Vec<LostKeys>,
    /// While it is the input of a merge, the partition key. The merge's outputs answer for the keys before it.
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

    /// What remains once a merge has taken the keys before `start`.
    pub(super) fn trimmed(&self, start: &[u8]) -> Self {
        let mut rest = Self { start: start.to_vec(), ..self.clone() };
        rest.segments.drain(..self.segment_from(start));
        rest.lost = self.lost.iter().filter_map(|lost| lost.clipped(start, None)).collect();
        rest
    }
}
