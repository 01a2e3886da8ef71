//! The state that every handle to an open image shares.
//!
//! The engine's locks are taken in this order:
//!
//! 1. `shortage`, `reclaiming`, `index_work`, `last_checkpoint`, `commit_state`. Readers take none of them. Nothing that flushes the
//!    device holds `commit_state`, except closing and the commit of a record too large for the log.
//! 2. `tree`, `features`.
//! 3. Those of the index: `saved` and then `state` if it is stratified, or else `last_checkpoint` and then `live`. Then its
//!    cache's.
//! 4. The log's `flushed` and then `tail`, and those of the staging area and the read-ahead.
//! 5. The store's: `trimming`, the limbo's, `space`, and last the disk's.

mod admission;
mod background;
mod checkpoint;
mod commit;
mod counters;
mod maintenance;
mod open;
mod reclaim;
mod signals;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

pub use admission::Intent;
pub(crate) use admission::Reservation;
pub(crate) use background::Threads;
use counters::{Ceilings, Counters};
pub(crate) use open::{format, open, repair_key};
use signals::Signals;

use crate::extent::{Readahead, RefId, Run, Source, Staging};
use crate::feature::{Feature, FeatureSet};
use crate::index::{Index, IndexConfig};
use crate::store::{Catalog, Store, Superblock};
use crate::versions::{KeptBases, ReclaimQueue, VersionTree};
use crate::wal::{Log, Recovery, SpaceChange, Syncs};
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
    pub(crate) declared_features: &'static [Feature],
    /// A copy of the superblock's features, which can be read while a checkpoint holds `last_checkpoint`.
    pub(crate) features: RwLock<FeatureSet>,
    pub(crate) counters: Counters,
    pub(crate) log: Log,
    staging: Staging,
    readahead: Readahead,
    pub(crate) tree: RwLock<VersionTree>,
    /// The commit lock.
    pub(crate) commit_state: Mutex<CommitState>,
    /// The checkpoint lock.
    pub(crate) last_checkpoint: Mutex<LastCheckpoint>,
    /// Held for a step of reclaim, which may have to take a checkpoint.
    reclaiming: Mutex<KeptBases>,
    /// A copy of their total, which can be read during a step.
    pub(crate) kept_base_bytes: AtomicU64,
    /// Set while a writer that has found no other space has reclaim free what merge bases keep.
    gives_up_bases: AtomicBool,
    /// What replaying the log found when the image was opened.
    pub(crate) recovery: Recovery,
    /// Shared by the threads that are in a step of index work.
    index_work: RwLock<()>,
    /// Held by a writer that is looking for space. It is the count of commits at which there was none to find.
    shortage: Mutex<Option<u64>>,
    commits: AtomicU64,
    /// Syncs since the clock's last tick.
    recent_syncs: AtomicU64,
    /// Whether anything has changed since the cut of the last checkpoint.
    unsaved: AtomicBool,
    /// Blocks promised to open transactions.
    pub(crate) reserved_blocks: AtomicU64,
    /// Delay that writers have run up and not yet slept.
    pending_delay_nanos: AtomicU64,
    signals: Signals,
    pub(crate) background: bool,
    unlogged: bool,
}

pub(crate) struct CommitState {
    /// What has happened to data blocks since the cut of the last checkpoint.
    space: Vec<SpaceChange>,
    ceilings: Ceilings,
    pub(crate) reclaim_queue: ReclaimQueue,
}

/// The last checkpoint.
pub(crate) struct LastCheckpoint {
    pub(crate) superblock: Superblock,
    pub(crate) catalog: Catalog,
}

impl Core {
    pub(crate) fn commit_count(&self) -> u64 {
        self.commits.load(Ordering::Acquire)
    }

    pub(crate) fn source<'a>(&'a self, uncommitted: &'a [Run]) -> Source<'a> {
        let (staging, readahead, disk) = (&self.staging, &self.readahead, &self.store.disk);
        Source { uncommitted, staging, readahead, cache: None, fills_cache: false, disk }
    }

    /// Where a view reads from.
    pub(crate) fn cached_source(&self) -> Source<'_> {
        Source { cache: Some(self.index.cache()), ..self.source(&[]) }
    }

    pub(crate) fn stored_reference_ceiling(&self) -> RefId {
        self.commit_state.lock().ceilings.reference
    }

    /// What has happened to data blocks since the cut of the last checkpoint.
    pub(crate) fn unsaved_space(&self) -> Vec<SpaceChange> {
        self.commit_state.lock().space.clone()
    }

    pub(crate) fn sync(&self) -> Result<()> {
        if self.unlogged {
            return self.checkpoint();
        }
        let is_frequent = self.recent_syncs.fetch_add(1, Ordering::Relaxed) >= FREQUENT_SYNCS;
        let has_little_data = (1..=LITTLE_DATA_BYTES).contains(&self.staging.size_bytes());
        let throttle = if is_frequent { Syncs::Frequent } else { Syncs::Rare };
        self.log.sync(&self.store.disk, throttle, &|groups| self.staging.write(&self.store.disk, groups))?;
        if is_frequent && has_little_data {
            self.store.provision_stream();
        }
        Ok(())
    }

    fn write_staged(&self) -> Result<()> {
        self.staging.write(&self.store.disk, &[])
    }

    /// Notes that the next checkpoint has something to write.
    pub(crate) fn note_unsaved(&self) {
        self.store.set_checkpoint_bytes(self.index.buffered().device_bytes);
        if !self.unsaved.swap(true, Ordering::AcqRel) {
            self.signals.timer.raise();
        }
    }
}
