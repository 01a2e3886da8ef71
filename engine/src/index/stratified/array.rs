//! An array: immutable entries, tagged with a set of versions, in a level.
//!
//! What a tag sees is what it sees in its array, laid over what the array's `below` tag sees. So arrays form a tree of
//! their own, and the arrays that a query reads are one path through it.

use std::ops::Range;
use std::sync::Arc;

use super::counts::Counts;
use super::cursor::ArrayCursor;
use super::entry::Kind;
use super::fetch::{Fetcher, Storage};
use super::filter::KeyHash;
use super::ids::{ArrayId, Tag};
use super::leaf::{LeafCursor, Position, compare_keys};
use super::segment::{Body, Segment};
use super::tree::{ArrayTree, DfsIndex, NO_NODE};
use crate::{Error, Result};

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

/// What one array says about a key.
pub(super) enum Answer {
    Silent,
    Deleted,
    Value(Vec<u8>),
}

impl Array {
    pub(super) fn stored_bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.stored_bytes()).sum()
    }

    /// The first segment that has a key at or after `key`.
    pub(super) fn segment_from(&self, key: &[u8]) -> usize {
        self.segments.partition_point(|segment| compare_keys(&segment.last_key, key).is_lt())
    }

    fn segment_around(&self, key: &[u8]) -> Option<&Segment> {
        let segment = self.segments.get(self.segment_from(key))?;
        (compare_keys(&segment.first_key, key).is_le() && compare_keys(&self.start, key).is_le()).then_some(segment)
    }

    /// What remains once a merge has taken the keys before `start`.
    pub(super) fn trimmed(&self, start: &[u8]) -> Self {
        let mut rest = Self { start: start.to_vec(), ..self.clone() };
        rest.segments.drain(..self.segment_from(start));
        rest.lost = self.lost.iter().filter_map(|lost| lost.clipped(start, None)).collect();
        rest
    }

    pub(super) fn get(&self, fetcher: Fetcher<'_>, node: DfsIndex, key: &[u8], hash: KeyHash) -> Result<Answer> {
        let mut answer = Answer::Silent;
        if self.passes_filter(fetcher, key, hash)? {
            let mut cursor = ArrayCursor::for_key(self, fetcher, key);
            cursor.seek(Position { key, node })?;
            cursor.skip_invisible(node)?;
            if !cursor.lost.is_empty() {
                return Err(lost_error());
            }
            match cursor.entry().map(|entry| (entry.label.kind, entry.value())) {
                Some((Kind::Value, value)) => return Ok(Answer::Value(value.to_vec())),
                Some((Kind::Tombstone | Kind::LocalTombstone, _)) => return Ok(Answer::Deleted),
                Some((Kind::Mask, _)) => answer = Answer::Deleted,
                None => {}
            }
        }
        let is_lost = self.lost.iter().any(|lost| lost.holds(key) && self.tree.covers(lost.node, node));
        if is_lost { Err(lost_error()) } else { Ok(answer) }
    }

    fn passes_filter(&self, fetcher: Fetcher<'_>, key: &[u8], hash: KeyHash) -> Result<bool> {
        Ok(match self.segment_around(key).map(|segment| &segment.body) {
            None => false,
            Some(Body::Inline(_)) => true,
            Some(Body::Stored(stored)) => fetcher.head(stored)?.filter.may_hold(hash),
        })
    }

    /// False only if no version has an entry for `key` here. Reads no leaf from the device.
    pub(super) fn may_hold(&self, fetcher: Fetcher<'_>, key: &[u8], hash: KeyHash) -> bool {
        match self.segment_around(key).map(|segment| &segment.body) {
            Some(Body::Stored(_)) => self.has_lost(key) || self.passes_filter(fetcher, key, hash).unwrap_or(true),
            _ => !self.is_known_to_lack(fetcher.storage, key, hash),
        }
    }

    fn has_lost(&self, key: &[u8]) -> bool {
        self.lost.iter().any(|lost| lost.holds(key))
    }

    /// Whether what is in memory shows that no version has an entry for `key` here.
    pub(super) fn is_known_to_lack(&self, storage: &Storage, key: &[u8], hash: KeyHash) -> bool {
        let target = Position { key, node: NO_NODE };
        let leaf = match self.segment_around(key).map(|segment| &segment.body) {
            _ if self.has_lost(key) => return false,
            None => return true,
            Some(Body::Inline(leaf)) => Some(leaf.clone()),
            Some(Body::Stored(stored)) => match storage.cached_head(stored) {
                Some(head) if !head.filter.may_hold(hash) => return true,
                Some(head) => storage.cached_leaf(stored, head.leaves.span(head.leaves.find(target))),
                None => None,
            },
        };
        let mut cursor = LeafCursor::default();
        if leaf.is_none_or(|leaf| cursor.enter(leaf).and_then(|()| cursor.approach(target)).is_err()) {
            return false;
        }
        loop {
            match cursor.advance() {
                Ok(true) if cursor.position() < target => {}
                Ok(more) => return !more || cursor.key() != key,
                Err(_) => return false,
            }
        }
    }
}
