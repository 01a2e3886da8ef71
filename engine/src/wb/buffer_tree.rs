//! The buffer tree that the WB tree and the Compressed Buffer Tree both are, whatever holds their lists.
//!
//! Rows are appended to the root's buffer. A full root or inner node *spills*: its rows are sorted, collapsed and cut
//! into one new list for each child, without reading what the child holds. A full leaf *splits*: fast, by dividing
//! each of its lists where it lies, or slowly, by merging them, which also drops outdated rows.
//!
//! Invariants: siblings are ordered by `low` and divide their parent's keys; a node's lists are sorted, oldest first,
//! and newer than everything below it. After an error the tree has lost rows, and must be dropped.

use std::mem::take;

use super::row::{Collapse, Row};
use crate::Result;

/// Holds immutable sorted lists.
pub(crate) trait Lists<const K: usize, const V: usize> {
    type List;

    fn write(&mut self, rows: &[Row<K, V>]) -> Result<Self::List>;

    /// Appends the rows of a list to `rows`, and frees it.
    fn consume(&mut self, list: Self::List, rows: &mut Vec<Row<K, V>>) -> Result<()>;

    /// At least the number of rows in a list.
    fn row_count(list: &Self::List) -> usize;

    /// Divides lists near their median without moving rows, if it can. Returns the separator and the upper parts.
    /// Either part may keep a few rows of the other side, which the tree ignores.
    fn divide(&mut self, _lists: &mut Vec<Self::List>) -> Option<([u64; K], Vec<Self::List>)> {
        None
    }
}

/// The proportions of a buffer tree.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// The rows that fill a node. Emptying one takes memory for a few times as many.
    pub node_rows: usize,
    /// The most children that a node keeps.
    pub fan_out: usize,
    /// How many fast splits a leaf takes before a slow one.
    pub fast_splits: u8,
}

pub(super) struct BufferNode<List, const K: usize> {
    /// The least key that belongs here.
    pub(super) low: [u64; K],
    pub(super) lists: Vec<List>,
    pub(super) children: Vec<Self>,
    /// Fast splits since the last slow one.
    pub(super) fast_splits: u8,
}

impl<List, const K: usize> BufferNode<List, K> {
    fn leaf(low: [u64; K], lists: Vec<List>, fast_splits: u8) -> Self {
        Self { low, lists, children: Vec::new(), fast_splits }
    }
}

/// The key at which a node's keys end, or `None` for the last node of a level.
type High<const K: usize> = Option<[u64; K]>;

pub(crate) struct BufferTree<L: Lists<K, V>, const K: usize, const V: usize> {
    pub(crate) lists: L,
    pub(super) buffer: Vec<Row<K, V>>,
    /// The children of the root.
    pub(super) top: Vec<BufferNode<L::List, K>>,
    shape: Shape,
    collapse: Collapse,
}

/// The part of a tree that [`BufferTree::next_rows`] has yet to visit, last node first.
pub(crate) struct Drain<List, const K: usize, const V: usize> {
    /// All that a tree holds that never spilled.
    only_rows: Option<Vec<Row<K, V>>>,
    nodes: Vec<BufferNode<List, K>>,
}

impl<L: Lists<K, V>, const K: usize, const V: usize> BufferTree<L, K, V> {
    pub(crate) fn new(lists: L, shape: Shape, collapse: Collapse) -> Self {
        let shape = Shape { node_rows: shape.node_rows.max(2), fan_out: shape.fan_out.max(3), ..shape };
        Self { lists, buffer: Vec::new(), top: Vec::new(), shape, collapse }
    }

    /// Returns whether the root spilled.
    #[inline]
    pub(crate) fn insert(&mut self, row: Row<K, V>) -> Result<bool> {
        self.buffer.push(row);
        let full = self.buffer.len() >= self.shape.node_rows;
        if full {
            self.spill_root()?;
        }
        Ok(full)
    }

    pub(super) fn spill_root(&mut self) -> Result<()> {
        let (mut rows, mut top) = (take(&mut self.buffer), take(&mut self.top));
        if top.is_empty() {
            top.push(BufferNode::leaf([0; K], Vec::new(), 0));
        }
        self.collapse.apply(&mut rows, false);
        self.distribute(&rows, &mut top)?;
        rows.clear();
        self.buffer = rows;
        self.top = self.settle(top, None)?;
        while self.top.len() > self.shape.fan_out {
            let children = take(&mut self.top);
            self.top = self.parents_for(children);
        }
        Ok(())
    }

    fn distribute(&mut self, mut rows: &[Row<K, V>], children: &mut [BufferNode<L::List, K>]) -> Result<()> {
        for child in children.iter_mut().rev() {
            let (below, own) = rows.split_at(rows.partition_point(|row| row.key < child.low));
            if !own.is_empty() {
                child.lists.push(self.lists.write(own)?);
            }
            rows = below;
        }
        Ok(())
    }

