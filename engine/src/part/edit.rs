//! Insertion and removal.
//!
//! An edit goes down from the root and copies each node that another revision may reach, so the slot that it finally
//! writes lies in a node of its own. Nodes that nothing else reaches are changed in place. A value is cloned before the
//! tree is changed for it, so a clone that panics leaves the tree whole.

#![allow(unsafe_code)]

use super::arena::Arena;
use super::node::{END_SLOT, Header, Kind, Leaf, Link, TAIL_BYTES};
use super::search::equal;
use super::subtree::{Divergence, Subtree};

#[derive(Clone, Copy)]
pub(super) struct Tree {
    pub(super) root: Link,
    pub(super) len: usize,
    /// The size of all that the root reaches.
    pub(super) bytes: usize,
}

impl Tree {
    pub(super) const EMPTY: Self = Self { root: Link::NULL, len: 0, bytes: 0 };
}

/// The root of the edited tree, or a slot in one of its nodes that no other revision reaches.
type Slot = *mut Link;

pub(super) struct Editor<'a, V, H> {
    root: Slot,
    len: &'a mut usize,
    bytes: &'a mut usize,
    arena: &'a mut Arena<V, H>,
}

impl<'a, V: Clone, H> Editor<'a, V, H> {
    /// # Safety
    /// `tree` is the newest revision of `arena`, and has no other holder.
    #[inline]
    pub(super) unsafe fn new(tree: &'a mut Tree, arena: &'a mut Arena<V, H>) -> Self {
        Self { root: &raw mut tree.root, len: &mut tree.len, bytes: &mut tree.bytes, arena }
    }

    pub(super) fn reserved_bytes(&self) -> usize {
        self.arena.reserved_bytes()
    }

    #[inline]
    pub(super) fn insert(mut self, key: &[u8], value: V) -> Option<V> {
        let (mut slot, mut matched) = (self.root, 0);
        // SAFETY: `slot` starts at the root and moves only into nodes that were just made our own.
        unsafe {
            loop {
                if (*slot).is_null() {
                    *slot = self.new_leaf(key, value);
                    return None;
                }
                if let Some(divergence) = Subtree::<V>::new(*slot).divergence(key, matched) {
                    self.branch(slot, &divergence, key, value);
                    return None;
                }
                if !(*slot).is_node() {
                    return Some(self.replace(slot, key, value));
                }
                let node = self.own_node(slot);
                let depth = node.depth();
                // A new child will need the header of a wide node, which is not on the cache line of its slot.
                node.prefetch();
                match (node.slot_for(key), key.get(depth)) {
                    (Some(next), Some(_)) if !(*next).is_null() => (slot, matched) = (next, depth + 1),
                    (_, Some(&byte)) => {
                        if let Some(larger) = node.kind().grown(node.node().count()) {
                            self.resize(slot, larger);
                        }
                        let leaf = self.new_leaf(key, value);
                        (*slot).node_mut().insert(byte, leaf);
                        return None;
                    }
                    (_, None) => (slot, matched) = (&raw mut node.node_mut().slots[END_SLOT], depth),
                }
            }
        }
    }

