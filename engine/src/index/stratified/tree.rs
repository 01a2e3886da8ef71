//! An array's own tree of versions.
//!
//! Each array carries just the part of the history that it needs, numbered in depth-first order. So ancestry is a
//! comparison of intervals, and no later clone or deletion can disturb the order of its entries.
//!
//! A node either has a tag, which the array then *serves*, or is a fork that only holds entries common to its branches.
//! There is one root, node 0.

use super::ids::Tag;

/// A node's place in the DFS order of its tree.
pub(super) type DfsIndex = u32;

/// No node. As a position within a key's entries, it is before them all.
pub(super) const NO_NODE: DfsIndex = DfsIndex::MAX;

#[derive(Clone, Debug, Eq, PartialEq)]
struct Vertex {
    parent: DfsIndex,
    /// The first node after its subtree.
    end: DfsIndex,
    tag: Option<Tag>,
    /// How many nodes of its subtree have tags.
    served: u32,
}

#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub(super) struct ArrayTree(Box<[Vertex]>);

impl ArrayTree {
    /// Makes a tree from each node's parent and tag. The root comes first, and every parent before its children.
    ///
    /// A subtree with no tags is dropped, and a node with no tag and one branch folds into that branch. Also returns,
    /// for each given node, the node that takes over its entries, or [`NO_NODE`] if no tag can see them.
    pub(super) fn build(given: &[(DfsIndex, Option<Tag>)]) -> (Self, Vec<DfsIndex>) {
        #[derive(Clone, Copy, Default)]
        struct Subtree {
            kept: u32,
            served: u32,
            branches: u32,
        }
        let is_kept = |index: usize, subtree: Subtree| given[index].1.is_some() || subtree.branches > 1;

        let mut subtrees = vec![Subtree::default(); given.len()];
        for (index, &(parent, tag)) in given.iter().enumerate().rev() {
            subtrees[index].kept += u32::from(is_kept(index, subtrees[index]));
            subtrees[index].served += u32::from(tag.is_some());
            let subtree = subtrees[index];
            if index > 0 {
                let parent = &mut subtrees[parent as usize];
                parent.kept += subtree.kept;
                parent.served += subtree.served;
                parent.branches += u32::from(subtree.served > 0);
            }
        }

        let length = subtrees.first().map_or(0, |root| root.kept as usize);
        let mut vertices = vec![Vertex { parent: NO_NODE, end: 0, tag: None, served: 0 }; length];
        let mut node_map = vec![NO_NODE; given.len()];
        // For each given node: where its next branch begins, and the nearest kept node at or above it.
        let mut frames = vec![(0, NO_NODE); given.len()];
        for (index, &(parent, tag)) in given.iter().enumerate() {
            let subtree = subtrees[index];
            if subtree.served == 0 {
                continue;
            }
            let (start, above) = if index == 0 { (0, NO_NODE) } else { frames[parent as usize] };
            if index > 0 {
                frames[parent as usize].0 += subtree.kept;
            }
            node_map[index] = start;
            frames[index] = (start, above);
            if is_kept(index, subtree) {
                vertices[start as usize] =
                    Vertex { parent: above, end: start + subtree.kept, tag, served: subtree.served };
                frames[index] = (start + 1, start);
            }
        }
        (Self(vertices.into()), node_map)
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn nodes(&self) -> std::ops::Range<DfsIndex> {
        0..self.0.len() as DfsIndex
    }

    /// [`NO_NODE`] for the root.
    pub(super) fn parent(&self, node: DfsIndex) -> DfsIndex {
        self.0[node as usize].parent
    }

    /// The first node after the subtree of `node`.
    #[inline]
    pub(super) fn end(&self, node: DfsIndex) -> DfsIndex {
        self.0[node as usize].end
    }

    pub(super) fn tag(&self, node: DfsIndex) -> Option<Tag> {
        self.0[node as usize].tag
    }

    /// How many tags the subtree of `node` has.
    pub(super) fn served(&self, node: DfsIndex) -> u32 {
        self.0[node as usize].served
    }

    /// The array's version set.
    pub(super) fn tags(&self) -> impl Iterator<Item = (DfsIndex, Tag)> + Clone + '_ {
        self.nodes().filter_map(|node| Some((node, self.tag(node)?)))
    }

    pub(super) fn children(&self, node: DfsIndex) -> impl Iterator<Item = DfsIndex> + '_ {
        let within = move |child: DfsIndex| (child < self.end(node)).then_some(child);
        std::iter::successors(within(node + 1), move |&child| within(self.end(child)))
    }

    /// Whether `node` is `ancestor` or descends from it.
    #[inline]
    pub(super) fn covers(&self, ancestor: DfsIndex, node: DfsIndex) -> bool {
        ancestor <= node && node < self.end(ancestor)
    }

    pub(super) fn common_ancestor(&self, mut a: DfsIndex, mut b: DfsIndex) -> DfsIndex {
        // Climbing from both sides ends in the time of the shorter climb.
        let (first, second) = (a, b);
        loop {
            if self.covers(a, second) {
                return a;
            }
            if self.covers(b, first) {
                return b;
            }
            (a, b) = (self.parent(a), self.parent(b));
        }
    }
}
