//! Repairs the engine's own structures.
//!
//! The keys and windows of the versions are the source of truth. Everything else is derived from them, in this order:
//!
//! 1. Before the first write, every referenced block is marked as allocated, so that the repair cannot overwrite it.
//! 2. Key ranges that the index cannot read or heal are dropped, and read as empty from then on.
//! 3. Every version in the index gets a record. Its reference lists and change log are rebuilt by comparing it with its
//!    parent. Retired versions are then reclaimed without freeing any block, because their windows may refer to blocks
//!    that have been reused.
//! 4. Share counts and the free-space map are corrected by counting the references to every block.
//!
//! A marker key exists from step 2 until the end. It makes a writable open fail, and makes the next repair redo
//! every step.

use std::collections::HashSet;
use std::sync::Arc;

use super::blocks::{BlockCounts, Counter};
use super::walk::{Step, WindowChanges, compare, count_changes, scan_table};
use super::{Options, Survey};
use crate::codec::successor;
use crate::device::Device;
use crate::extent::{RefBlocks, WINDOW_BLOCKS};
use crate::keys::{Table, numbers, plain_key};
use crate::runtime::repair_key;
use crate::types::{BlockAddr, Extent};
use crate::versions::{ChangeEntry, ListId, Rebuilder, ReclaimCursor, ShareCounts};
use crate::wal::Record;
use crate::{Engine, Error, Intent, Result, Version};

/// Records in one commit.
const COMMIT_RECORDS: usize = 1024;

/// Repairs what `survey` found. The image must not have changed since the survey.
///
/// `restored` holds unversioned keys of the caller, with their values. They are written in the same checkpoint that
/// drops the unreadable key ranges, so no crash leaves them looking as if they had never existed.
pub fn repair(
    device: &Arc<dyn Device>,
    options: &Options<'_>,
    survey: &Survey,
    restored: &[(Vec<u8>, Vec<u8>)],
) -> Result<()> {
    let open = |in_use: &[Extent]| Engine::open_damaged(Arc::clone(device), &options.open_options(false), in_use);
    let engine = open(&survey.in_use)?;
    engine.core.store.verify_roots(&engine.core.last_checkpoint.lock().superblock)?;
    if survey.index_is_broken {
        engine.core.index.drop_lost()?;
    }
    engine.core.counters.skip_past(survey.newest_reference);
    commit(&engine, |edit| {
        edit.put(repair_key(), Vec::new());
        restored.iter().for_each(|(key, value)| edit.put(plain_key(key), value.clone()));
        Ok(())
    })?;
    engine.checkpoint()?;
    if survey.must_rebuild_accounting {
        rebuild_accounting(&engine, options)?;
    }
    engine.close()?;

    let engine = open(&[])?;
    correct_blocks(&engine, options)?;
    engine.checkpoint()?;
    commit(&engine, |edit| {
        edit.erase(repair_key());
        Ok(())
    })?;
    engine.close()
}

/// Unlike a transaction, this may change the accounting of any version, and never starts reclaim.
fn commit(engine: &Engine, mut rebuild: impl FnMut(&mut Rebuilder<'_, '_>) -> Result<()>) -> Result<()> {
    drop(engine.begin(Intent::Retire)?);
    engine.core.commit(Record::default(), Vec::new(), |accounting| rebuild(&mut Rebuilder::new(accounting)))?;
    engine.core.throttle(COMMIT_RECORDS);
    Ok(())
}

/// Removes the records of an unversioned table that `keep` does not accept.
fn prune(engine: &Engine, table: Table, keep: impl Fn(&[u8], &[u8]) -> bool) -> Result<()> {
    let mut range = table.range(&[]);
    loop {
        let mut keys = Vec::new();
        compare([None, Some(&engine.view(Version::GLOBAL)?)], &range, |key, _, value| {
            keys.extend((!keep(key, value.unwrap_or_default())).then(|| key.to_vec()));
            Ok(keys.len() < COMMIT_RECORDS)
        })?;
        let Some(last) = keys.last() else { return Ok(()) };
        range.start.clone_from(last);
        commit(engine, |edit| {
            keys.iter().for_each(|key| edit.erase(key.clone()));
            Ok(())
        })?;
    }
}

