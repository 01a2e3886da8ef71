//! The copy-on-write B-tree: one B+-tree for each version, sharing the nodes that they have in common, as in btrfs.
//!
//! Changes are made to copies of nodes in memory, which the [`forest`] holds. A checkpoint writes them, and updates the
//! reference counts of the [`stored_trees`]. Each node's checksum is in its parent, so a root vouches for its whole
//! tree.
//!
//! There are two locks. Readers and writers take only `live`. `stored_trees` is locked across I/O, by checkpoints and
//! by the freeing of removed versions.

mod catalog;
mod counts;
mod forest;
mod link;
mod node;
mod pager;
mod pointer;
mod repair;
mod scan;
mod stored_trees;
mod survey;
#[cfg(test)]
mod tests;
mod tree;
mod writer;

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Mutex, RwLock};

use self::catalog::{Catalog, Sizes};
use self::forest::Forest;
use self::link::Meter;
use self::node::Link;
use self::pager::Pager;
use self::scan::TreeScan;
use self::stored_trees::StoredTrees;
use self::tree::{Target, TreeEditor};
use super::{
    Batch, Buffered, Effort, Entry, Finding, Frozen, Index, IndexConfig, IndexStats, LostRange, Op, Progress, Reader,
    Scan,
};
use crate::cache::BlockCache;
use crate::store::{Checkpoint, Store};
use crate::types::Extent;
use crate::units::Size;
use crate::{BLOCK_BYTES, Error, Result, Version};

/// What a changed version costs until it is saved, in memory and in the catalog.
const ROOT_BYTES: usize = 128;
/// How many of a batch's paths are read side by side.
const PREFETCH_PATHS: usize = 64;

