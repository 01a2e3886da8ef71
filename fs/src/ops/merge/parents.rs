//! Recording a merge in the [merge parents](super::ancestry) of its result, from which later merges find their bases.
//!
//! The engine removes a state that has no name and only one child. So each recorded state is [pinned](super::pins),
//! which keeps its records, though not its data, for as long as it has any descendant. Without one it is lost. To limit
//! the harm, two more kinds of state from the source's history are recorded:
//!
//! - Those at which another version forks off, or may yet. They outlive the source.
//! - The first state after each such fork. Two histories that overlap have one of these in common, so the overlap shows
//!   even when both are lost.
//!
//! A lost state stays in the record for ever, because nothing tells whether another version has merged it too.

use std::collections::BTreeSet;
use std::iter::successors;
use std::ops::Range;

use stratafs_engine::Version;

use super::ancestry::{Ancestry, MergeParent, MergeParents};
use super::pins;
use crate::volume::Volume;
use crate::volume::batch::Batch;
use crate::volume::records::{Key, MergeRecord};
use crate::{Handle, Result};

/// The state of the source that is merged.
#[derive(Clone, Copy)]
pub(super) struct Source {
    pub(super) handle: Handle,
    pub(super) version: Version,
}

/// Replaces the records of one merge parent.
fn store(batch: &mut Batch<'_>, source: Handle, old: Option<&MergeParent>, new: Option<&MergeParent>) -> Result<()> {
    let none = BTreeSet::new();
    let [before, after] = [old, new].map(|merged| merged.map_or(&none, |merged| &merged.earlier));
    for &state in before.difference(after) {
        batch.edit(0)?.delete(Key::MergedEarlier { source, state })?;
    }
    for &state in after.difference(before) {
        batch.edit(0)?.put(Key::MergedEarlier { source, state }, &[])?;
    }
    match new.map(|merged| MergeRecord { latest: merged.latest, added: merged.added.clone() }) {
        Some(record) => batch.edit(0)?.put(Key::Merged(source), &record.encode()),
        None => batch.edit(0)?.delete(Key::Merged(source)),
    }
}

fn descends_from(volume: &Volume, version: Version, state: Version) -> bool {
    volume.engine.common_ancestor(version, state) == Some(state)
}

/// Whether a version other than its one child descends from a state, or may yet.
fn is_fork(volume: &Volume, state: Version) -> bool {
    volume.engine.version(state).is_some_and(|info| info.held || info.children > 1)
}

/// The ancestors of a state that are alive, nearest first.
fn living_ancestors(volume: &Volume, state: Version) -> impl Iterator<Item = Version> {
    successors(Some(state), |&state| volume.engine.version(state)?.parent)
        .skip(1)
        .filter(|&state| volume.engine.is_alive(state))
}

/// Combines two merge parents of the same source, and leaves out the states that no later merge can need.
fn combine(volume: &Volume, a: &MergeParent, b: &MergeParent) -> MergeParent {
    let latest = a.latest.max(b.latest);
    // Numbers fall along a path to the root, so none of their states lies above the oldest.
    let oldest = a.states().chain(b.states()).min();
    let ancestors: BTreeSet<_> = living_ancestors(volume, latest).take_while(|&state| Some(state) >= oldest).collect();
    let matters = |&state: &Version| {
        !volume.engine.is_alive(state)
            || is_fork(volume, state)
            || living_ancestors(volume, state).next().is_none_or(|parent| is_fork(volume, parent))
            // After a rollback of the source, an earlier state is no ancestor of the latest.
            || !ancestors.contains(&state)
    };
    let earlier = a.states().chain(b.states()).filter(|&state| state != latest).filter(matters).collect();
    let added = [&a.added, &b.added].into_iter().filter(|range| !range.is_empty()).cloned();
    let added = added.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or_default();
    MergeParent { latest, added, earlier }
}

fn new_parent(volume: &Volume, added: Range<u64>, source: Version, result: Version) -> MergeParent {
    let common = volume.engine.common_ancestor(source, result);
    let earlier = living_ancestors(volume, source).take_while(|&state| Some(state) > common).collect();
    MergeParent { latest: source, added, earlier }
}

/// Records in `result` that it contains `source` and all that was merged into that, and pins the new states.
pub(super) fn record_merge(
    volume: &Volume,
    added: Range<u64>,
    source: Source,
    target: Handle,
    result: Version,
) -> Result<()> {
    let mut stored = volume.engine.merge_parents(result)?;
    let mut inherited = stored.clone();
    for (origin, merged) in volume.engine.merge_parents(source.version)? {
        let known = inherited.entry(origin).or_insert_with(|| merged.clone());
        if *known != merged {
            *known = combine(volume, known, &merged);
        }
    }
    loop {
        let fresh = new_parent(volume, added.clone(), source.version, result);
        let own = combine(volume, &fresh, inherited.get(&source.handle).unwrap_or(&fresh));
        let mut new = inherited.clone();
        new.insert(source.handle, own.clone());
        for origin in implied(volume, &new, source, target, result)? {
            new.remove(&origin);
        }
        store_all(volume, result, &stored, &new)?;
        pins::pin_states(volume, &Vec::from_iter(own.states()))?;
        // Reclaim may have removed a state before it was pinned. Left in the record, it would count as lost for ever.
        if fresh.earlier.intersection(&own.earlier).all(|&state| volume.engine.is_alive(state)) {
            return Ok(());
        }
        stored = new;
    }
}

fn store_all(volume: &Volume, version: Version, old: &MergeParents, new: &MergeParents) -> Result<()> {
    let mut batch = Batch::new(volume, version, None);
    for &origin in old.keys().chain(new.keys().filter(|origin| !old.contains_key(origin))) {
        if old.get(&origin) != new.get(&origin) {
            store(&mut batch, origin, old.get(&origin), new.get(&origin))?;
        }
    }
    batch.commit()
}

/// The sources that will never be merged again, and whose states are all plain ancestors of one of the two sides.
fn implied(
    volume: &Volume,
    parents: &MergeParents,
    source: Source,
    target: Handle,
    result: Version,
) -> Result<Vec<Handle>> {
    let is_implied = |state| {
        volume.engine.is_alive(state)
            && (descends_from(volume, result, state) || descends_from(volume, source.version, state))
    };
    let (globals, mut implied) = (volume.globals()?, Vec::new());
    for (&origin, merged) in parents.iter().filter(|&(&origin, _)| origin != source.handle) {
        if merged.states().all(is_implied) && (origin == target || globals.record(origin)?.is_none()) {
            implied.push(origin);
        }
    }
    Ok(implied)
}
