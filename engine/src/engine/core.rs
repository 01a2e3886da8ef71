//! The state that every handle to an open image shares.
//!
//! The engine's locks are taken in this order:
//!
//! 1. `shortage`, `reclaiming`, `index_work`, `durable`, `writer`. Readers take none of them. Nothing that flushes the
//!    device holds `writer`, except closing and the commit of a record too large for the log.
//! 2. `tree`, `features`.
//! 3. Those of the index: `saved` and then `state` if it is stratified, or else `durable` and then `live`. Then its
//!    cache's.
//! 4. The log's `flushed` and then `tail`, and those of the staging area and the read-ahead.
//! 5. The store's: `trimming`, the limbo's, `space`, and last the disk's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

use super::background::Signals;
use super::counters::{Ceilings, Counters};
use crate::extent::{Readahead, RefId, Run, Source, Staging};
use crate::feature::{Feature, FeatureSet};
use crate::index::{Index, IndexConfig};
use crate::store::{Catalog, Store, Superblock};
use crate::versions::{Schedule, Tree};
use crate::wal::{Log, SpaceChange, Syncs};
use crate::{Compression, Result};

/// After this many syncs since the clock's last tick, the device is readied for more.
const FREQUENT_SYNCS: u64 = 8;
/// Provisioning writes a block twice, which pays only for a sync of up to this much.
const LITTLE_DATA_BYTES: usize = 32 << 10;

pub(crate) struct Core {
    pub(crate) store: Arc<Store>,
    pub(crate) index: Box<dyn Index>,
    pub(crate) config: IndexConfig,
    pub(crate) compression: Compression,
    /// The features that the caller understands.
    pub(super) declared_features: &'static [Feature],
    /// A copy of the superblock's features, which can be read while a checkpoint holds `durable`.
    pub(super) features: RwLock<FeatureSet>,
    pub(crate) counters: Counters,
    pub(super) log: Log,
    pub(super) staging: Staging,
    pub(super) readahead: Readahead,
    pub(crate) tree: RwLock<Tree>,
    /// The commit lock.
    pub(crate) writer: Mutex<Writer>,
    /// The checkpoint lock.
    pub(crate) durable: Mutex<Durable>,
    /// Held for a step of reclaim, which may have to take a checkpoint.
    pub(super) reclaiming: Mutex<()>,
    /// Shared by the threads that are in a step of index work.
    pub(super) index_work: RwLock<()>,
    /// Held by a writer that is looking for space. It is the count of commits at which there was none to find.
    pub(super) shortage: Mutex<Option<u64>>,
    pub(super) commits: AtomicU64,
    /// Syncs since the clock's last tick.
    pub(super) recent_syncs: AtomicU64,
    /// Whether anything has changed since the cut of the last checkpoint.
    pub(super) unsaved: AtomicBool,
    /// Blocks promised to open transactions.
    pub(super) reserved_blocks: AtomicU64,
    /// Delay that writers have run up and not yet slept.
    pub(super) owed_nanos: AtomicU64,
    pub(super) signals: Signals,
    pub(super) background: bool,
    pub(super) unlogged: bool,
}

pub(crate) struct Writer {
    /// What has happened to data blocks since the cut of the last checkpoint.
    pub(super) space: Vec<SpaceChange>,
    pub(super) ceilings: Ceilings,
    pub(super) schedule: Schedule,
}

/// The last checkpoint.
pub(crate) struct Durable {
    pub(crate) superblock: Superblock,
    pub(crate) catalog: Catalog,
}

impl Core {
    pub(crate) fn commit_count(&self) -> u64 {
        self.commits.load(Ordering::Acquire)
    }

    pub(crate) fn source<'a>(&'a self, uncommitted: &'a [Run]) -> Source<'a> {
        Source { uncommitted, staging: &self.staging, readahead: &self.readahead, disk: &self.store.disk }
    }

    pub(crate) fn stored_reference_ceiling(&self) -> RefId {
        self.writer.lock().ceilings.reference
    }

    /// What has happened to data blocks since the cut of the last checkpoint.
    pub(crate) fn unsaved_space(&self) -> Vec<SpaceChange> {
        self.writer.lock().space.clone()
    }

    pub(super) fn sync(&self) -> Result<()> {
        if self.unlogged {
            return self.checkpoint();
        }
        let is_frequent = self.recent_syncs.fetch_add(1, Ordering::Relaxed) >= FREQUENT_SYNCS;
        let has_little_data = (1..=LITTLE_DATA_BYTES).contains(&self.staging.size_bytes());
        let pace = if is_frequent { Syncs::Frequent } else { Syncs::Rare };
        self.log.sync(&self.store.disk, pace, &|groups| self.staging.write(&self.store.disk, groups))?;
        if is_frequent && has_little_data {
            self.store.provision_stream();
        }
        Ok(())
    }

    pub(super) fn write_staged(&self) -> Result<()> {
        self.staging.write(&self.store.disk, &[])
    }

    /// Notes that the next checkpoint has something to write.
    pub(crate) fn note_unsaved(&self) {
        self.store.set_debt(self.index.buffered().device_bytes);
        if !self.unsaved.swap(true, Ordering::AcqRel) {
            self.signals.clock.raise();
        }
    }
}
