//! The merging iterator of a compaction or a flush.
//!
//! It goes through all inputs together, one key at a time. It relabels each key's entries with nodes of the inputs'
//! combined tree, the [`Union`], and drops those that no remaining tag can see.

use super::array::{Array, LostKeys};
use super::cursor::ArrayCursor;
use super::entry::{Beneath, Item, Kind, Label, keep_live, weight};
use super::fetch::Fetcher;
use super::heap::{Heap, Keyed};
use super::ids::{IdMap, Tag};
use super::leaf::{Position, compare_keys};
use super::tree::{ArrayTree, DfsIndex, NO_NODE};
use crate::Result;

/// The trees of several inputs as one: the root of each hangs from the node that has its `below` tag.
pub(super) struct Union {
    pub(super) tree: ArrayTree,
    /// For each input, where the entries of each of its nodes go.
    node_map: Vec<Vec<DfsIndex>>,
}

impl Union {
    /// Takes each input's tree and `below` tag, lowest input first, and keeps the tags for which `is_wanted`.
    pub(super) fn new<'a>(
        inputs: impl Iterator<Item = (&'a ArrayTree, Option<Tag>)>,
        is_wanted: impl Fn(Tag) -> bool,
    ) -> Self {
        let mut nodes = vec![(NO_NODE, None)];
        let mut places = IdMap::default();
        let mut ranges = Vec::new();
        for (tree, below) in inputs {
            let first = nodes.len() as DfsIndex;
            let base = below.and_then(|tag| places.get(&tag).copied()).unwrap_or(0);
            for node in tree.nodes() {
                let parent = if node == 0 { base } else { first + tree.parent(node) };
                nodes.push((parent, tree.tag(node).filter(|&tag| is_wanted(tag))));
            }
            places.extend(tree.tags().map(|(node, tag)| (tag, first + node)));
            ranges.push(first as usize..nodes.len());
        }
        let (tree, node_map) = ArrayTree::build(&nodes);
        Self { tree, node_map: ranges.into_iter().map(|range| node_map[range].to_vec()).collect() }
    }
}

pub(super) trait Input: Keyed {
    /// Passes on all the entries of its key, and moves to the next.
    fn take_key(&mut self, take: impl FnMut(Label, &[u8])) -> Result<()>;

    /// Damage met since the last call.
    fn take_lost(&mut self) -> Option<LostKeys> {
        None
    }
}

impl Keyed for ArrayCursor<'_> {
    #[inline]
    fn key(&self) -> Option<&[u8]> {
        self.entry().map(|entry| entry.key())
    }
}

impl Input for ArrayCursor<'_> {
    #[inline]
    fn take_key(&mut self, mut take: impl FnMut(Label, &[u8])) -> Result<()> {
        while let Some(entry) = self.entry() {
            take(entry.label, entry.value());
            self.advance()?;
            if !self.entry().is_some_and(|entry| entry.repeats) {
                break;
            }
        }
        Ok(())
    }

    #[inline]
    fn take_lost(&mut self) -> Option<LostKeys> {
        self.lost.pop()
    }
}

/// A lost range of one input, in the union's tree.
struct InputLoss {
    lost: LostKeys,
    input: u32,
    /// Whether this pass found the damage, rather than reading of it in the array's record. If so, an entry that
    /// survives in the range cannot be trusted: the entry that hid it may be among the lost.
    is_fresh: bool,
}

pub(super) struct MergingIterator<'a, I> {
    union: &'a Union,
    inputs: Vec<I>,
    heap: Heap,
    losses: Vec<InputLoss>,
    keeps_values: bool,
    /// The weight of the entries passed so far.
    pub(super) consumed: u64,
    pub(super) key: Vec<u8>,
    /// The live entries of `key`, in DFS order.
    pub(super) items: Vec<Item>,
    pub(super) values: Vec<u8>,
    pub(super) beneath: Beneath,
}

impl<'a> MergingIterator<'a, ArrayCursor<'a>> {
    /// An iterator over the arrays that `union` was made from, beginning at `start`.
    pub(super) fn of_arrays(
        union: &'a Union,
        arrays: impl Iterator<Item = &'a Array> + Clone,
        fetcher: Fetcher<'a>,
        start: &[u8],
    ) -> Result<Self> {
        let mut cursors: Vec<_> = arrays.clone().map(|array| ArrayCursor::new(array, fetcher, None)).collect();
        cursors.iter_mut().try_for_each(|cursor| cursor.seek(Position { key: start, node: NO_NODE }))?;
        let mut merging = Self::new(union, cursors);
        for (input, array) in arrays.enumerate() {
            array
                .lost
                .iter()
                .filter_map(|lost| lost.clipped(start, None))
                .for_each(|lost| merging.add_loss(input, lost, false));
            merging.collect_losses(input);
        }
        Ok(merging)
    }
}

