//! Freeing the data under a retired version that has to stay in the tree, because it has several children or a pin.
//!
//! Blocks that are in the deadlist of every child are seen by nobody below the version. *Hoisting* moves those entries
//! out of the children and into the version itself. There each either meets its livelist entry, which frees the blocks,
//! or joins the version's deadlist, from which it may be hoisted further.
//!
//! A step has two halves. [`Hoist::plan`] searches a snapshot without the commit lock, which is most of the work, and
//! often all. [`Hoist::apply`] moves what it found. The plan stays true meanwhile, since only reclaim removes entries
//! from a deadlist or changes the children of a retired version, and one step of reclaim runs at a time.
//!
//! One entry has to leave all children in one commit, or the lists would not add up after a crash. So a commit changes
//! at most [`STEP_LOOKUPS`] entries plus one for each child.

use super::Accounting;
use super::bases::BaseKeeper;
use crate::extent::{RefBlocks, RefId};
use crate::keys::Table;
use crate::{Error, Result, Version};

/// How many entries of one deadlist a step considers.
const STEP_ENTRIES: usize = 256;
/// A step ends with the entry that brings it to this many lookups.
const STEP_LOOKUPS: usize = 1024;

/// One step of hoisting.
pub(crate) struct Hoist {
    version: Version,
    /// Blocks that are in the deadlist of every child.
    common: Vec<RefBlocks>,
    /// The reference at which the next step starts, unless this is the last.
    pub(super) next: Option<RefId>,
}

impl Hoist {
    /// Finds what to hoist among the references from `start` on, leaving out what `keeper` keeps. Changes nothing.
    pub(super) fn plan(
        accounting: &mut Accounting<'_>,
        version: Version,
        start: RefId,
        mut keeper: Option<BaseKeeper<'_>>,
    ) -> Result<Self> {
        let (tree, mut hoist) = (accounting.tree, Self { version, common: Vec::new(), next: None });
        // Whatever is common to all is in the shortest deadlist.
        let children = tree.children(version).filter_map(|child| Some((child, tree.record(child).ok()?)));
        let shortest = children.min_by_key(|(_, child)| child.ref_lists.dead_count);
        let Some(shortest) = shortest.filter(|(_, child)| child.ref_lists.dead_count > 0) else { return Ok(hoist) };
        let keys = accounting.overlay.keys(&shortest.1.ref_lists.deadlist_from(start), STEP_ENTRIES + 1)?;
        for (done, key) in keys.iter().enumerate() {
            let Some(mut common) = accounting.entry_at(key)? else { continue };
            if done == STEP_ENTRIES || (done > 0 && accounting.overlay.touched_count() > keys.len() + STEP_LOOKUPS) {
                hoist.next = Some(common.reference);
                break;
            }
            if keeper.as_ref().is_some_and(|keeper| keeper.already_keeps(common)) {
                continue;
            }
            let mut children = tree.children(version);
            while let Some(child) = children.next().filter(|_| common.mask != 0) {
                common = common.only(accounting.entry(child, Table::Deadlist, common)?.mask);
            }
            if common.mask != 0 && !keeper.as_mut().map_or(Ok(false), |keeper| keeper.keeps(common, shortest))? {
                hoist.common.push(common);
            }
        }
        Ok(hoist)
    }

    /// Whether the step found nothing, and so needs no commit.
    pub(crate) fn is_empty(&self) -> bool {
        self.common.is_empty()
    }

    /// Moves the entries, with one lookup in each child for each.
    pub(crate) fn apply(&self, accounting: &mut Accounting<'_>) -> Result<()> {
        let tree = accounting.tree;
        for &common in &self.common {
            for child in tree.children(self.version) {
                let dead = accounting.entry(child, Table::Deadlist, common)?;
                if common.mask & !dead.mask != 0 {
                    return Err(Error::damaged(format!("deadlist of version {child}: it disagrees with its totals")));
                }
                accounting.set_entry(child, Table::Deadlist, dead, dead.mask & !common.mask)?;
            }
            accounting.add_to_deadlist(self.version, common)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::device::MemoryDevice;
    use crate::{BLOCK_BYTES, Engine, FormatOptions, Intent, Object, OpenOptions};

    /// Of 200 children, all but the last drop the same 40 objects. The last drops one of those, and 50 others.
    #[test]
    fn the_commit_looks_only_at_the_entries_that_move() -> Result<()> {
        let device = Arc::new(MemoryDevice::new(64 << 20));
        Engine::format(device.clone(), &FormatOptions::default())?;
        let engine = Engine::open(device, &OpenOptions { background: false, ..OpenOptions::default() })?;
        let begin = || engine.begin(Intent::Grow { bytes: 1 << 20 });
        let mut transaction = begin()?;
        let origin = transaction.create_version();
        transaction.commit()?;
        let mut transaction = begin()?;
        (0..90).try_for_each(|object| transaction.write(origin, Object(object), 0, &[1; BLOCK_BYTES]).map(drop))?;
        let children = (0..200).map(|_| transaction.clone_version(origin)).collect::<Result<Vec<_>>>()?;
        transaction.retire(origin);
        transaction.commit()?;
        let mut transaction = begin()?;
        for &child in &children {
            for object in if Some(&child) == children.last() { 39..90 } else { 0..40 } {
                transaction.punch(child, Object(object), 0..BLOCK_BYTES as u64)?;
            }
        }
        transaction.commit()?;

        let tree = engine.core.tree.read();
        let accounting = || Accounting::new(&tree, &*engine.core.index);
        let (mut next, mut locked) = (Some(RefId(0)), accounting());
        while let Some(start) = next {
            let hoist = Hoist::plan(&mut accounting(), origin, start, None)?;
            hoist.apply(&mut locked)?;
            next = hoist.next;
        }
        // One entry in each child, the origin's livelist entry, and a share count.
        assert_eq!((locked.overlay.touched_count(), locked.released.len()), (200 + 2, 1));
        Ok(())
    }
}
