//! Allocating the nodes and leaves of one lineage, and deciding when each may be changed or freed.
//!
//! There are no reference counts. Like blocks in ZFS, nodes are stamped with the generation that made them, and a
//! snapshot of generation `g` reaches nothing younger than `g`.
//!
//! - A node that is younger than the newest snapshot belongs to the writer alone, who changes it in place or frees it
//!   at once.
//! - Any other node that the writer replaces goes on a list that belongs to the newest snapshot.
//! - When a snapshot is dropped, the nodes on its list that are younger than the snapshot before it are freed. That
//!   earlier snapshot inherits the rest.
//!
//! So each node is kept exactly as long as some snapshot may reach it, and copying a node never touches its children.

#![allow(unsafe_code)]

use std::collections::BinaryHeap;
use std::marker::PhantomData;
use std::sync::Weak;
use std::sync::atomic::{Ordering, fence};
use std::{mem, ptr};

use super::node::{Generation, Header, Kind, Leaf, Link, NODE_ALIGN};
use super::pool::Pool;

/// The stamp of a leaf's cell while it holds no value.
const VACANT: Generation = 0;

struct Snapshot<H> {
    generation: Generation,
    /// Never upgraded: it only tells whether anyone still holds the snapshot.
    holders: Weak<H>,
    /// What no newer revision reaches, youngest first.
    garbage: BinaryHeap<(Generation, Link)>,
}

/// The memory of trees with values of type `V`. A snapshot exists for as long as its `Arc<H>` does.
pub(super) struct Arena<V, H> {
    nodes: Pool,
    leaves: Pool,
    generation: Generation,
    /// What is not younger than this belongs to the lineage that this one branched from. 0 if there is none.
    inherited: Generation,
    /// What is not younger than this may be in use by another revision. 0 if nothing is.
    frozen: Generation,
    /// Oldest first.
    snapshots: Vec<Snapshot<H>>,
    /// Garbage on its way to being freed. Empty between sweeps, and kept for its capacity.
    unreachable: Vec<(Generation, Link)>,
    values: PhantomData<V>,
}

impl<V, H> Arena<V, H> {
    pub(super) fn new(inherited: Generation) -> Self {
        Self {
            nodes: Pool::new(NODE_ALIGN),
            leaves: Pool::new(Leaf::<V>::ALIGN),
            generation: inherited + 1,
            inherited,
            frozen: inherited,
            snapshots: Vec::new(),
            unreachable: Vec::new(),
            values: PhantomData,
        }
    }

    pub(super) fn reserved_bytes(&self) -> usize {
        self.nodes.reserved_bytes() + self.leaves.reserved_bytes()
    }

    pub(super) fn free_bytes(&self) -> usize {
        self.nodes.free_bytes() + self.leaves.free_bytes()
    }

    pub(super) fn snapshot_count(&self) -> usize {
        self.snapshots.len()
    }

    /// Whether another revision may reach any of the tree.
    #[inline]
    pub(super) fn shares_anything(&self) -> bool {
        self.frozen != 0
    }

    /// # Safety
    /// `link` is to a live node or leaf.
    #[inline]
    pub(super) unsafe fn is_shared(&self, link: Link) -> bool {
        // SAFETY: the caller's promise. The first test saves a cache miss in a tree without snapshots.
        self.shares_anything() && unsafe { link.birth() } <= self.frozen
    }

    /// Leaves the current generation to `holders`, and starts the next.
    pub(super) fn freeze(&mut self, holders: Weak<H>) {
        self.snapshots.push(Snapshot { generation: self.generation, holders, garbage: BinaryHeap::new() });
        self.frozen = self.generation;
        self.generation += 1;
    }

    #[inline]
    pub(super) fn new_leaf(&mut self, key: &[u8], value: V) -> Link {
        let key_bytes = u32::try_from(key.len()).expect("a key is shorter than 4 GiB");
        let cell = self.leaves.allocate(Leaf::<V>::bytes(key.len()));
        // SAFETY: the cell is unused, aligned for a leaf, and has room for the key. The key goes in last because it may
        // start within the padding of the struct.
        unsafe {
            cell.cast::<Leaf<V>>().write(Leaf { birth: self.generation, key_bytes, value });
            ptr::copy_nonoverlapping(key.as_ptr(), cell.add(Leaf::<V>::KEY_OFFSET), key.len());
        }
        Link::to_leaf(cell)
    }