impl<'a, I: Input> MergingIterator<'a, I> {
    pub(super) fn new(union: &'a Union, inputs: Vec<I>) -> Self {
        let (losses, key, items, values) = Default::default();
        let heap = Heap::new(&inputs);
        Self {
            union,
            inputs,
            heap,
            losses,
            keeps_values: true,
            consumed: 0,
            key,
            items,
            values,
            beneath: Beneath::Nothing,
        }
    }

    /// Leaves `values` empty, for a pass that only counts.
    pub(super) fn without_values(self) -> Self {
        Self { keeps_values: false, ..self }
    }

    /// The key that [`advance`](Self::advance) would move to.
    #[inline]
    pub(super) fn next_key(&self) -> Option<&[u8]> {
        self.inputs[self.heap.first()?].key()
    }

    /// The lost ranges met so far, in the union's tree.
    pub(super) fn lost(&self) -> impl Iterator<Item = &LostKeys> {
        self.losses.iter().map(|loss| &loss.lost)
    }

    /// Moves to the next key, or returns false. `exists_beneath` is asked about a key that has a tombstone, and told
    /// whether the inputs have a value for it too.
    #[inline]
    pub(super) fn advance(&mut self, mut exists_beneath: impl FnMut(&[u8], bool) -> bool) -> Result<bool> {
        let Some(key) = self.heap.first().and_then(|first| self.inputs[first].key()) else { return Ok(false) };
        self.key.clear();
        self.key.extend_from_slice(key);
        self.items.clear();
        self.values.clear();
        while let Some(input) = self.heap.first() {
            self.gather(input)?;
            if self.next_key().is_none_or(|next| compare_keys(next, &self.key).is_ne()) {
                break;
            }
        }
        let is_value = |item: &Item| item.label.kind == Kind::Value;
        self.beneath = if !self.losses.is_empty() && self.mask_losses() {
            Beneath::Unknown
        } else if !self.items.iter().all(is_value) && exists_beneath(&self.key, self.items.iter().any(is_value)) {
            Beneath::Something
        } else {
            Beneath::Nothing
        };
        keep_live(&self.union.tree, &mut self.items, self.beneath);
        Ok(true)
    }

    #[inline]
    fn gather(&mut self, input: usize) -> Result<()> {
        let node_map = &self.union.node_map[input];
        self.inputs[input].take_key(|label, value| {
            self.consumed += weight(self.key.len(), value.len());
            let label = Label { node: node_map[label.node as usize], ..label };
            if label.node != NO_NODE {
                self.items.push(Item {
                    label,
                    input: input as u32,
                    value_start: self.values.len(),
                    value_bytes: value.len(),
                });
                if self.keeps_values {
                    self.values.extend_from_slice(value);
                }
            }
        })?;
        self.collect_losses(input);
        self.heap.update(&self.inputs);
        Ok(())
    }

    #[inline]
    fn collect_losses(&mut self, input: usize) {
        while let Some(lost) = self.inputs[input].take_lost() {
            self.add_loss(input, lost, true);
        }
    }

    fn add_loss(&mut self, input: usize, lost: LostKeys, is_fresh: bool) {
        let node = self.union.node_map[input][lost.node as usize];
        if node != NO_NODE {
            self.losses.push(InputLoss { lost: LostKeys { node, ..lost }, input: input as u32, is_fresh });
        }
    }

    /// Keeps older entries from showing through the lost ranges that contain this key, and returns whether there are
    /// any.
    #[cold]
    fn mask_losses(&mut self) -> bool {
        let around = || self.losses.iter().filter(|loss| loss.lost.holds(&self.key));
        self.items.retain(|item| !around().any(|loss| loss.is_fresh && loss.input == item.input));
        for loss in around() {
            let is_older =
                |item: &&Item| item.input < loss.input && self.union.tree.covers(item.label.node, loss.lost.node);
            if let Some(sequence) = self.items.iter().filter(is_older).map(|item| item.label.sequence).max() {
                // A mask wins a tie, and every entry that is known to be newer has a higher number.
                let label = Label { node: loss.lost.node, sequence, kind: Kind::Mask, lead: false };
                self.items.push(Item { label, input: loss.input, value_start: 0, value_bytes: 0 });
            }
        }
        around().next().is_some()
    }
}
