//! A safe, read-only view of part of a tree, and the searches that only go down.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::slice;

use super::node::{Link, TAIL_BYTES};
use super::search::equal;
use crate::codec::shared_bytes;

/// A link, possibly null, to nodes and leaves that live and do not change for `'a`.
#[repr(transparent)]
pub(super) struct Subtree<'a, V>(Link, PhantomData<&'a V>);

impl<V> Clone for Subtree<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for Subtree<'_, V> {}

// SAFETY: a subtree only gives out `&V`, as a shared reference would.
unsafe impl<V: Sync> Send for Subtree<'_, V> {}
// SAFETY: as for `Send`.
unsafe impl<V: Sync> Sync for Subtree<'_, V> {}

/// Where a key leaves the path to a subtree.
pub(super) struct Divergence {
    pub(super) depth: usize,
    /// The path's byte at that depth, or `None` if the subtree is a leaf whose key ends there.
    pub(super) byte: Option<u8>,
}

impl<'a, V> Subtree<'a, V> {
    pub(super) const EMPTY: Self = Self(Link::NULL, PhantomData);

    /// # Safety
    /// Everything that `link` reaches holds values of type `V`, and lives unchanged for `'a`.
    #[inline]
    pub(super) unsafe fn new(link: Link) -> Self {
        Self(link, PhantomData)
    }

    #[inline]
    pub(super) fn link(self) -> Link {
        self.0
    }

    /// The key and value, if this is a leaf.
    #[inline]
    pub(super) fn entry(self) -> Option<(&'a [u8], &'a V)> {
        // SAFETY: the link is to a leaf, which the type's invariant keeps alive.
        (!self.0.is_node() && !self.0.is_null()).then(|| unsafe { self.0.entry() })
    }

    /// The position of the key byte that this branches on, if it is a node.
    #[inline]
    pub(super) fn depth(self) -> Option<usize> {
        // SAFETY: the link is to a node, which the type's invariant keeps alive.
        self.0.is_node().then(|| unsafe { self.0.depth() })
    }

    /// A node's entries in key order, some of them empty.
    #[inline]
    pub(super) fn slots(self) -> &'a [Self] {
        if !self.0.is_node() {
            return &[];
        }
        // SAFETY: `Self` is a transparent link, and the invariant of a node holds for all that is below it.
        unsafe {
            let slots = self.0.node().slots();
            slice::from_raw_parts(slots.as_ptr().cast(), slots.len())
        }
    }

    /// Divides a node's entries into those before `key`, the one that `key` leads to, and those after.
    pub(super) fn split(self, key: &[u8]) -> (&'a [Self], Self, &'a [Self]) {
        let Some(depth) = self.depth() else { return (&[], Self::EMPTY, &[]) };
        // SAFETY: only a node has a depth.
        let (node, slots) = (unsafe { self.0.node() }, self.slots());
        match key.get(depth).map_or(Ok(0), |&byte| node.locate(byte)) {
            Ok(slot) => (&slots[..slot], slots[slot], &slots[slot + 1..]),
            Err(slot) => (&slots[..slot], Self::EMPTY, &slots[slot..]),
        }
    }

    /// The leaf that holds `key`. Skipped bytes are not compared on the way down, since the leaf has the whole key.
    #[inline]
    pub(super) fn find(self, key: &[u8]) -> Option<&'a V> {
        let mut link = self.0;
        while link.is_node() {
            // SAFETY: the link is to a live node, and the slot lies within it.
            link = unsafe { *link.slot_for(key)? };
        }
        let (found, value) = Self(link, PhantomData).entry()?;
        equal(found, key).then_some(value)
    }

    pub(super) fn first(mut self) -> Option<(&'a [u8], &'a V)> {
        while let Some(&child) = self.slots().iter().find(|child| !child.0.is_null()) {
            self = child;
        }
        self.entry()
    }

    pub(super) fn last(mut self) -> Option<(&'a [u8], &'a V)> {
        while let Some(&child) = self.slots().iter().rfind(|child| !child.0.is_null()) {
            self = child;
        }
        self.entry()
    }

    /// Compares `key` with a leaf's key, or with the path to a node. Its first `matched` bytes are known to agree.
    #[inline]
    pub(super) fn divergence(self, key: &[u8], matched: usize) -> Option<Divergence> {
        let path = match self.depth() {
            None => &self.entry()?.0[matched..],
            Some(depth) if depth == matched => return None,
            Some(depth) if depth - matched <= TAIL_BYTES => {
                // SAFETY: only a node has a depth.
                &unsafe { self.0.node() }.header.tail[TAIL_BYTES - (depth - matched)..]
            }
            Some(depth) => &self.first()?.0[matched..depth],
        };
        let common = shared_bytes(path, &key[matched..]);
        let (depth, byte) = (matched + common, path.get(common).copied());
        (byte.is_some() || !self.0.is_node() && depth < key.len()).then_some(Divergence { depth, byte })
    }

    /// The subtree of all keys that start with `prefix`.
    pub(super) fn below(mut self, prefix: &[u8]) -> Self {
        while self.depth().is_some_and(|depth| depth < prefix.len()) {
            self = self.split(prefix).1;
        }
        if self.first().is_some_and(|(key, _)| key.starts_with(prefix)) { self } else { Self::EMPTY }
    }
}