fn rebuild_accounting(engine: &Engine, options: &Options<'_>) -> Result<()> {
    let tree = engine.core.tree.read().clone();
    // Each change log must belong to one version. On a clash, a version falls back to the log with its own number.
    let mut lists = HashSet::new();
    let mut list_of = |version: Version, list: ListId| {
        let is_free = list.0 == version.0 || tree.record(Version(list.0)).is_err();
        let list = if is_free && !lists.contains(&list.0) { list } else { ListId(version.0) };
        lists.insert(list.0);
        list
    };
    let nodes: Vec<_> =
        tree.records().map(|(version, node)| (version, node.parent, list_of(version, node.change_log.list))).collect();
    prune(engine, Table::Versions, |key, _| numbers(key).is_ok_and(|[version]| tree.record(Version(version)).is_ok()))?;
    for batch in nodes.chunks(COMMIT_RECORDS) {
        commit(engine, |edit| batch.iter().try_for_each(|&(version, ..)| edit.rewrite_record(version)))?;
    }
    prune(engine, Table::Livelist, |_, _| false)?;
    prune(engine, Table::Deadlist, |_, _| false)?;
    prune(engine, Table::Shares, |key, value| numbers::<1>(key).is_ok() && ShareCounts::decode(value).is_ok())?;
    prune(engine, Table::ChangeLog, |key, value| {
        numbers(key).is_ok_and(|[list, _, _]| lists.contains(&list)) && ChangeEntry::decode(value).is_ok()
    })?;
    let (change_counts, _) = count_changes(&engine.view(Version::GLOBAL)?)?;
    for (done, &(version, base, list)) in nodes.iter().enumerate() {
        (options.progress)("rebuilding", done as u64, nodes.len() as u64);
        commit(engine, |edit| edit.reset_lists(version, list, change_counts.get(&list.0).copied().unwrap_or(0)))?;
        rebuild_ref_lists(engine, Step { version, base })?;
        base.map_or(Ok(()), |parent| log_changed_keys(engine, options, parent, version))?;
    }
    // Children come first, because how a version is reclaimed depends on how many children it has left.
    for &(version, ..) in nodes.iter().rev() {
        let mut next = Some(ReclaimCursor::default());
        while let Some(resume) = next.take() {
            commit(engine, |edit| edit.reclaim_without_freeing(version, resume.clone()).map(|resume| next = resume))?;
        }
    }
    Ok(())
}

fn rebuild_ref_lists(engine: &Engine, step: Step) -> Result<()> {
    let version = step.version;
    let mut windows = WindowChanges::exact(engine, step);
    while let Some(changes) = windows.next_batch()?.map(|batch| batch.changes) {
        commit(engine, |edit| {
            changes.iter().try_for_each(|change| {
                edit.enter_window(version, &change.old, &change.new)?;
                step.base.map_or(Ok(()), |_| edit.ensure_logged(version, change.object, Some(change.index)))
            })
        })?;
    }
    let oldest = match engine.view(Version::GLOBAL)?.scan(Table::Livelist.range(&[version.0])).next()? {
        Some((key, value)) => RefBlocks::decode(key, value)?.reference,
        None => return Ok(()),
    };
    commit(engine, |edit| edit.set_oldest_live(version, oldest))
}

fn log_changed_keys(engine: &Engine, options: &Options<'_>, parent: Version, version: Version) -> Result<()> {
    let mut rest = Some(Table::Plain.range(&[]));
    while let Some(range) = rest.take() {
        let mut objects = Vec::new();
        compare([Some(&engine.view(parent)?), Some(&engine.view(version)?)], &range, |key, old, new| {
            objects.extend((old != new).then(|| (options.object_of_key)(&key[1..])).flatten());
            rest = (objects.len() == COMMIT_RECORDS).then(|| successor(key)..range.end.clone());
            Ok(rest.is_none())
        })?;
        commit(engine, |edit| objects.iter().try_for_each(|&object| edit.ensure_logged(version, object, None)))?;
    }
    Ok(())
}

fn correct_blocks(engine: &Engine, options: &Options<'_>) -> Result<()> {
    let mut counts = BlockCounts::new(options.aggregator_bytes());
    counts.add_all_but_data(engine, &mut Survey::default())?;
    let damage = scan_table(&engine.view(Version::GLOBAL)?, Table::Livelist.range(&[]), |key, value| {
        counts.add_reference(RefBlocks::decode(key, value)?, Counter::Data)
    })?;
    damage.into_iter().next().map_or(Ok::<_, Error>(()), Err)?;
    // Blocks past the end of the image are counted as metadata, so that removing a reference to one never frees it.
    let total_blocks = engine.core.store.headroom().total;
    let beyond = Extent { start: BlockAddr(total_blocks), blocks: u64::MAX - total_blocks };
    counts.add(beyond, Counter::Structure, 1)?;
    counts.sweep(|run| {
        if run.count(Counter::Allocated) != u64::from(run.users() > 0) {
            engine.core.store.overrule(run.extent, run.users() > 0)?;
            engine.core.note_unsaved();
        }
        // Metadata counts as one more reference, so that removing file data that overlaps it does not free its blocks.
        let extras = if run.count(Counter::Data) == 0 { 0 } else { run.users() - 1 };
        if extras != run.count(Counter::Extra) {
            for first in (0..run.extent.blocks).step_by(WINDOW_BLOCKS) {
                let blocks = (run.extent.blocks - first).min(WINDOW_BLOCKS as u64);
                commit(engine, |edit| {
                    edit.set_share_counts(Extent { start: run.extent.start.plus(first), blocks }, extras)
                })?;
            }
        }
        Ok(())
    })
}
