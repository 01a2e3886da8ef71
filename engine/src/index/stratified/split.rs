//! The paper's *split*: giving each output of a compaction the entries that are live at its versions.
//!
//! All the nodes of an output descend from one node outside it, its *anchor*. So the output needs the entries of its
//! own nodes, and a duplicate of each entry that is live at its anchor. Looking outputs up by anchor means that an
//! entry is offered only to those that may need it.

use std::sync::Arc;

use super::entry::{Beneath, Item, Label, keep_live};
use super::plan::{NO_OUTPUT, Output};
use super::tree::{ArrayTree, DfsIndex, NO_NODE};

pub(super) struct Split {
    /// The output of each node of the compacted tree.
    pub(super) outputs: Vec<Output>,
    /// Its place in that output's tree.
    node_map: Vec<DfsIndex>,
    pub(super) trees: Vec<Arc<ArrayTree>>,
    /// In order.
    anchors: Vec<(DfsIndex, Output)>,
    offers: Vec<Vec<Item>>,
    offered: Vec<Output>,
}

impl Split {
    /// `None` if `outputs` is no division of `tree` into arrays, as one from a damaged catalog may not be.
    pub(super) fn new(tree: &ArrayTree, outputs: Vec<Output>) -> Option<Self> {
        let count = outputs.iter().filter(|&&output| output != NO_OUTPUT).max().map_or(0, |&last| last as usize + 1);
        if outputs.len() != tree.len() || count > tree.len() {
            return None;
        }
        // Each output's nodes, under a root that stands for its anchor.
        let mut members = vec![vec![(NO_NODE, None)]; count];
        let mut anchors = vec![None; count];
        let mut node_map = vec![NO_NODE; tree.len()];
        for (node, &output) in tree.nodes().zip(&outputs) {
            let Some(members) = members.get_mut(output as usize) else {
                tree.tag(node).is_none().then_some(())?;
                continue;
            };
            let parent = tree.parent(node);
            let is_top = outputs.get(parent as usize) != Some(&output);
            if is_top && *anchors[output as usize].get_or_insert(parent) != parent {
                return None;
            }
            node_map[node as usize] = members.len() as DfsIndex;
            members.push((if is_top { 0 } else { node_map[parent as usize] }, tree.tag(node)));
        }
        let (trees, places): (Vec<_>, Vec<_>) = members.iter().map(|members| ArrayTree::build(members)).unzip();
        for (mapped, &output) in node_map.iter_mut().zip(&outputs).filter(|(_, output)| **output != NO_OUTPUT) {
            *mapped = places[output as usize][*mapped as usize];
        }
        let mut anchors: Vec<_> =
            anchors.into_iter().zip(0..).map(|(anchor, output)| Some((anchor?, output))).collect::<Option<_>>()?;
        anchors.sort_unstable();
        let trees: Vec<_> = trees.into_iter().map(Arc::new).collect();
        let is_sound = trees.iter().all(|tree| tree.len() > 0);
        is_sound.then(|| Self {
            outputs,
            node_map,
            trees,
            anchors,
            offers: vec![Vec::new(); count],
            offered: Vec::new(),
        })
    }

    /// The outputs whose anchors are in `nodes`.
    fn anchored(anchors: &[(DfsIndex, Output)], nodes: std::ops::Range<DfsIndex>) -> impl Iterator<Item = Output> + '_ {
        let first = anchors.partition_point(|&(anchor, _)| anchor < nodes.start);
        anchors[first..].iter().take_while(move |(anchor, _)| *anchor < nodes.end).map(|&(_, output)| output)
    }

    fn home(&self, node: DfsIndex) -> Option<(Output, DfsIndex)> {
        let mapped = self.node_map[node as usize];
        (mapped != NO_NODE).then_some((self.outputs[node as usize], mapped))
    }

    /// Each output that has versions in the subtree of `node`, with the highest of its nodes that has only those.
    pub(super) fn subtree(&self, tree: &ArrayTree, node: DfsIndex) -> impl Iterator<Item = (Output, DfsIndex)> + '_ {
        self.home(node).into_iter().chain(Self::anchored(&self.anchors, node..tree.end(node)).map(|output| (output, 0)))
    }

    /// Calls `write` for each output that needs some of the live entries of one key.
    #[inline]
    pub(super) fn distribute(
        &mut self,
        tree: &ArrayTree,
        items: &[Item],
        beneath: Beneath,
        mut write: impl FnMut(usize, &[Item]),
    ) {
        if self.trees.len() == 1 {
            return write(0, items);
        }
        for (index, item) in items.iter().enumerate() {
            let home = self.home(item.label.node);
            let mut offer = |output: Output, node: DfsIndex, lead: bool| {
                let offers = &mut self.offers[output as usize];
                self.offered.extend(offers.is_empty().then_some(output));
                offers.push(Item { label: Label { node, lead, ..item.label }, ..*item });
            };
            if let Some((output, node)) = home {
                offer(output, node, item.label.lead);
            }
            // It is live in its subtree, less the subtrees of the entries that hide it.
            let (mut start, end) = (item.label.node, tree.end(item.label.node));
            let mut later = &items[index + 1..];
            while start < end {
                let hider = later.first().map(|next| next.label.node).filter(|&node| node < end);
                Self::anchored(&self.anchors, start..hider.unwrap_or(end)).for_each(|output| offer(output, 0, false));
                start = hider.map_or(end, |node| tree.end(node));
                later = &later[later.partition_point(|next| next.label.node < start)..];
            }
        }
        for output in self.offered.drain(..).map(|output| output as usize) {
            keep_live(&self.trees[output], &mut self.offers[output], beneath);
            write(output, &self.offers[output]);
            self.offers[output].clear();
        }
    }
}