    #[inline]
    pub(super) fn get_mut(mut self, key: &[u8]) -> Option<&'a mut V> {
        let (_, slot) = self.own_path(key)?;
        // SAFETY: the slot is ours and links to a leaf, which is made ours too, for as long as the tree is borrowed.
        unsafe {
            if self.arena.is_shared(*slot) {
                let copy = self.arena.new_leaf(key, (*slot).entry::<V>().1.clone());
                self.arena.retire(slot.replace(copy));
            }
            Some(&mut (*(*slot).leaf_cell::<V>()).value)
        }
    }

    pub(super) fn remove(mut self, key: &[u8]) -> Option<V> {
        let (parent, slot) = self.own_path(key)?;
        // SAFETY: both slots are ours, and the leaf is retired once it is unlinked.
        unsafe {
            let leaf = *slot;
            let copy = self.arena.is_shared(leaf).then(|| leaf.entry::<V>().1.clone());
            match parent {
                Some(parent) => self.unlink(parent, key),
                None => *slot = Link::NULL,
            }
            *self.len -= 1;
            *self.bytes -= Leaf::<V>::bytes(key.len());
            self.arena.retire(leaf).or(copy)
        }
    }

    /// If `key` is present, makes every node above it our own. Gives the slots of its parent and of its leaf.
    #[inline]
    fn own_path(&mut self, key: &[u8]) -> Option<(Option<Slot>, Slot)> {
        let (mut parent, mut slot) = (None, self.root);
        // SAFETY: `slot` starts at the root and moves only into nodes that were just made our own.
        unsafe {
            if self.arena.shares_anything() {
                // A miss should copy nothing.
                Subtree::<V>::new(*slot).find(key)?;
            }
            while (*slot).is_node() {
                (parent, slot) = (Some(slot), self.own_node(slot).slot_for(key)?);
            }
            equal(Subtree::<V>::new(*slot).entry()?.0, key).then_some((parent, slot))
        }
    }

    #[inline]
    fn new_leaf(&mut self, key: &[u8], value: V) -> Link {
        let leaf = self.arena.new_leaf(key, value);
        *self.len += 1;
        *self.bytes += Leaf::<V>::bytes(key.len());
        leaf
    }

    /// Copies the node in `slot` if it is shared.
    ///
    /// # Safety
    /// `slot` is a [`Slot`] that links to a node.
    #[inline]
    unsafe fn own_node(&mut self, slot: Slot) -> Link {
        // SAFETY: the original is retired once the copy has taken its place.
        unsafe {
            if self.arena.is_shared(*slot) {
                let copy = self.arena.copy_node(*slot);
                self.arena.retire(slot.replace(copy));
            }
            *slot
        }
    }

    /// # Safety
    /// `slot` is a [`Slot`] that links to the leaf of `key`.
    unsafe fn replace(&mut self, slot: Slot, key: &[u8], value: V) -> V {
        // SAFETY: a leaf is written only if it is not shared, and retired only once it is unlinked.
        unsafe {
            if !self.arena.is_shared(*slot) {
                return (&raw mut (*(*slot).leaf_cell::<V>()).value).replace(value);
            }
            let previous = (*slot).entry::<V>().1.clone();
            let leaf = self.arena.new_leaf(key, value);
            self.arena.retire(slot.replace(leaf));
            previous
        }
    }

    /// Puts a Node4 in `slot`, over what was there and a new leaf.
    ///
    /// # Safety
    /// `slot` is a [`Slot`].
    #[inline]
    unsafe fn branch(&mut self, slot: Slot, divergence: &Divergence, key: &[u8], value: V) {
        let (leaf, path) = (self.new_leaf(key, value), &key[..divergence.depth]);
        let tail = path.last_chunk().copied().unwrap_or_else(|| {
            std::array::from_fn(|index| (index + path.len()).checked_sub(TAIL_BYTES).map_or(0, |index| path[index]))
        });
        let link = self.arena.new_node(Kind::Node4, &Header { birth: 0, depth: path.len() as u32, count: 0, tail });
        *self.bytes += Kind::Node4.bytes();
        // SAFETY: the node is new, and the slot is ours.
        let (mut node, present) = unsafe { (link.node_mut(), slot.replace(link)) };
        let (old, new) = ((divergence.byte, present), (key.get(path.len()).copied(), leaf));
        for (byte, child) in if old.0 < new.0 { [old, new] } else { [new, old] } {
            match byte {
                Some(byte) => node.append(byte, child),
                None => node.slots[END_SLOT] = child,
            }
        }
    }

    /// Takes the entry for `key` out of a node, and then shrinks the node, or replaces it by its last entry.
    ///
    /// # Safety
    /// `slot` is a [`Slot`] that links to a node of our own.
    unsafe fn unlink(&mut self, slot: Slot, key: &[u8]) {
        // SAFETY: the node is ours, and is retired only once it is unlinked.
        unsafe {
            let (link, depth) = (*slot, (*slot).depth());
            match key.get(depth) {
                Some(&byte) => link.node_mut().remove(byte),
                None => link.node_mut().slots[END_SLOT] = Link::NULL,
            }
            let node = link.node();
            if let [last] | [last, Link::NULL] | [Link::NULL, last] = *node.slots() {
                *slot = last;
                *self.bytes -= link.kind().bytes();
                self.arena.retire(link);
            } else if let Some(smaller) = link.kind().shrunk(node.count()) {
                self.resize(slot, smaller);
            }
        }
    }

    /// # Safety
    /// `slot` is a [`Slot`] that links to a node.
    unsafe fn resize(&mut self, slot: Slot, kind: Kind) {
        // SAFETY: the new node is ours, and the old one is retired once the new has taken its place.
        unsafe {
            let old = *slot;
            *slot = self.arena.new_node(kind, old.node().header);
            old.node().copy_into((*slot).node_mut());
            *self.bytes = *self.bytes + kind.bytes() - old.kind().bytes();
            self.arena.retire(old);
        }
    }
}
