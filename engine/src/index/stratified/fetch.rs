//! Gets verified heads and leaves: from the cache, the device or parity.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::head::{Head, Span};
use super::leaf::LeafBytes;
use super::parity;
use super::segment::Stored;
use crate::cache::{Cache, CacheKey, CacheStats};
use crate::device::AlignedBuf;
use crate::store::Store;
use crate::types::checksum;
use crate::{BLOCK_BYTES, Result};

#[derive(Clone)]
enum Cached {
    Head(Arc<Head>),
    Leaf(LeafBytes),
}

/// The device and the cache in front of it.
pub(super) struct Storage {
    pub(super) store: Arc<Store>,
    cache: Cache<Cached>,
}

fn cache_key(stored: &Stored, span: Span) -> CacheKey {
    let base = stored.placement.extents().next().map_or(0, |extent| extent.start.offset_bytes());
    (base.wrapping_add(span.start.into()), span.checksum)
}

impl Storage {
    pub(super) fn new(store: Arc<Store>, cache_bytes: usize) -> Self {
        Self { store, cache: Cache::new(cache_bytes) }
    }

    pub(super) fn cache_stats(&self) -> CacheStats {
        self.cache.stats()
    }

    pub(super) fn cached_head(&self, stored: &Stored) -> Option<Arc<Head>> {
        match self.cache.get(cache_key(stored, stored.head))? {
            Cached::Head(head) => Some(head),
            Cached::Leaf(_) => None,
        }
    }

    pub(super) fn cached_leaf(&self, stored: &Stored, span: Span) -> Option<LeafBytes> {
        match self.cache.get(cache_key(stored, span))? {
            Cached::Leaf(leaf) => Some(leaf),
            Cached::Head(_) => None,
        }
    }

    pub(super) fn keep_head(&self, stored: &Stored, head: Arc<Head>) {
        let weight_bytes = head.memory_bytes();
        self.cache.insert(cache_key(stored, stored.head), Cached::Head(head), weight_bytes);
    }

    pub(super) fn keep_leaf(&self, stored: &Stored, span: Span, leaf: LeafBytes) {
        self.cache.insert(cache_key(stored, span), Cached::Leaf(leaf), span.bytes().len());
    }

    /// Makes room by dropping what is cached of a segment that has gone.
    pub(super) fn forget(&self, stored: &Stored) {
        let key = cache_key(stored, stored.head);
        if let Some(head) = self.cache.contains(key).then(|| self.cached_head(stored)).flatten() {
            (0..head.leaves.len()).for_each(|leaf| self.cache.remove(cache_key(stored, head.leaves.span(leaf))));
            self.cache.remove(key);
        }
    }

    /// For queries, which fill the cache.
    pub(super) fn for_query(&self) -> Fetcher<'_> {
        Fetcher { storage: self, preloaded: &[], is_bulk: false }
    }

    /// For one pass over much, which reads far ahead and leaves the cache alone.
    pub(super) fn for_bulk<'a>(&'a self, preloaded: &'a [Preloaded<'a>]) -> Fetcher<'a> {
        Fetcher { storage: self, preloaded, is_bulk: true }
    }
}

/// A segment, and all its data as read.
pub(super) type Preloaded<'a> = (&'a Stored, AlignedBuf);

#[derive(Clone, Copy)]
pub(super) struct Fetcher<'a> {
    pub(super) storage: &'a Storage,
    preloaded: &'a [Preloaded<'a>],
    pub(super) is_bulk: bool,
}

impl Fetcher<'_> {
    /// Calls `take` with a range of a segment's bytes, which are not verified, or with none if they cannot be read.
    fn with_bytes<T>(self, stored: &Stored, bytes: Range<usize>, take: impl FnOnce(&[u8]) -> T) -> T {
        if let Some((_, whole)) = self.preloaded.iter().find(|(segment, _)| std::ptr::eq(*segment, stored)) {
            return take(&whole[bytes]);
        }
        let placement = parity::slice(stored, parity::blocks_of(bytes.clone()));
        match placement.and_then(|placement| self.storage.store.read(&placement)) {
            Ok(blocks) => take(&blocks[bytes.start % BLOCK_BYTES..][..bytes.len()]),
            // Healing reads again, block by block, and reports what it cannot get round.
            Err(_) => take(&[]),
        }
    }

    pub(super) fn head(self, stored: &Stored) -> Result<Arc<Head>> {
        if let Some(head) = self.storage.cached_head(stored) {
            return Ok(head);
        }
        let span = stored.head;
        let head = Arc::new(self.with_bytes(stored, span.bytes(), |bytes| {
            if checksum(bytes) == span.checksum {
                Head::decode(bytes, span.start)
            } else {
                Head::decode(&parity::heal(&self.storage.store, stored, span)?, span.start)
            }
        })?);
        if !self.is_bulk {
            self.storage.keep_head(stored, head.clone());
        }
        Ok(head)
    }

    /// Reads adjacent leaves at once. Returns the first, and appends to `ahead` the rest, up to any that is damaged.
    pub(super) fn leaves(
        self,
        stored: &Stored,
        head: &Head,
        leaves: Range<usize>,
        ahead: &mut VecDeque<LeafBytes>,
    ) -> Result<LeafBytes> {
        let first = head.leaves.span(leaves.start);
        let bytes = first.start as usize..head.leaves.span(leaves.end - 1).end as usize;
        self.with_bytes(stored, bytes, |bytes| self.accept(stored, head, leaves, bytes, ahead));
        match ahead.pop_front() {
            Some(leaf) => Ok(leaf),
            None => {
                let leaf = LeafBytes::from(parity::heal(&self.storage.store, stored, first)?);
                self.storage.keep_leaf(stored, first, leaf.clone());
                Ok(leaf)
            }
        }
    }

    /// Appends to `ahead` the sound leaves at the start of `bytes`.
    pub(super) fn accept(
        self,
        stored: &Stored,
        head: &Head,
        leaves: Range<usize>,
        mut bytes: &[u8],
        ahead: &mut VecDeque<LeafBytes>,
    ) {
        for span in leaves.map(|leaf| head.leaves.span(leaf)) {
            let Some(leaf) = bytes.split_off(..span.bytes().len()).filter(|leaf| checksum(leaf) == span.checksum)
            else {
                return;
            };
            let leaf = LeafBytes::from(leaf);
            if !self.is_bulk {
                self.storage.keep_leaf(stored, span, leaf.clone());
            }
            ahead.push_back(leaf);
        }
    }
}
