//! A walk over stored trees that reads each node once, however many versions share it.
//!
//! It goes to the device and not to the cache, and learns how often each node is referred to and what is lost.
//! It is for checks and repairs: it takes a few words of memory for every node.

use std::collections::HashMap;

use super::catalog::Catalog;
use super::node::{Bounds, Node};
use super::pager::Pager;
use super::pointer::Pointer;
use crate::index::{INDEX_KEY_LIMIT, LostRange};
use crate::types::{BlockAddr, Extent};
use crate::{Error, Result};

const BATCH_NODES: usize = 64;

/// Which nodes a survey reads.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Depth {
    Branches,
    Leaves,
}

/// A node that cannot be read.
pub(super) struct LostNode {
    pub(super) pointer: Pointer,
    pub(super) cause: String,
    pub(super) range: LostRange,
}

#[derive(Default)]
pub(super) struct Survey {
    pub(super) references: HashMap<BlockAddr, u64>,
    pub(super) blocks: u64,
    pub(super) lost: Vec<LostNode>,
    /// For each node that is lost or above a lost one: which, as positions in `lost`.
    pub(super) losses_below: HashMap<BlockAddr, Vec<usize>>,
}

impl Survey {
    /// Walks every version and the garbage, and passes each extent to `uses` once.
    pub(super) fn of_versions(
        pager: &Pager,
        catalog: &Catalog,
        depth: Depth,
        uses: &mut dyn FnMut(Extent),
    ) -> Result<Self> {
        let mut walk = Walk { pager, depth, uses, survey: Self::default() };
        let roots: Vec<_> = catalog.roots.values().map(|root| (root, Some(Bounds::default()))).collect();
        walk.visit(&roots)?;
        // Garbage comes last because its bounds are unknown, and those of what it shares with a version are not.
        walk.visit(&catalog.garbage.iter().map(|pointer| (pointer, None)).collect::<Vec<_>>())?;
        let mut survey = walk.survey;
        for (version, root) in &catalog.roots {
            for &position in survey.losses_below.get(&root.address()).into_iter().flatten() {
                survey.lost[position].range.versions.push(*version);
            }
        }
        Ok(survey)
    }

    pub(super) fn of_tree(pager: &Pager, root: Option<&Pointer>, uses: &mut dyn FnMut(Extent)) -> Result<Self> {
        let mut walk = Walk { pager, depth: Depth::Leaves, uses, survey: Self::default() };
        walk.visit(root.map(|root| (root, Some(Bounds::default()))).as_slice())?;
        Ok(walk.survey)
    }

    /// The nodes with several references, in order.
    pub(super) fn shared(&self) -> Vec<(BlockAddr, u64)> {
        let shared = self.references.iter().filter(|&(_, &count)| count > 1);
        let mut shared: Vec<_> = shared.map(|(&address, &count)| (address, count)).collect();
        shared.sort_unstable();
        shared
    }
}

struct Walk<'a> {
    pager: &'a Pager,
    depth: Depth,
    uses: &'a mut dyn FnMut(Extent),
    survey: Survey,
}

impl Walk<'_> {
    /// Counts one reference to each node, and enters those not seen before.
    fn visit(&mut self, nodes: &[(&Pointer, Option<Bounds<'_>>)]) -> Result<()> {
        // Roots differ in level, and one may lie below another, so a batch keeps to one level: a node that has been
        // counted has then been entered by the time that its parent asks what is lost below it.
        for run in nodes.chunk_by(|a, b| a.0.level == b.0.level) {
            for batch in run.chunks(BATCH_NODES) {
                let unseen = batch.iter().filter(|(pointer, _)| self.count(pointer));
                let (pointers, bounds): (Vec<_>, Vec<_>) = unseen.copied().unzip();
                if pointers.first().is_none_or(|first| first.level == 0 && self.depth == Depth::Branches) {
                    continue;
                }
                for ((pointer, bounds), node) in pointers.iter().zip(bounds).zip(self.pager.read_many(&pointers)) {
                    match node.and_then(|node| self.enter(pointer, bounds, &node)) {
                        Err(Error::Damaged(cause)) => self.lose(pointer, bounds.unwrap_or_default(), cause),
                        outcome => outcome?,
                    }
                }
            }
        }
        Ok(())
    }

    /// Returns whether this is the first reference.
    fn count(&mut self, pointer: &Pointer) -> bool {
        let references = self.survey.references.entry(pointer.address()).or_default();
        *references += 1;
        if *references == 1 {
            self.survey.blocks += pointer.placement.blocks();
            pointer.placement.0.iter().for_each(|&extent| (self.uses)(extent));
        }
        *references == 1
    }

    fn enter(&mut self, pointer: &Pointer, bounds: Option<Bounds<'_>>, node: &Node) -> Result<()> {
        if bounds.is_some_and(|bounds| !node.fits(bounds)) {
            return Err(pointer.damaged("keys outside its bounds"));
        }
        let children = node.stored_children()?;
        let bounded = |(index, child)| (child, Some(node.child_bounds(index, bounds.unwrap_or_default())));
        self.visit(&children.iter().enumerate().map(bounded).collect::<Vec<_>>())?;

        let below = children.iter().filter_map(|child| self.survey.losses_below.get(&child.address()));
        let mut below: Vec<usize> = below.flatten().copied().collect();
        if !below.is_empty() {
            below.sort_unstable();
            below.dedup();
            self.survey.losses_below.insert(pointer.address(), below);
        }
        Ok(())
    }

    fn lose(&mut self, pointer: &Pointer, bounds: Bounds<'_>, cause: String) {
        let end = bounds.high.map_or_else(|| vec![u8::MAX; INDEX_KEY_LIMIT + 1], <[u8]>::to_vec);
        let range = LostRange { versions: Vec::new(), keys: bounds.low.to_vec()..end };
        self.survey.losses_below.insert(pointer.address(), vec![self.survey.lost.len()]);
        self.survey.lost.push(LostNode { pointer: pointer.clone(), cause, range });
    }
}
