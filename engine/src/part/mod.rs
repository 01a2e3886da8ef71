//! The persistent adaptive radix tree (PART): an ordered map from byte strings, with snapshots in constant time.
//!
//! ```
//! use stratafs_engine::part::Part;
//!
//! let mut tree = Part::new();
//! tree.insert(b"etc/hosts", 1);
//! let before = tree.clone();
//! tree.insert(b"etc/hosts", 2);
//! tree.insert(b"etc/passwd", 3);
//!
//! assert_eq!(before.get(b"etc/hosts"), Some(&1));
//! assert_eq!(tree.prefix(b"etc/").map(|(_, value)| value).sum::<i32>(), 5);
//! ```

mod arena;
mod edit;
mod iter;
mod node;
mod paged;
mod pool;
mod published;
mod revision;
mod search;
mod sets;
mod subtree;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use edit::Editor;
pub use iter::Iter;
pub(crate) use paged::{PageRef, PagedPart, Pages};
pub use published::Published;
pub(crate) use revision::MAX_BASES;
use revision::Revision;
use subtree::Subtree;

/// An ordered map from byte strings to `V`. A key may be empty, or a prefix of another.
///
/// [`Clone`] takes a snapshot in constant time. Either copy can then change, on any thread, without the other seeing it
/// or waiting for it. A change copies the nodes on its path that a snapshot still holds, and is otherwise made in
/// place. What only a dropped snapshot used is freed by a later change, or with the last copy of the tree.
pub struct Part<V> {
    /// `None` until the first change, so that an empty tree costs nothing.
    revision: Option<Arc<Revision<V>>>,
}

impl<V> Part<V> {
    /// An empty tree.
    pub const fn new() -> Self {
        Self { revision: None }
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.revision.as_ref().map_or(0, |revision| revision.tree().len)
    }

    /// Whether there is no entry.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The size of this revision's nodes and leaves, keys included, but not of memory that the values point to.
    ///
    /// It depends only on the changes made, not on which snapshots exist.
    pub fn memory_bytes(&self) -> usize {
        self.revision.as_ref().map_or(0, |revision| revision.tree().bytes)
    }

    /// The value of `key`.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&V> {
        self.root().find(key)
    }

    /// The last entry whose key is not greater than `key`.
    pub fn floor(&self, key: &[u8]) -> Option<(&[u8], &V)> {
        iter::floor(self.root(), key)
    }

    /// All entries, in key order.
    pub fn iter(&self) -> Iter<'_, V> {
        Iter::new(self.root())
    }

    /// The entries whose keys are not less than `start`, in key order.
    pub fn range_from(&self, start: &[u8]) -> Iter<'_, V> {
        Iter::seek(self.root(), start)
    }

    /// The entries whose keys lie in `keys`, in key order.
    pub fn range<'a>(&'a self, keys: Range<&[u8]>) -> impl Iterator<Item = (&'a [u8], &'a V)> {
        self.range_from(keys.start).take_while(move |&(key, _)| key < keys.end)
    }

    /// The entries whose keys start with `prefix`, in key order.
    pub fn prefix(&self, prefix: &[u8]) -> Iter<'_, V> {
        Iter::new(self.root().below(prefix))
    }

    #[inline]
    fn root(&self) -> Subtree<'_, V> {
        self.revision.as_ref().map_or(Subtree::EMPTY, |revision| revision.root())
    }
}

impl<V: Clone> Part<V> {
    /// Sets the value of `key`, and returns the one that it had.
    ///
    /// # Panics
    /// If the key is 4 GiB or longer.
    #[inline]
    pub fn insert(&mut self, key: &[u8], value: V) -> Option<V> {
        self.edit().insert(key, value)
    }

    /// The value of `key`, cloned first if a snapshot holds it.
    #[inline]
    pub fn get_mut(&mut self, key: &[u8]) -> Option<&mut V> {
        Revision::edit(self.revision.as_mut()?).get_mut(key)
    }

    /// Takes out `key`, and returns its value.
    pub fn remove(&mut self, key: &[u8]) -> Option<V> {
        Revision::edit(self.revision.as_mut()?).remove(key)
    }

    /// Moves the tree to fresh memory, in key order and without gaps, which speeds up scans. The old memory returns to
    /// the system once no snapshot holds it.
    ///
    /// A tree does this by itself when about two thirds of its memory lie unused.
    pub fn compact(&mut self) {
        self.revision = self.revision.as_ref().map(|revision| revision.compacted());
    }

    /// The memory set aside for this tree and its snapshots, used or not. Counts as a change: it first frees what only
    /// dropped snapshots used.
    pub fn reserved_bytes(&mut self) -> usize {
        self.edit().reserved_bytes()
    }

    #[inline]
    fn edit(&mut self) -> Editor<'_, V, Revision<V>> {
        Revision::edit(self.revision.get_or_insert_with(Revision::empty))
    }
}

impl<V> Clone for Part<V> {
    #[inline]
    fn clone(&self) -> Self {
        Self { revision: self.revision.clone() }
    }
}

impl<V> Default for Part<V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<V: fmt::Debug> fmt::Debug for Part<V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_map().entries(self.iter().map(|(key, value)| (key.escape_ascii().to_string(), value))).finish()
    }
}

impl<K: AsRef<[u8]>, V: Clone> Extend<(K, V)> for Part<V> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        for (key, value) in entries {
            self.insert(key.as_ref(), value);
        }
    }
}

impl<K: AsRef<[u8]>, V: Clone> FromIterator<(K, V)> for Part<V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut tree = Self::new();
        tree.extend(entries);
        tree
    }
}

impl<'a, V> IntoIterator for &'a Part<V> {
    type Item = (&'a [u8], &'a V);
    type IntoIter = Iter<'a, V>;

    fn into_iter(self) -> Iter<'a, V> {
        self.iter()
    }
}