/// Opens the index that `catalog` describes. An empty catalog is an index with no versions.
pub(crate) fn open(store: Arc<Store>, config: IndexConfig, catalog: &[Entry<'_>]) -> Result<Box<dyn Index>> {
    Ok(Box::new(CowTree::open(store, config, catalog)?))
}

struct CowTree {
    pager: Arc<Pager>,
    node_bytes: usize,
    live: RwLock<Live>,
    stored_trees: Mutex<StoredTrees>,
    count_meter: Arc<Meter>,
}

struct Live {
    forest: Forest,
    /// Measures the nodes made since the last freeze. Each freeze starts a new meter, so that nodes which only an old
    /// reader keeps alive, and which no checkpoint will write, do not count against the buffer for ever.
    meter: Arc<Meter>,
    /// Measures the nodes that a checkpoint is writing.
    frozen_meter: Option<Arc<Meter>>,
    /// Copies from `stored_trees`, which stays locked during I/O.
    sizes: Sizes,
    freed_extents: usize,
}

impl CowTree {
    fn open(store: Arc<Store>, config: IndexConfig, catalog: &[Entry<'_>]) -> Result<Self> {
        let catalog = Catalog::decode(catalog)?;
        let roots = catalog.roots.iter().map(|(version, root)| (*version, Link::Stored(root.clone())));
        let forest = Forest::new(roots.collect());
        let live = Live { forest, meter: Arc::default(), frozen_meter: None, sizes: catalog.sizes, freed_extents: 0 };
        let count_meter = Arc::default();
        Ok(Self {
            pager: Arc::new(Pager { store, cache: BlockCache::new(config.cache_bytes) }),
            node_bytes: config.node_bytes,
            live: RwLock::new(live),
            stored_trees: Mutex::new(StoredTrees::new(catalog, Arc::clone(&count_meter))),
            count_meter,
        })
    }

    fn editor<'a>(&'a self, meter: &'a Arc<Meter>) -> TreeEditor<'a> {
        TreeEditor { pager: &self.pager, meter, node_bytes: self.node_bytes }
    }

    fn publish(&self, stored_trees: &StoredTrees) {
        let mut live = self.live.write();
        live.sizes = stored_trees.catalog.sizes;
        live.freed_extents = stored_trees.freed.len();
    }
}

impl Index for CowTree {
    fn apply(&self, batch: &Batch) -> Result<()> {
        let _epoch = self.pager.store.enter_epoch();
        let live = &mut *self.live.write();
        live.forest.apply(self.editor(&live.meter), batch)
    }

    fn prepare(&self, batch: &Batch) -> Result<()> {
        let _epoch = self.pager.store.enter_epoch();
        // The versions that this batch clones, each with the existing version whose tree it starts from.
        let mut origins = HashMap::new();
        let mut targets = Vec::new();
        for op in batch.iter() {
            let (version, key, merge_below_bytes) = match op {
                Op::Put { version, key, .. } => (version, key, 0),
                // A batch may remove many keys from one node, so its neighbour is read a little before it must be.
                Op::Delete { version, key } => (version, key, self.node_bytes / 3),
                Op::Clone { parent, child } => {
                    origins.insert(child, origins.get(&parent).copied().unwrap_or(parent));
                    continue;
                }
                Op::Create { .. } | Op::Remove { .. } => continue,
            };
            let root = self.live.read().forest.root(origins.get(&version).copied().unwrap_or(version)).cloned();
            targets.extend(root.map(|root| Target { root, key, merge_below_bytes }));
        }
        targets.chunks(PREFETCH_PATHS).try_for_each(|targets| tree::prefetch(&self.pager, targets))
    }

    fn reader(&self, version: Version) -> Result<Box<dyn Reader>> {
        let root = self.live.read().forest.root(version)?.clone();
        Ok(Box::new(TreeReader { pager: Arc::clone(&self.pager), root }))
    }

    fn lineage(&self) -> Vec<(Version, Option<Version>)> {
        self.live.read().forest.versions().map(|version| (version, None)).collect()
    }

    fn version_count(&self) -> usize {
        self.live.read().forest.versions().count()
    }

    fn cache(&self) -> &BlockCache {
        &self.pager.cache
    }

    fn freeze(&self) -> Box<dyn Frozen + '_> {
        let live = &mut *self.live.write();
        let follows_failure = live.frozen_meter.replace(mem::take(&mut live.meter)).is_some();
        Box::new(FrozenRoots { index: self, changes: live.forest.freeze(), follows_failure })
    }

    fn work(&self, effort: Effort) -> Result<Progress> {
        let mut stored_trees = self.stored_trees.lock();
        if stored_trees.catalog.garbage.is_empty() {
            // A removed version's nodes can be freed only after a checkpoint has counted the references that its clones
            // have to them.
            let waiting = effort == Effort::Thorough && self.live.read().forest.has_removals();
            return Ok(if waiting { Progress::NeedsCheckpoint } else { Progress::Idle });
        }
        let (started, blocks_before) = (Instant::now(), stored_trees.catalog.sizes.tree_blocks);
        let outcome = stored_trees.collect_garbage(&self.pager);
        let freed_bytes = blocks_before.abs_diff(stored_trees.catalog.sizes.tree_blocks) * BLOCK_BYTES as u64;
        log::debug!("B-tree: freed {} of removed versions' nodes in {:.1?}", Size(freed_bytes), started.elapsed());
        self.publish(&stored_trees);
        outcome.map(|()| Progress::Worked)
    }

    fn buffered(&self) -> Buffered {
        let live = self.live.read();
        let root_bytes = live.forest.changed_count() * ROOT_BYTES;
        let memory_bytes = root_bytes + live.freed_extents * size_of::<Extent>();
        let mut total = Buffered { memory_bytes, device_bytes: root_bytes as u64 };
        for meter in [&live.meter, &self.count_meter].into_iter().chain(&live.frozen_meter) {
            meter.add_to(&mut total);
        }
        if total.device_bytes > 0 {
            // Any count may change, and the first needs a node.
            total.device_bytes += (live.sizes.count_blocks + 1) * BLOCK_BYTES as u64;
        }
        total
    }

    fn verify(&self, report: &mut dyn FnMut(Finding)) -> Result<()> {
        let _epoch = self.pager.store.enter_epoch();
        let stored_trees = self.stored_trees.lock().clone();
        repair::verify(&self.pager, &stored_trees, report)
    }

    fn drop_lost(&self) -> Result<Vec<LostRange>> {
        let mut stored_trees = self.stored_trees.lock();
        let lost = {
            let live = &mut *self.live.write();
            repair::drop_lost(self.editor(&live.meter), &mut stored_trees, &mut live.forest)
        };
        self.publish(&stored_trees);
        lost
    }

    fn stats(&self) -> IndexStats {
        let cache = self.pager.cache.stats();
        let sizes = self.live.read().sizes;
        IndexStats {
            stored_bytes: (sizes.tree_blocks + sizes.count_blocks) * BLOCK_BYTES as u64,
            buffered_bytes: self.buffered().memory_bytes as u64,
            cached_bytes: cache.bytes,
            cache_hits: cache.hits,
            cache_misses: cache.misses,
            levels: Vec::new(),
        }
    }
}

struct TreeReader {
    pager: Arc<Pager>,
    root: Link,
}

impl Reader for TreeReader {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        tree::get(&self.pager, &self.root, key)
    }

    fn scan(&self, start: &[u8], end: &[u8]) -> Box<dyn Scan + '_> {
        Box::new(TreeScan::new(&self.pager, &self.root, start, end))
    }
}

/// The versions that a checkpoint has to write. While it has their roots, writers copy nodes instead of changing them.
struct FrozenRoots<'a> {
    index: &'a CowTree,
    changes: Vec<(Version, Option<Link>)>,
    /// Whether the checkpoint before this one failed. This one then lacks its changes, and must fail too.
    follows_failure: bool,
}

impl Frozen for FrozenRoots<'_> {
    fn write(self: Box<Self>, checkpoint: &mut Checkpoint<'_>) -> Result<()> {
        if self.follows_failure {
            return Err(Error::Failed("an earlier checkpoint was not completed".into()));
        }
        let mut stored_trees = self.index.stored_trees.lock();
        stored_trees.save(&self.index.pager, &self.changes, checkpoint)?;
        self.index.publish(&stored_trees);
        self.index.live.write().frozen_meter = None;
        Ok(())
    }
}
