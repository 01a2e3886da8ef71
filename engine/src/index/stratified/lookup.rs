//! Looking up one key in one array: find its segment, ask that segment's filter, and search one leaf.

use super::array::{Array, lost_error};
use super::cursor::ArrayCursor;
use super::entry::Kind;
use super::fetch::{Fetcher, Storage};
use super::filter::KeyHash;
use super::leaf::{LeafCursor, Position, compare_keys};
use super::segment::{Body, Segment};
use super::tree::{DfsIndex, NO_NODE};
use crate::Result;

/// What one array says about a key.
pub(super) enum Answer {
    Silent,
    Deleted,
    Value(Vec<u8>),
}

impl Array {
    fn segment_around(&self, key: &[u8]) -> Option<&Segment> {
        let segment = self.segments.get(self.segment_from(key))?;
        (compare_keys(&segment.first_key, key).is_le() && compare_keys(&self.start, key).is_le()).then_some(segment)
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
