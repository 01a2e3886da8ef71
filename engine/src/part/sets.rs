//! Union and intersection.
//!
//! Both walk one tree while narrowing the other to the same prefix. The walk stops at a prefix that the other tree
//! lacks, and at a subtree that the two share because they are revisions of one tree.

use super::subtree::Subtree;
use super::{Iter, Part};

/// How the keys of a subtree relate to another tree.
#[derive(PartialEq)]
enum Overlap {
    /// The other tree has this very subtree.
    Shared,
    /// The other tree has all these keys, in leaves of its own.
    Present,
    /// The other tree has none of these keys.
    Absent,
}

/// Divides `tree` into subtrees that each relate to `other` in one way, and visits them in key order.
fn compare<'a, V>(tree: Subtree<'a, V>, other: Subtree<'_, V>, mut visit: impl FnMut(Subtree<'a, V>, Overlap)) {
    let mut pending = vec![(tree, other)];
    while let Some((subtree, other)) = pending.pop() {
        let Some((key, _)) = subtree.first() else { continue };
        let other = other.below(&key[..subtree.depth().unwrap_or(key.len())]);
        if subtree.link() == other.link() {
            visit(subtree, Overlap::Shared);
        } else if other.link().is_null() {
            visit(subtree, Overlap::Absent);
        } else if subtree.link().is_node() {
            pending.extend(subtree.slots().iter().rev().map(|&child| (child, other)));
        } else {
            visit(subtree, if other.find(key).is_some() { Overlap::Present } else { Overlap::Absent });
        }
    }
}

impl<V: Clone> Part<V> {
    /// Makes this the union of both trees. Where both have a key, the value is `other`'s.
    ///
    /// Takes no time for subtrees that the two share, nor for those that only this tree has.
    pub fn union_with(&mut self, other: &Self) {
        let mut additions = Vec::new();
        compare(other.root(), self.root(), |subtree, overlap| {
            additions.extend((overlap != Overlap::Shared).then_some(subtree));
        });
        for (key, value) in additions.into_iter().flat_map(Iter::new) {
            self.insert(key, value.clone());
        }
    }

    /// The entries of this tree whose keys `other` has too.
    ///
    /// Takes no time for subtrees whose prefix only one of the two has.
    #[must_use]
    pub fn intersection(&self, other: &Self) -> Self {
        let mut common = Self::new();
        compare(self.root(), other.root(), |subtree, overlap| {
            if overlap != Overlap::Absent {
                common.extend(Iter::new(subtree).map(|(key, value)| (key, value.clone())));
            }
        });
        common
    }
}
