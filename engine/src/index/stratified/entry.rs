//! Entries, and which of a key's entries a compaction keeps.
//!
//! An entry is a key, a [`Label`] and a value. An array may have many entries for one key, labelled with different
//! nodes of its tree. A version sees the one at its nearest ancestor, which *hides* those further up.

use std::cmp::Reverse;

use smallvec::SmallVec;

use super::ids::Tag;
use super::tree::{ArrayTree, DfsIndex};

/// What an entry costs beyond its key and value.
const OVERHEAD_BYTES: usize = 12;

/// The measure of an entry in every size, threshold and density. The paper's entries are all of one size; here they
/// differ by a factor of hundreds, and it is bytes that a scan reads.
#[inline]
pub(super) fn weight(key_bytes: usize, value_bytes: usize) -> u64 {
    (key_bytes + value_bytes + OVERHEAD_BYTES) as u64
}

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(super) enum Kind {
    #[default]
    Value,
    /// The key is deleted, and an array beneath may hold it.
    Tombstone,
    /// The key is deleted, and only an ancestor in this array holds it.
    LocalTombstone,
    /// Stands in for an entry that may have been lost to damage, so that an ancestor's older entry does not show
    /// through. Outside a lost range it is a tombstone.
    Mask,
}

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(super) struct Label {
    pub(super) node: DfsIndex,
    /// Of the entries that a version sees, the one with the highest sequence number wins.
    pub(super) sequence: Tag,
    pub(super) kind: Kind,
    /// False for a duplicate that a split made.
    pub(super) lead: bool,
}

/// An entry of the key that a compaction is working on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Item {
    pub(super) label: Label,
    /// The input that it came from.
    pub(super) input: u32,
    /// Where its value is in the compaction's scratch space.
    pub(super) value_start: usize,
    pub(super) value_bytes: usize,
}

/// What the arrays below a compaction's inputs say about a key, which decides whether its tombstones are needed.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Beneath {
    Nothing,
    /// They may hold it.
    Something,
    /// The key is in a lost range.
    Unknown,
}

/// Calls `visit` with the index of each of `items`, which are in DFS order, and that of the one it hides.
pub(super) fn for_each_nested(tree: &ArrayTree, items: &[Item], mut visit: impl FnMut(usize, Option<usize>)) {
    let mut path = SmallVec::<[usize; 8]>::new();
    for (index, item) in items.iter().enumerate() {
        while path.last().is_some_and(|&above| !tree.covers(items[above].label.node, item.label.node)) {
            path.pop();
        }
        visit(index, path.last().copied());
        path.push(index);
    }
}

/// Sorts the entries of one key into DFS order, and keeps those that are live at some tag of `tree`. A tombstone is
/// kept only if it hides something.
#[inline]
pub(super) fn keep_live(tree: &ArrayTree, items: &mut Vec<Item>, beneath: Beneath) {
    if items.len() > 1 {
        drop_hidden(tree, items);
    }
    if items.iter().any(|item| item.label.kind != Kind::Value) {
        settle_tombstones(tree, items, beneath);
    }
}

fn drop_hidden(tree: &ArrayTree, items: &mut Vec<Item>) {
    items.sort_unstable_by_key(|item| (item.label.node, Reverse(item.label.sequence), item.label.kind != Kind::Mask));
    items.dedup_by_key(|item| item.label.node);
    let mut viewers: SmallVec<[u32; 8]> = items.iter().map(|item| tree.served(item.label.node)).collect();
    for_each_nested(tree, items, |index, hidden| {
        if let Some(hidden) = hidden {
            viewers[hidden] -= tree.served(items[index].label.node);
        }
    });
    let mut viewers = viewers.into_iter();
    items.retain(|_| viewers.next() != Some(0));
}

fn settle_tombstones(tree: &ArrayTree, items: &mut Vec<Item>, beneath: Beneath) {
    if beneath == Beneath::Nothing {
        let is_value = |index: usize| items[index].label.kind == Kind::Value;
        let mut needed = SmallVec::<[bool; 8]>::new();
        for_each_nested(tree, items, |index, hidden| needed.push(is_value(index) || hidden.is_some_and(is_value)));
        let mut needed = needed.into_iter();
        items.retain(|_| needed.next() == Some(true));
    }
    for item in items {
        item.label.kind = match (item.label.kind, beneath) {
            (Kind::Value, _) => Kind::Value,
            (Kind::Mask, Beneath::Unknown) => Kind::Mask,
            (_, Beneath::Nothing) => Kind::LocalTombstone,
            _ => Kind::Tombstone,
        };
    }
}
