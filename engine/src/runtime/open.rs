//! Formatting an image, and opening one.
//!
//! To open an image:
//!
//! 1. Read the superblock, and the catalog that it names.
//! 2. Read the log, and mark the blocks that its records claim as allocated.
//! 3. Open the index from the catalog, and apply the records to it.
//! 4. Load the version tree.
//! 5. Unless the image is read-only, take a checkpoint of what was replayed, and start a new incarnation of the log.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Mutex, RwLock};

use super::checkpoint::PendingCheckpoint;
use super::counters::{Ceilings, Counters};
use super::{CommitState, Core, LastCheckpoint};
use crate::codec::ShortBytes;
use crate::device::Device;
use crate::index::{self, Batch, Index, IndexConfig, Op};
use crate::keys::Table;
use crate::options::check_image_size;
use crate::store::{Catalog, Disk, FIXED_EXTENTS, LogStart, Mirror, Store, Superblock};
use crate::types::Extent;
use crate::versions::{KeptBases, ReclaimQueue, VersionTree};
use crate::wal::{self, Log, Record, SpaceChange};
use crate::{BLOCK_BYTES, Error, FormatOptions, OpenOptions, Result, Version};

/// A sixty-fourth of the image, from 512 KiB to 64 MiB.
fn log_blocks(total_blocks: u64) -> u64 {
    (total_blocks / 64).clamp(128, 1 << 14)
}

fn index_config(format: &FormatOptions, options: &OpenOptions) -> IndexConfig {
    let buffer_bytes = options.buffer_bytes.unwrap_or(options.cache_bytes / 4).max(BLOCK_BYTES);
    IndexConfig {
        node_bytes: format.node_bytes,
        cache_bytes: options.cache_bytes.saturating_sub(buffer_bytes),
        buffer_bytes,
        level_ratio: format.level_ratio,
        stratify: format.stratify,
        paranoid: options.paranoid,
    }
}

pub(crate) fn format(device: Arc<dyn Device>, format: &FormatOptions) -> Result<()> {
    format.validate()?;
    check_image_size(device.size_bytes())?;
    let total_blocks = device.size_bytes() / BLOCK_BYTES as u64;
    let store = Arc::new(Store::new(Disk::new(device, false), total_blocks));
    // An earlier image may have had the same UUID, and its log must not pass for this one's.
    let earlier = Superblock::read_copy(&store.disk, FIXED_EXTENTS[0].start).ok().flatten();
    let (generation, incarnation) = earlier.map_or((0, 0), |earlier| (earlier.generation, earlier.log.incarnation));
    FIXED_EXTENTS.into_iter().try_for_each(|extent| store.occupy(extent))?;
    let ring = store.allocate_run(log_blocks(total_blocks)).ok_or(Error::NoSpace)?;

    let index = index::open(format.index, &store, index_config(format, &OpenOptions::default()), &[])?;
    let mut batch = Batch::default();
    batch.push(Op::Create { version: Version::GLOBAL });
    index.apply(&batch)?;
    let mut superblock = Superblock {
        format: format.clone(),
        features: Default::default(),
        total_blocks,
        generation,
        clean: true,
        log: LogStart { ring, incarnation, position: 0 },
        catalog: Mirror::default(),
    };
    format.features.iter().try_for_each(|&feature| superblock.add_feature(feature))?;
    let space = FIXED_EXTENTS.into_iter().chain([ring]).map(SpaceChange::Reserved).collect();
    let frozen = PendingCheckpoint { index: index.freeze(), space, log_position: 0 };
    frozen.publish(&store, &mut LastCheckpoint { superblock, catalog: Catalog::default() })
}

/// The key of the record that is there while a repair is under way.
pub(crate) fn repair_key() -> ShortBytes {
    Table::Counters.key(&[1])
}

/// `in_use` is given only for repair. Its blocks are then marked as allocated whatever the free-space map says, and
/// damage to anything that repair can rebuild is ignored.
pub(crate) fn open(device: Arc<dyn Device>, options: &OpenOptions, in_use: Option<&[Extent]>) -> Result<Core> {
    let started = Instant::now();
    let disk = Disk::new(device, options.read_only);
    let (superblock, behind) = Superblock::read(&disk, options.features)?;
    let store = Arc::new(Store::new(disk, superblock.total_blocks));
    let catalog = Catalog::load(&store, superblock.catalog)?;
    let (mut records, recovery) = wal::recover(&store.disk, &superblock, options.salvage)?;
    if let Some(in_use) = in_use {
        overrule_space(&store, &mut records, in_use)?;
    }
    // Every block that the log names is taken before the index can allocate any.
    for change in records.iter().flat_map(|record| &record.space) {
        if let SpaceChange::Written(extent, _) | SpaceChange::Reserved(extent) = *change {
            store.occupy(extent)?;
        }
    }
    let config = index_config(&superblock.format, options);
    let index = index::open(superblock.format.index, &store, config, &catalog.index_entries())?;
    // This comes before any other write, since the older copy may lead to blocks that the newer has released.
    behind.map_or(Ok(()), |index| superblock.catch_up(&store.disk, index))?;
    let record_count = records.len();
    let replayed = record_count > 0 || in_use.is_some();
    let (mut commit_state, tree) = replay(&store, &*index, records, in_use.is_some())?;
    if !options.read_only && in_use.is_none() && index.reader(Version::GLOBAL)?.get(&repair_key())?.is_some() {
        return Err(Error::damaged("image: a repair was interrupted; run `stratafs fsck -y` again"));
    }
    let mut last_checkpoint = LastCheckpoint { superblock, catalog };
    if !options.read_only {
        begin_incarnation(&store, &*index, &mut commit_state, &mut last_checkpoint, replayed)?;
    }
    store.set_checkpoint_bytes(index.buffered().device_bytes);
    log::debug!("opened: {} versions, {record_count} log records replayed, in {:.1?}", tree.len(), started.elapsed());
    Ok(Core {
        compression: options.compression.unwrap_or(last_checkpoint.superblock.format.compression),
        declared_features: options.features,
        features: RwLock::new(last_checkpoint.superblock.features.clone()),
        counters: Counters::new(commit_state.ceilings),
        log: Log::new(&last_checkpoint.superblock),
        background: options.background && !options.read_only,
        unlogged: options.unlogged,
        store,
        index,
        config,
        tree: RwLock::new(tree),
        commit_state: Mutex::new(commit_state),
        last_checkpoint: Mutex::new(last_checkpoint),
        staging: Default::default(),
        readahead: Default::default(),
        reclaiming: Mutex::new(KeptBases::new(options.keep_bases_bytes)),
        kept_base_bytes: Default::default(),
        gives_up_bases: Default::default(),
        postponed_steps: Default::default(),
        recovery,
        index_work: Default::default(),
        shortage: Default::default(),
        commits: Default::default(),
        queued_commits: Default::default(),
        recent_syncs: Default::default(),
        unsaved: Default::default(),
        reserved_blocks: Default::default(),
        pending_delay_nanos: Default::default(),
        signals: Default::default(),
    })
}

