//! The trees on the device and their reference counts: writing a checkpoint, and freeing removed versions.
//!
//! The counts describe only what is on the device, so an update or a clone in memory changes none. A checkpoint does
//! this:
//!
//! 1. It writes the pending nodes. Each one adds a reference to each of its children.
//! 2. It drops the reference to each root that it replaces. A node that loses its last reference is released, and its
//!    children each lose one.
//! 3. It cancels added references against dropped ones before it reads any count. So rewriting a path that only one
//!    version has changes no count at all.
//!
//! The root of a removed version keeps its reference and goes on a stack of garbage, which is freed in bounded steps.
//! That is safe while the trees in memory change: every stored node that they link to can be reached from the roots of
//! the last checkpoint, and all those references are counted.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::catalog::{self, Catalog, Sizes};
use super::counts::RefCounts;
use super::link::Meter;
use super::node::Link;
use super::pager::Pager;
use super::pointer::Pointer;
use super::survey::{Depth, Survey};
use super::writer::{Gains, NodeWriter};
use crate::store::Checkpoint;
use crate::types::{BlockAddr, Extent};
use crate::{Error, Result, Version};

/// One step of freeing drops at most this many references.
const STEP_REFERENCES: usize = 1024;
/// It also reads at most this many branches.
const STEP_BRANCHES: usize = 16;

#[derive(Clone)]
pub(super) struct StoredTrees {
    /// As of the last checkpoint, less the garbage freed since.
    pub(super) catalog: Catalog,
    pub(super) counts: RefCounts,
    /// Blocks that have lost their last reference, for the next checkpoint to release.
    pub(super) freed: Vec<Extent>,
    /// Branches given up as lost. Their children's counts no longer include them.
    pub(super) disowned: HashSet<BlockAddr>,
    saved_sizes: Sizes,
    /// How many garbage entries the last checkpoint saved, and how many of those have stayed in place.
    saved_garbage: usize,
    unchanged_garbage: usize,
}

impl StoredTrees {
    pub(super) fn new(catalog: Catalog, count_meter: Arc<Meter>) -> Self {
        Self {
            counts: RefCounts::new(catalog.counts.clone(), count_meter),
            freed: Vec::new(),
            disowned: HashSet::new(),
            saved_sizes: catalog.sizes,
            saved_garbage: catalog.garbage.len(),
            unchanged_garbage: catalog.garbage.len(),
            catalog,
        }
    }

    /// Writes the versions that were frozen. `None` stands for one that was removed.
    pub(super) fn save(
        &mut self,
        pager: &Pager,
        changes: &[(Version, Option<Link>)],
        checkpoint: &mut Checkpoint<'_>,
    ) -> Result<()> {
        let mut writer = NodeWriter::new(pager, checkpoint);
        let mut roots = Vec::with_capacity(changes.len());
        for (version, root) in changes {
            roots.push((*version, root.as_ref().map(|root| writer.refer(root)).transpose()?));
        }
        let (gains, written_blocks) = writer.finish()?;

        let kept = roots.iter().filter(|(_, root)| root.is_some());
        let replaced = kept.filter_map(|(version, _)| self.catalog.roots.get(version).cloned()).collect();
        self.settle(pager, gains, replaced)?;
        self.catalog.sizes.tree_blocks += written_blocks;

        for (version, root) in roots {
            if let Some(root) = root {
                checkpoint.put(&catalog::root_key(version), &root.encode());
                self.catalog.roots.insert(version, root);
            } else if let Some(root) = self.catalog.roots.remove(&version) {
                checkpoint.remove(&catalog::root_key(version));
                self.catalog.garbage.push(root);
            }
        }
        self.save_counts(pager, checkpoint)?;
        debug_assert!(self.unchanged_garbage <= self.catalog.garbage.len());
        self.save_garbage(checkpoint);
        self.freed.drain(..).for_each(|extent| checkpoint.release(extent));
        if self.saved_sizes != self.catalog.sizes {
            self.saved_sizes = self.catalog.sizes;
            checkpoint.put(catalog::SIZES_KEY, &self.saved_sizes.encode());
        }
        Ok(())
    }

    /// Brings the counts up to date. Each is read before any is changed, so that a recount finds them consistent
    /// with the catalog.
    fn settle(&mut self, pager: &Pager, mut gains: Gains, mut losses: Vec<Pointer>) -> Result<()> {
        let mut updates = BTreeMap::new();
        let mut freed_blocks = 0;
        while let Some(pointer) = losses.pop() {
            let address = pointer.address();
            if cancel(&mut gains, address) {
                continue;
            }
            let count = match updates.get(&address) {
                Some(&count) => count,
                None => self.count(pager, address)?,
            };
            updates.insert(address, count.checked_sub(1).ok_or_else(|| pointer.damaged("wrong reference count"))?);
            if count == 1 {
                losses.extend(self.free(pager, &pointer)?);
                freed_blocks += pointer.placement.blocks();
            }
        }
        let mut gains: Vec<_> = gains.into_iter().filter(|&(_, gain)| gain > 0).collect();
        gains.sort_unstable();
        for (address, gain) in gains {
            updates.insert(address, self.count(pager, address)? + gain);
        }
        deduct(pager, &mut self.catalog.sizes.tree_blocks, freed_blocks);
        updates.into_iter().try_for_each(|(address, count)| self.counts.set(pager, address, count))
    }

