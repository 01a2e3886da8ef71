//! The running engine: the state that [`Engine`](crate::Engine), its transactions and its views share, and the work on
//! it.
//!
//! | module | job |
//! |---|---|
//! | [`open`](mod@open) | Formatting, and recovery from the last checkpoint and the log |
//! | [`admission`] | Reserving space for a transaction, and throttling writers |
//! | [`commit`] | Applying a transaction and appending it to the log |
//! | [`checkpoint`] | Writing the index, so that the log can be truncated and released blocks reused |
//! | [`reclaim`], [`maintenance`] | Steps of reclaim and compaction, and freeing space on demand |
//! | [`background`] | The threads that take those steps |
//!
//! # Lock order
//!
//! Locks are taken in this order, and any may be skipped:
//!
//! 1. `shortage`, `reclaiming`, `index_work`, `last_checkpoint` (the *checkpoint lock*), `commit_state` (the *commit
//!    lock*). Reading a key or data takes none of them. The device is not flushed under the commit lock, except to
//!    close the image or to commit a record that is too large for the log.
//! 2. `tree`, `features`.
//! 3. The index's own: `saved` and then `state` in the stratified B-tree, or `stored_trees` and then `live` in the CoW
//!    B-tree. Then the cache's.
//! 4. The log's `head` and then `tail`, and those of the staging area and the read-ahead.
//! 5. The store's: `trimming`, those of the deferred frees, `space`, and last the disk's.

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

/// After this many syncs within one tick of the timer, the blocks that the next ones will write are provisioned. That
/// spares each of them an allocation in the host's filesystem.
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
    /// Locked for each step of reclaim, so that one runs at a time.
    reclaiming: Mutex<KeptBases>,
    /// A copy of their total, which can be read during a step.
    pub(crate) kept_base_bytes: AtomicU64,
    /// Tells reclaim to free the data that merge bases keep. A writer sets it when it has found no other space.
    gives_up_bases: AtomicBool,
    /// How often [`postpone_for_readers`](Self::postpone_for_readers) has put work off.
    postponed_steps: AtomicU64,
    /// What replaying the log found when the image was opened.
    pub(crate) recovery: Recovery,
    /// Read-locked during each step of compaction, so that a thread can wait for all that are under way.
    index_work: RwLock<()>,
    /// Locked by a writer that is freeing space in order to begin. If it finds none, it stores the count of commits,
    /// and others fail at once until that has changed.
    shortage: Mutex<Option<u64>>,
    commits: AtomicU64,
    /// How many commits are waiting for the commit lock.
    queued_commits: AtomicU64,
    /// Syncs since the timer's last tick.
    recent_syncs: AtomicU64,
    /// Whether anything has changed since the last checkpoint began.
    unsaved: AtomicBool,
    /// Blocks that open transactions have reserved.
    pub(crate) reserved_blocks: AtomicU64,
    /// Throttling delay that has accumulated and has not been slept yet.
    pending_delay_nanos: AtomicU64,
    signals: Signals,
    pub(crate) background: bool,
    unlogged: bool,
}

/// What the commit lock protects, besides the right to change the index and the version tree.
pub(crate) struct CommitState {
    /// The data blocks claimed and released since the last checkpoint began.
    space: Vec<SpaceChange>,
    ceilings: Ceilings,
    pub(crate) reclaim_queue: ReclaimQueue,
}

/// The superblock and catalog as the last checkpoint wrote them.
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

    /// The data blocks claimed and released since the last checkpoint began.
    pub(crate) fn unsaved_space(&self) -> Vec<SpaceChange> {
        self.commit_state.lock().space.clone()
    }

    /// Makes every commit so far durable.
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