/// Enters the log's blocks and `in_use` in the free-space map, without the checks that a damaged map would fail.
fn overrule_space(store: &Store, records: &mut [Record], in_use: &[Extent]) -> Result<()> {
    store.reset_damaged_regions();
    for change in records.iter_mut().flat_map(|record| record.space.drain(..)) {
        match change {
            SpaceChange::Written(extent, _) | SpaceChange::Reserved(extent) => store.overrule(extent, true),
            SpaceChange::Released(extent) => store.overrule(extent, false),
        }?;
    }
    in_use.iter().try_for_each(|&extent| store.overrule(extent, true))
}

fn replay(
    store: &Store,
    index: &dyn Index,
    records: Vec<Record>,
    repairing: bool,
) -> Result<(CommitState, VersionTree)> {
    for record in &records {
        match index.apply(&record.batch) {
            Err(Error::Damaged(_)) if repairing => apply_around_damage(index, &record.batch)?,
            outcome => outcome?,
        }
    }
    let globals = index.reader(Version::GLOBAL)?;
    let tree = if repairing { VersionTree::salvage(index) } else { VersionTree::load(index) }?;
    let newest = tree.newest().unwrap_or(Version::GLOBAL);
    let ceilings = match Ceilings::load(&*globals) {
        Ok(ceilings) if ceilings.version > newest => ceilings,
        Ok(_) | Err(Error::Damaged(_)) if repairing => Ceilings::guess(newest),
        Ok(_) => return Err(Error::damaged("counters: a version has a number that was never given out")),
        Err(error) => return Err(error),
    };
    let mut commit_state = CommitState { space: Vec::new(), ceilings, reclaim_queue: ReclaimQueue::of(&tree) };
    records.into_iter().for_each(|record| commit_state.note_space(store, record.space));
    Ok((commit_state, tree))
}

/// Skips the changes to keys that the index has lost, which stay lost.
fn apply_around_damage(index: &dyn Index, batch: &Batch) -> Result<()> {
    batch.iter().try_for_each(|op| {
        let mut single = Batch::default();
        single.push(op);
        index.apply(&single).or_else(|error| if matches!(error, Error::Damaged(_)) { Ok(()) } else { Err(error) })
    })
}

/// Makes what was replayed durable, and starts an empty log. It gets a new incarnation number, so that replay never
/// mistakes a leftover block for part of it.
fn begin_incarnation(
    store: &Store,
    index: &dyn Index,
    commit_state: &mut CommitState,
    last_checkpoint: &mut LastCheckpoint,
    replayed: bool,
) -> Result<()> {
    let superblock = &mut last_checkpoint.superblock;
    superblock.clean = false;
    superblock.log.incarnation = superblock.log.incarnation.wrapping_add(1);
    if let Some(ring) = larger_ring(store, superblock) {
        let old = std::mem::replace(&mut superblock.log.ring, ring);
        commit_state.note_space(store, vec![SpaceChange::Reserved(ring), SpaceChange::Released(old)]);
    } else if !replayed {
        superblock.log.position = 0;
        superblock.generation = superblock.generation.wrapping_add(1);
        // A kill may have left the second copy unflushed, and one power cut must not be able to tear both.
        store.disk.flush()?;
        return superblock.write(&store.disk);
    }
    PendingCheckpoint { index: index.freeze(), space: std::mem::take(&mut commit_state.space), log_position: 0 }
        .publish(store, last_checkpoint)
}

/// Allocates a larger log if the image has grown to at least twice the size that its log was made for.
fn larger_ring(store: &Store, superblock: &Superblock) -> Option<Extent> {
    let (wanted, headroom) = (log_blocks(superblock.total_blocks), store.headroom());
    (wanted >= 2 * superblock.log.ring.blocks && headroom.spare >= headroom.reserve + 4 * wanted)
        .then(|| store.allocate_run(wanted))?
}