    fn save_counts(&mut self, pager: &Pager, checkpoint: &mut Checkpoint<'_>) -> Result<()> {
        let mut writer = NodeWriter::new(pager, checkpoint);
        let root = self.counts.root().map(|root| writer.refer(root)).transpose()?;
        let (mut gains, mut blocks) = writer.finish()?;
        let old_root = std::mem::replace(&mut self.catalog.counts, root);
        match &self.catalog.counts {
            Some(root) if blocks > 0 || old_root.as_ref().is_none_or(|old| old.address() != root.address()) => {
                checkpoint.put(catalog::COUNTS_KEY, &root.encode());
            }
            None if old_root.is_some() => checkpoint.remove(catalog::COUNTS_KEY),
            _ => {}
        }

        blocks += self.catalog.sizes.count_blocks;
        let mut losses = Vec::from_iter(old_root);
        let mut seen = HashSet::new();
        while let Some(pointer) = losses.pop() {
            if !cancel(&mut gains, pointer.address()) && seen.insert(pointer.address()) {
                losses.extend(self.free(pager, &pointer)?);
                deduct(pager, &mut blocks, pointer.placement.blocks());
            }
        }
        self.catalog.sizes.count_blocks = blocks;
        Ok(())
    }

    fn save_garbage(&mut self, checkpoint: &mut Checkpoint<'_>) {
        let garbage = &self.catalog.garbage;
        for position in self.unchanged_garbage..garbage.len().max(self.saved_garbage) {
            match garbage.get(position) {
                Some(pointer) => checkpoint.put(&catalog::garbage_key(position), &pointer.encode()),
                None => checkpoint.remove(&catalog::garbage_key(position)),
            }
        }
        self.saved_garbage = garbage.len();
        self.unchanged_garbage = garbage.len();
    }

    /// Drops some references from the top of the garbage. After an error the step can be tried again.
    pub(super) fn collect_garbage(&mut self, pager: &Pager) -> Result<()> {
        let mut branches = 0;
        for _ in 0..STEP_REFERENCES {
            let Some(pointer) = self.catalog.garbage.last().cloned() else { break };
            let count = self.count(pager, pointer.address())?;
            let mut children = Vec::new();
            if count > 1 {
                self.counts.set(pager, pointer.address(), count - 1)?;
            } else if pointer.level > 0 && branches == STEP_BRANCHES {
                break;
            } else {
                branches += usize::from(pointer.level > 0);
                children = self.free(pager, &pointer)?;
                deduct(pager, &mut self.catalog.sizes.tree_blocks, pointer.placement.blocks());
            }
            self.catalog.garbage.pop();
            self.unchanged_garbage = self.unchanged_garbage.min(self.catalog.garbage.len());
            self.catalog.garbage.extend(children);
        }
        Ok(())
    }

    /// Frees a node that nothing refers to, and returns its children, whose references the caller drops. Those of a
    /// damaged branch are unknown and stay counted, which wastes space until a repair and does no other harm.
    fn free(&mut self, pager: &Pager, pointer: &Pointer) -> Result<Vec<Pointer>> {
        let has_children = !self.disowned.remove(&pointer.address()) && pointer.level > 0;
        let children = match has_children.then(|| pager.load(pointer)?.stored_children()) {
            None | Some(Err(Error::Damaged(_))) => Vec::new(),
            Some(children) => children?,
        };
        pager.forget(pointer);
        self.freed.extend(&pointer.placement.0);
        Ok(children)
    }

    /// Counts can be worked out from the branches, so damage to them is healed.
    fn count(&mut self, pager: &Pager, node: BlockAddr) -> Result<u64> {
        let damage = match self.counts.get(pager, node) {
            Err(Error::Damaged(what)) => what,
            outcome => return outcome,
        };
        let survey = Survey::of_versions(pager, &self.catalog, Depth::Branches, &mut |_| {})?;
        if survey.lost.iter().any(|lost| !self.disowned.contains(&lost.pointer.address())) {
            return Err(Error::Damaged(damage));
        }
        self.recount(pager, &survey)?;
        pager.store.note_healed(&damage);
        self.counts.get(pager, node)
    }

    /// Replaces every count with what a survey found.
    pub(super) fn recount(&mut self, pager: &Pager, survey: &Survey) -> Result<()> {
        let mut counts = self.counts.clone();
        counts.clear();
        survey.shared().into_iter().try_for_each(|(address, count)| counts.set(pager, address, count))?;
        self.counts = counts;
        self.catalog.sizes.tree_blocks = survey.blocks;
        Ok(())
    }
}

/// Takes freed blocks off a recorded size. The size comes from the image, so one that is too small is reported.
fn deduct(pager: &Pager, size_blocks: &mut u64, freed_blocks: u64) {
    *size_blocks = size_blocks.checked_sub(freed_blocks).unwrap_or_else(|| {
        pager.store.note_damage("the B-tree's recorded size is less than that of its nodes");
        0
    });
}

/// Cancels a dropped reference against an added one, if there is one.
fn cancel(gains: &mut Gains, address: BlockAddr) -> bool {
    gains.get_mut(&address).filter(|gain| **gain > 0).map(|gain| *gain -= 1).is_some()
}
