//! Who may write: revisions of a tree, and the lineages in which they share memory.
//!
//! Clones of a tree share one [`Revision`]. Successive revisions form a *lineage*, which has one [`Arena`]. Only the
//! sole owner of the newest revision uses the arena, so it needs no lock.
//!
//! An owner that wants to write and is not alone leaves the revision to the others, and starts the lineage's next
//! generation. If another owner has done that first, it starts a *branch*: a new lineage with its own arena, which
//! keeps the revision that it started from alive.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering, fence};

use super::arena::Arena;
use super::edit::{Editor, Tree};
use super::node::Generation;
use super::subtree::Subtree;

/// A branch keeps all its bases alive. Past this many, the tree is copied instead.
pub(crate) const MAX_BASES: usize = 8;
/// A tree is compacted once its free cells exceed twice its size by this much.
const SLACK_BYTES: usize = 256 << 10;
/// A sweep looks at every snapshot, so it waits until one in this many has gone.
const SWEEP_RATIO: usize = 8;

struct Lineage<V> {
    arena: UnsafeCell<Arena<V, Revision<V>>>,
    newest: AtomicU32,
    /// Revisions dropped since the last sweep.
    dropped: AtomicUsize,
    bases: usize,
    /// Declared after the arena, so that it is dropped after it.
    _base: Option<Arc<Revision<V>>>,
}

pub(super) struct Revision<V> {
    tree: UnsafeCell<Tree>,
    generation: Generation,
    lineage: Arc<Lineage<V>>,
}

// SAFETY: revisions on several threads read the same values, and any of them may drop one. The cells are written only
// under the rule at the top of this file.
unsafe impl<V: Send + Sync> Send for Revision<V> {}
// SAFETY: as for `Send`.
unsafe impl<V: Send + Sync> Sync for Revision<V> {}

impl<V> Revision<V> {
    pub(super) fn empty() -> Arc<Self> {
        Self::start_lineage(Tree::EMPTY, Arena::new(0), None)
    }

    fn start_lineage(tree: Tree, arena: Arena<V, Self>, base: Option<Arc<Self>>) -> Arc<Self> {
        let (generation, bases) = base.as_ref().map_or((1, 0), |base| (base.generation + 1, base.lineage.bases + 1));
        let lineage = Lineage { arena: arena.into(), newest: generation.into(), dropped: 0.into(), bases, _base: base };
        Arc::new(Self { tree: tree.into(), generation, lineage: Arc::new(lineage) })
    }

    #[inline]
    pub(super) fn tree(&self) -> &Tree {
        // SAFETY: the tree changes only while its sole holder is borrowed mutably.
        unsafe { &*self.tree.get() }
    }

    #[inline]
    pub(super) fn root(&self) -> Subtree<'_, V> {
        // SAFETY: the arena neither changes nor frees what a remaining revision reaches, except for its sole holder.
        unsafe { Subtree::new(self.tree().root) }
    }
}

impl<V: Clone> Revision<V> {
    /// Makes `this` the sole holder of a lineage's newest revision, and lends out the means to change it.
    #[inline]
    pub(super) fn edit(this: &mut Arc<Self>) -> Editor<'_, V, Self> {
        let alone = Arc::strong_count(this) == 1;
        // Pairs with the release by which the other holders let go, so that we see whether one moved the lineage on.
        fence(Ordering::Acquire);
        if !alone || this.lineage.newest.load(Ordering::Relaxed) != this.generation {
            Self::advance(this);
        }
        // SAFETY: `this` is now the sole holder of the newest revision, and cannot be cloned while it is borrowed.
        let arena = unsafe { &mut *this.lineage.arena.get() };
        if arena.snapshot_count() > 0
            && this.lineage.dropped.load(Ordering::Relaxed) * SWEEP_RATIO >= arena.snapshot_count()
        {
            this.lineage.dropped.swap(0, Ordering::Acquire);
            arena.sweep();
        }
        if arena.free_bytes() > 2 * this.tree().bytes + SLACK_BYTES {
            *this = this.compacted();
        }
        // SAFETY: as above; a compacted copy is a new lineage that nobody else holds.
        unsafe { Editor::new(&mut *this.tree.get(), &mut *this.lineage.arena.get()) }
    }

    fn advance(this: &mut Arc<Self>) {
        let Some(next) = this.generation.checked_add(1) else { return *this = this.compacted() };
        *this =
            if this.lineage.newest.compare_exchange(this.generation, next, Ordering::AcqRel, Ordering::Acquire).is_ok()
            {
                // SAFETY: nobody was writing, since we hold the revision that was newest; and only we will hold the
                // next.
                unsafe { &mut *this.lineage.arena.get() }.freeze(Arc::downgrade(this));
                Arc::new(Self { tree: (*this.tree()).into(), generation: next, lineage: Arc::clone(&this.lineage) })
            } else if this.lineage.bases < MAX_BASES {
                Self::start_lineage(*this.tree(), Arena::new(this.generation), Some(Arc::clone(this)))
            } else {
                this.compacted()
            };
    }

    /// A copy that shares nothing, with its nodes and leaves laid out in the order of a scan.
    #[cold]
    pub(super) fn compacted(&self) -> Arc<Self> {
        let (mut tree, mut arena) = (*self.tree(), Arena::new(0));
        let mut pending = vec![&raw mut tree.root];
        while let Some(slot) = pending.pop() {
            // SAFETY: each pending slot is the new root or lies in a new node, and still links to this revision's tree.
            unsafe {
                let original = Subtree::<V>::new(*slot);
                if let Some((key, value)) = original.entry() {
                    *slot = arena.new_leaf(key, value.clone());
                } else if original.link().is_node() {
                    *slot = arena.copy_node(original.link());
                    for child in (*slot).node_mut().slots.iter_mut().rev().filter(|child| !child.is_null()) {
                        child.prefetch();
                        pending.push(child);
                    }
                }
            }
        }
        Self::start_lineage(tree, arena, None)
    }
}

impl<V> Drop for Revision<V> {
    /// Only leaves a note for the writer, so that a reader never waits.
    fn drop(&mut self) {
        self.lineage.dropped.fetch_add(1, Ordering::Release);
    }
}

#[cfg(test)]
impl<V> Revision<V> {
    /// An empty tree that has had all but `left` of its generations.
    pub(super) fn aged(left: Generation) -> Arc<Self> {
        let mut base = Self::empty();
        Arc::get_mut(&mut base).unwrap().generation = Generation::MAX - left - 1;
        Self::start_lineage(Tree::EMPTY, Arena::new(base.generation), Some(base))
    }
}