    /// A node without entries, at the depth and with the tail of `place`.
    #[inline]
    pub(super) fn new_node(&mut self, kind: Kind, place: &Header) -> Link {
        let cell = self.nodes.allocate(kind.bytes());
        // SAFETY: the cell is unused, aligned, and of the kind's size. Zeros are valid keys and null links.
        unsafe {
            cell.write_bytes(0, kind.bytes());
            cell.cast::<Header>().write(Header { birth: self.generation, count: 0, ..*place });
        }
        Link::to_node(cell, kind, place.depth as usize)
    }

    /// A node with the same entries as `node`.
    ///
    /// # Safety
    /// `node` is a link to a live node.
    #[inline]
    pub(super) unsafe fn copy_node(&mut self, node: Link) -> Link {
        let kind = node.kind();
        let cell = self.nodes.allocate(kind.bytes());
        // SAFETY: both cells are of the kind's size, and the new one is unused.
        unsafe {
            ptr::copy_nonoverlapping(node.node_cell(), cell, kind.bytes());
            (*cell.cast::<Header>()).birth = self.generation;
            Link::to_node(cell, kind, node.depth())
        }
    }

    /// Gives up a node or leaf, but not what lies below it. Returns the value of a leaf that was freed at once.
    ///
    /// # Safety
    /// `link` is live, and has just been taken out of this arena's newest revision.
    #[inline]
    pub(super) unsafe fn retire(&mut self, link: Link) -> Option<V> {
        // SAFETY: the link is live, and what is not shared is reached by no other revision.
        let birth = unsafe {
            if !self.is_shared(link) {
                return self.free(link);
            }
            link.birth()
        };
        if let Some(newest) = self.snapshots.last_mut().filter(|_| birth > self.inherited) {
            newest.garbage.push((birth, link));
        }
        None
    }

    /// # Safety
    /// `link` is live, was made by this arena, and is reached by no revision.
    #[inline]
    unsafe fn free(&mut self, link: Link) -> Option<V> {
        // SAFETY: the cell returns to its own pool with its own size. The stamp keeps `drop` away from the moved value.
        unsafe {
            if link.is_node() {
                self.nodes.free(link.node_cell(), link.kind().bytes());
                return None;
            }
            let leaf = link.leaf_cell::<V>();
            let value = ptr::read(&raw const (*leaf).value);
            (*leaf).birth = VACANT;
            self.leaves.free(leaf.cast(), Leaf::<V>::bytes((*leaf).key_bytes as usize));
            Some(value)
        }
    }

    /// Forgets the snapshots that nobody holds, and frees what only they reached.
    pub(super) fn sweep(&mut self) {
        let mut kept = 0;
        for index in 0..self.snapshots.len() {
            if self.snapshots[index].holders.strong_count() > 0 {
                self.snapshots.swap(kept, index);
                kept += 1;
                continue;
            }
            let mut garbage = mem::take(&mut self.snapshots[index].garbage);
            let Some(older) = self.snapshots[..kept].last_mut() else {
                self.unreachable.extend(garbage);
                continue;
            };
            while garbage.peek().is_some_and(|&(birth, _)| birth > older.generation) {
                self.unreachable.extend(garbage.pop());
            }
            older.garbage.append(&mut garbage);
        }
        // Pairs with the release by which each last holder let go: its reads come before our writes.
        fence(Ordering::Acquire);
        self.snapshots.truncate(kept);
        self.frozen = self.snapshots.last().map_or(self.inherited, |newest| newest.generation);
        // Values are dropped last, so that a panic in one leaves the lists in order.
        while let Some((_, link)) = self.unreachable.pop() {
            // SAFETY: the link was retired once, and every snapshot between its birth and its retirement is gone.
            drop(unsafe { self.free(link) });
        }
    }
}

impl<V, H> Drop for Arena<V, H> {
    /// Reads the leaves in address order, which is far quicker than a walk of the tree.
    fn drop(&mut self) {
        if !mem::needs_drop::<V>() {
            return;
        }
        for mut run in self.leaves.runs() {
            while !run.is_empty() {
                let leaf = run.start.cast::<Leaf<V>>();
                // SAFETY: a run is a row of leaves, and even a vacant one keeps its stamp and its key's length. No
                // revision is left to use the values.
                unsafe {
                    run.start = run.start.add(Leaf::<V>::bytes((*leaf).key_bytes as usize));
                    if (*leaf).birth != VACANT {
                        ptr::drop_in_place(&raw mut (*leaf).value);
                    }
                }
            }
        }
    }
}
