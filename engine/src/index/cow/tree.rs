//! Lookups and updates in one B+-tree, by path copying.
//!
//! An update takes ownership of each node from the root down, changes the leaf, and repairs sizes on the way back:
//! a node above the target size is split, and one that shrank below a quarter of it is merged with a neighbour and
//! split again if need be. A node that cannot be split, such as a leaf with one large value, stays large.
//!
//! Every leaf is at the same depth, and the bounds of a node change only when the node itself does.

use std::sync::Arc;

use super::link::Meter;
use super::node::{Link, Node};
use super::pager::Pager;
use crate::Result;

pub(super) fn get(pager: &Pager, root: &Link, key: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut node = pager.follow(root)?;
    while !node.is_leaf() {
        node = pager.follow(&node.child(node.child_index(key))?)?;
    }
    Ok(node.search(key).ok().map(|index| node.value(index).to_vec()))
}

/// A key that is about to change.
pub(super) struct Target<'a> {
    pub(super) root: Link,
    pub(super) key: &'a [u8],
    /// A node on its path that is smaller than this may have to merge.
    pub(super) merge_below_bytes: usize,
}

/// Reads the nodes that the changes will need. All paths go down together, so each level takes one trip to the device.
pub(super) fn prefetch(pager: &Pager, targets: &[Target<'_>]) -> Result<()> {
    let roots: Vec<_> = targets.iter().map(|target| target.root.clone()).collect();
    let mut paths: Vec<_> = targets.iter().zip(pager.follow_all(&roots)?).collect();
    loop {
        paths.retain(|(_, node)| !node.is_leaf());
        if paths.is_empty() {
            return Ok(());
        }
        let links = paths.iter().map(|(target, node)| node.child(node.child_index(target.key)));
        let children = pager.follow_all(&links.collect::<Result<Vec<_>>>()?)?;
        for ((target, node), child) in paths.iter_mut().zip(children) {
            if child.encoded_bytes() < target.merge_below_bytes && node.len() > 1 {
                let _optional =
                    node.child(neighbour(node.child_index(target.key))).and_then(|link| pager.follow(&link));
            }
            *node = child;
        }
    }
}

/// The child that child `index` merges with.
fn neighbour(index: usize) -> usize {
    index.checked_sub(1).unwrap_or(1)
}

/// Changes trees, and charges the nodes that it makes to one meter.
#[derive(Clone, Copy)]
pub(super) struct TreeEditor<'a> {
    pub(super) pager: &'a Pager,
    pub(super) meter: &'a Arc<Meter>,
    pub(super) node_bytes: usize,
}

/// What an update leaves for the parent of a node to do.
enum Repair {
    Nothing,
    /// Link these new nodes, with their lower bounds, after it.
    Adopt(Vec<(Vec<u8>, Link)>),
    Merge,
}

impl TreeEditor<'_> {
    pub(super) fn empty_tree(self) -> Link {
        Link::new(Node::new(0), self.meter)
    }

    /// Sets `key`, or removes it, and returns the value that it had. On an error the tree's contents are unchanged.
    pub(super) fn set(self, root: &mut Link, key: &[u8], value: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
        if value.is_none() && get(self.pager, root, key)?.is_none() {
            return Ok(None);
        }
        let mut previous = None;
        let mut repair = self.descend(root, key, value, &mut previous)?;
        loop {
            repair = match repair {
                Repair::Nothing => return Ok(previous),
                Repair::Adopt(siblings) => self.grow(root, siblings)?,
                Repair::Merge => self.shrink(root),
            };
        }
    }

    fn descend(
        self,
        link: &mut Link,
        key: &[u8],
        value: Option<&[u8]>,
        previous: &mut Option<Vec<u8>>,
    ) -> Result<Repair> {
        link.edit(
            |link| self.pager.follow(link),
            self.meter,
            |node| {
                let before_bytes = node.encoded_bytes();
                if node.is_leaf() {
                    let position = node.search(key);
                    *previous = position.ok().map(|index| node.value(index).to_vec());
                    match (position, value) {
                        (Ok(index), Some(value)) => node.replace(index, key, value),
                        (Ok(index), None) => node.remove(index),
                        (Err(index), Some(value)) => node.insert(index, key, value),
                        (Err(_), None) => {}
                    }
                } else {
                    let index = node.child_index(key);
                    match node.with_child(index, |child| self.descend(child, key, value, previous))? {
                        Repair::Nothing => {}
                        Repair::Adopt(siblings) => adopt(node, index, siblings),
                        // A neighbour that cannot be read must not cost this node's keys too. It stays small instead.
                        Repair::Merge => drop(self.merge(node, index)),
                    }
                }
                let shrank = node.encoded_bytes() < before_bytes;
                Ok(if shrank && node.encoded_bytes() < self.node_bytes / 4 { Repair::Merge } else { self.split(node) })
            },
        )
    }

    fn split(self, node: &mut Node) -> Repair {
        let mut siblings = Vec::new();
        self.split_into(node, &mut siblings);
        siblings.reverse();
        if siblings.is_empty() { Repair::Nothing } else { Repair::Adopt(siblings) }
    }

    /// Appends the new siblings in descending order.
    fn split_into(self, node: &mut Node, siblings: &mut Vec<(Vec<u8>, Link)>) {
        while node.encoded_bytes() > self.node_bytes && node.can_split() {
            let (low, mut right) = node.split();
            self.split_into(&mut right, siblings);
            siblings.push((low, Link::new(right, self.meter)));
        }
    }

    fn merge(self, parent: &mut Node, index: usize) -> Result<()> {
        if parent.len() < 2 {
            return Ok(());
        }
        let first = index.min(neighbour(index));
        let right = self.pager.follow(&parent.child(first + 1)?)?;
        let absorb = |left: &mut Node| {
            left.append(&right, 0);
            Ok(self.split(left))
        };
        let repair = parent.with_child(first, |left| left.edit(|link| self.pager.follow(link), self.meter, absorb))?;
        parent.remove(first + 1);
        if let Repair::Adopt(siblings) = repair {
            adopt(parent, first, siblings);
        }
        Ok(())
    }

    /// Puts a new root above the old one and its siblings.
    fn grow(self, root: &mut Link, siblings: Vec<(Vec<u8>, Link)>) -> Result<Repair> {
        let mut node = Node::new(self.pager.follow(root)?.level() + 1);
        node.insert_child(0, &[], root.clone());
        adopt(&mut node, 0, siblings);
        let repair = self.split(&mut node);
        *root = Link::new(node, self.meter);
        Ok(repair)
    }

    /// Replaces a root that has one child with that child.
    fn shrink(self, root: &mut Link) -> Repair {
        let lone_parent = self.pager.follow(root).ok().filter(|node| !node.is_leaf() && node.len() == 1);
        let Some(child) = lone_parent.and_then(|node| node.child(0).ok()) else { return Repair::Nothing };
        *root = child;
        Repair::Merge
    }
}

fn adopt(parent: &mut Node, index: usize, siblings: Vec<(Vec<u8>, Link)>) {
    for (offset, (low, sibling)) in siblings.into_iter().enumerate() {
        parent.insert_child(index + 1 + offset, &low, sibling);
    }
}
