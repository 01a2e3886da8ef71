//! Ordered scans and ordered searches.

use std::cmp::Ordering;
use std::iter::FusedIterator;

use smallvec::SmallVec;

use super::subtree::Subtree;

/// How many slots ahead a scan asks for memory. Leaves are scattered until the tree is compacted.
const LOOKAHEAD: usize = 16;

/// The entries of a [`Part`](super::Part), in key order.
pub struct Iter<'a, V> {
    /// Comes before everything in `siblings`.
    first: Subtree<'a, V>,
    siblings: &'a [Subtree<'a, V>],
    /// What is left of each node above, the nearest last.
    ancestors: SmallVec<[&'a [Subtree<'a, V>]; 8]>,
}

impl<'a, V> Iter<'a, V> {
    pub(super) fn new(subtree: Subtree<'a, V>) -> Self {
        Self { first: subtree, siblings: &[], ancestors: SmallVec::new() }
    }

    /// Starts at the first key that is not less than `start`.
    pub(super) fn seek(root: Subtree<'a, V>, start: &[u8]) -> Self {
        let mut iter = Self::new(Subtree::EMPTY);
        let (subtree, order) = descend(root, start, |_, after| iter.enter(after));
        if order.is_ge() {
            iter.first = subtree;
        }
        iter
    }

    #[inline]
    fn enter(&mut self, slots: &'a [Subtree<'a, V>]) {
        if !self.siblings.is_empty() {
            self.ancestors.push(self.siblings);
        }
        self.siblings = slots;
    }
}

impl<'a, V> Iterator for Iter<'a, V> {
    type Item = (&'a [u8], &'a V);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let mut subtree = std::mem::replace(&mut self.first, Subtree::EMPTY);
        loop {
            if subtree.link().is_node() {
                let slots = subtree.slots();
                slots.iter().take(LOOKAHEAD).for_each(|slot| slot.link().prefetch());
                self.enter(slots);
            } else if let Some(entry) = subtree.entry() {
                return Some(entry);
            }
            if self.siblings.is_empty() {
                self.siblings = self.ancestors.pop()?;
            }
            if let Some(ahead) = self.siblings.get(LOOKAHEAD) {
                ahead.link().prefetch();
            }
            subtree = *self.siblings.split_off_first()?;
        }
    }
}

impl<V> FusedIterator for Iter<'_, V> {}

/// The last entry whose key is not greater than `key`.
pub(super) fn floor<'a, V>(root: Subtree<'a, V>, key: &[u8]) -> Option<(&'a [u8], &'a V)> {
    let mut nearest = Subtree::EMPTY;
    let (subtree, order) = descend(root, key, |before, _| {
        nearest = before.iter().copied().rfind(|slot| !slot.link().is_null()).unwrap_or(nearest);
    });
    order.is_le().then(|| subtree.last()).flatten().or_else(|| nearest.last())
}

/// Follows `key` down, showing `passed` the entries before and after it in each node. Ends at a subtree, possibly
/// empty, whose keys all compare to `key` in the same way.
fn descend<'a, V>(
    mut subtree: Subtree<'a, V>,
    key: &[u8],
    mut passed: impl FnMut(&'a [Subtree<'a, V>], &'a [Subtree<'a, V>]),
) -> (Subtree<'a, V>, Ordering) {
    let mut matched = 0;
    loop {
        if let Some(divergence) = subtree.divergence(key, matched) {
            return (subtree, divergence.byte.as_ref().cmp(&key.get(divergence.depth)));
        }
        let Some(depth) = subtree.depth() else { return (subtree, Ordering::Equal) };
        let (before, next, after) = subtree.split(key);
        passed(before, after);
        (subtree, matched) = (next, key.len().min(depth + 1));
    }
}
