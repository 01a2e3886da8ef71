//! The counts by which arrays are split and promoted, for each node of an array's tree. They are sums of [`weight`]s.
//!
//! An entry is *live* at a node if a query there would find it. It is *lead* at the node that it is labelled with,
//! unless it is a duplicate that a split made.
//!
//! One pass takes them at constant cost for each entry. An entry adds its weight to its own node and subtracts that of
//! the ancestor's entry that it hides. A node's live count is then the sum of these differences on its path from the
//! root.

use super::entry::{Item, Kind, for_each_nested, weight};
use super::tree::{ArrayTree, DfsIndex, NO_NODE};

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(super) struct NodeCounts {
    /// The entries that are labelled with the node.
    pub(super) own: u64,
    /// Those of them that are not duplicates.
    pub(super) lead: u64,
    /// The entries that the node sees, and that an array of its own would have to hold.
    pub(super) live: u64,
    /// The ancestors' entries that its own hide.
    pub(super) hides: u64,
}

#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub(super) struct Counts {
    pub(super) nodes: Vec<NodeCounts>,
    /// The weight of all entries.
    pub(super) size: u64,
    pub(super) entries: u64,
    /// How many entries may hide one in an array beneath.
    pub(super) tombstones: u64,
}

impl Counts {
    pub(super) fn zero(tree: &ArrayTree) -> Self {
        Self { nodes: vec![NodeCounts::default(); tree.len()], ..Self::default() }
    }

    /// The weight of the entries that are live at `node`.
    pub(super) fn live(&self, node: DfsIndex) -> u64 {
        self.nodes[node as usize].live
    }

    /// The weight of the entries that are lead at `node`.
    pub(super) fn lead(&self, node: DfsIndex) -> u64 {
        self.nodes[node as usize].lead
    }

    pub(super) fn own(&self, node: DfsIndex) -> u64 {
        self.nodes[node as usize].own
    }

    /// The smallest live count among the versions that the array serves.
    pub(super) fn least_live(&self, tree: &ArrayTree) -> u64 {
        tree.tags().map(|(node, _)| self.live(node)).min().unwrap_or(0)
    }

    /// The smallest share of the array that is live for any version that it serves.
    pub(super) fn density(&self, tree: &ArrayTree) -> f64 {
        if self.size == 0 { 1.0 } else { self.least_live(tree) as f64 / self.size as f64 }
    }

    /// Adds the counts of another range of keys.
    pub(super) fn add(&mut self, other: &Self) {
        for (sum, part) in self.nodes.iter_mut().zip(&other.nodes) {
            sum.own += part.own;
            sum.lead += part.lead;
            sum.live += part.live;
            sum.hides += part.hides;
        }
        self.size += other.size;
        self.entries += other.entries;
        self.tombstones += other.tombstones;
    }
}

/// Counts being taken. Until [`finish`](Self::finish), `live` is the wrapping difference from the parent's.
#[derive(Clone)]
pub(super) struct Tally {
    counts: Counts,
    /// The most that the entries of one key weigh together.
    pub(super) heaviest_key: u64,
}

impl Tally {
    pub(super) fn new(tree: &ArrayTree) -> Self {
        Self { counts: Counts::zero(tree), heaviest_key: 0 }
    }

    /// Counts the entries of one key, which are in DFS order.
    #[inline]
    pub(super) fn add(&mut self, tree: &ArrayTree, key_bytes: usize, items: &[Item]) {
        let before = self.counts.size;
        match items {
            [item] => self.add_one(key_bytes, item, None),
            _ => for_each_nested(tree, items, |index, hidden| {
                self.add_one(key_bytes, &items[index], hidden.map(|hidden| &items[hidden]));
            }),
        }
        self.heaviest_key = self.heaviest_key.max(self.counts.size - before);
    }

    #[inline]
    fn add_one(&mut self, key_bytes: usize, item: &Item, hidden: Option<&Item>) {
        let weigh = |item: &Item| weight(key_bytes, item.value_bytes);
        let weigh_live = |item: &Item| if item.label.kind == Kind::LocalTombstone { 0 } else { weigh(item) };
        let node = &mut self.counts.nodes[item.label.node as usize];
        node.own += weigh(item);
        node.lead += if item.label.lead { weigh(item) } else { 0 };
        node.live = node.live.wrapping_add(weigh_live(item)).wrapping_sub(hidden.map_or(0, weigh_live));
        node.hides += hidden.map_or(0, weigh);
        self.counts.size += weigh(item);
        self.counts.entries += 1;
        self.counts.tombstones += u64::from(item.label.kind == Kind::Tombstone);
    }

    pub(super) fn finish(self, tree: &ArrayTree) -> Counts {
        let mut counts = self.counts;
        debug_assert_eq!(counts.nodes.iter().map(|node| node.own).sum::<u64>(), counts.size);
        for node in tree.nodes().filter(|&node| tree.parent(node) != NO_NODE) {
            counts.nodes[node as usize].live = counts.live(node).wrapping_add(counts.live(tree.parent(node)));
        }
        counts
    }
}