    /// Spills or splits each full node, and returns the nodes that take their place.
    fn settle(
        &mut self,
        mut nodes: Vec<BufferNode<L::List, K>>,
        mut high: High<K>,
    ) -> Result<Vec<BufferNode<L::List, K>>> {
        let mut settled = Vec::with_capacity(nodes.len());
        while let Some(mut node) = nodes.pop() {
            if !self.is_full(&node) {
                high = Some(node.low);
                settled.push(node);
            } else if node.children.is_empty() {
                self.split(node, high, &mut nodes)?;
            } else {
                self.spill(&mut node, high)?;
                let children = self.settle(node.children, high)?;
                nodes.extend(self.parents_for(children));
            }
        }
        settled.reverse();
        Ok(settled)
    }

    /// Many short lists fill a node too, since a lookup asks each of them.
    fn is_full(&self, node: &BufferNode<L::List, K>) -> bool {
        node.lists.len() > 4 * self.shape.fan_out
            || node.lists.iter().map(L::row_count).sum::<usize>() >= self.shape.node_rows
    }

    fn spill(&mut self, node: &mut BufferNode<L::List, K>, high: High<K>) -> Result<()> {
        let rows = self.merge(node, high)?;
        self.distribute(&rows, &mut node.children)
    }

    fn split(
        &mut self,
        mut leaf: BufferNode<L::List, K>,
        high: High<K>,
        out: &mut Vec<BufferNode<L::List, K>>,
    ) -> Result<()> {
        if leaf.fast_splits < self.shape.fast_splits
            && leaf.lists.len() <= 4 * self.shape.fan_out
            && let Some((separator, upper)) = self.lists.divide(&mut leaf.lists)
        {
            out.push(BufferNode::leaf(leaf.low, leaf.lists, leaf.fast_splits + 1));
            out.push(BufferNode::leaf(separator, upper, leaf.fast_splits + 1));
            return Ok(());
        }
        let rows = self.merge(&mut leaf, high)?;
        if rows.is_empty() {
            out.push(BufferNode::leaf(leaf.low, Vec::new(), 0));
            return Ok(());
        }
        let pieces = rows.len().div_ceil(self.shape.node_rows * 3 / 4);
        for (index, piece) in rows.chunks(rows.len().div_ceil(pieces)).enumerate() {
            let low = if index == 0 { leaf.low } else { piece[0].key };
            out.push(BufferNode::leaf(low, vec![self.lists.write(piece)?], 0));
        }
        Ok(())
    }

    /// Empties a node into one sorted and collapsed list in memory.
    fn merge(&mut self, node: &mut BufferNode<L::List, K>, high: High<K>) -> Result<Vec<Row<K, V>>> {
        let mut rows = Vec::with_capacity(node.lists.iter().map(L::row_count).sum());
        for list in take(&mut node.lists) {
            self.lists.consume(list, &mut rows)?;
        }
        if node.fast_splits > 0 {
            rows.retain(|row| row.key >= node.low && high.is_none_or(|high| row.key < high));
        }
        self.collapse.apply(&mut rows, node.children.is_empty());
        Ok(rows)
    }

    /// As few empty inner nodes as can hold `children`.
    fn parents_for(&self, mut children: Vec<BufferNode<L::List, K>>) -> Vec<BufferNode<L::List, K>> {
        let mut parents = Vec::new();
        for remaining in (1..=children.len().div_ceil(self.shape.fan_out)).rev() {
            let share: Vec<_> = children.drain(..children.len() / remaining).collect();
            parents.push(BufferNode { low: share[0].low, lists: Vec::new(), children: share, fast_splits: 0 });
        }
        parents
    }

    /// Takes every row out of the tree, for [`next_rows`](Self::next_rows) to return. Inserts may go on meanwhile.
    pub(crate) fn drain(&mut self) -> Result<Drain<L::List, K, V>> {
        let (mut rows, mut nodes) = (take(&mut self.buffer), take(&mut self.top));
        self.collapse.apply(&mut rows, nodes.is_empty());
        if nodes.is_empty() {
            return Ok(Drain { only_rows: Some(rows), nodes });
        }
        self.distribute(&rows, &mut nodes)?;
        nodes.reverse();
        Ok(Drain { only_rows: None, nodes })
    }

    /// The final rows of the next leaf, in key order.
    pub(crate) fn next_rows(&mut self, drain: &mut Drain<L::List, K, V>) -> Result<Option<Vec<Row<K, V>>>> {
        while let Some(mut node) = drain.nodes.pop() {
            let high = drain.nodes.last().map(|next| next.low);
            if node.children.is_empty() {
                return self.merge(&mut node, high).map(Some);
            }
            self.spill(&mut node, high)?;
            drain.nodes.extend(node.children.into_iter().rev());
        }
        Ok(drain.only_rows.take())
    }
}
