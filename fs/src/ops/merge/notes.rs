//! What a merge leaves for later ones to find their bases by.
//!
//! A version has a *note* for each source that was merged into it, directly or through another. Snapshots and clones
//! inherit the notes, and a rollback takes them back. Every state in a note is [pinned](super::pins) against folding.
//!
//! A pin does not keep a state that has no descendants, so a state may be *lost*. A note therefore also lists where
//! other versions fork from the source's history, or may, since those states outlive the source. And it lists the first
//! state after each fork: two histories that overlap have such a state in common, which shows the overlap even when
//! both are lost. What is lost is never forgotten, because nothing tells whether another version has merged it too.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::{once, successors};
use std::ops::Range;

use stratafs_engine::Version;

use super::identity::{BASE, SOURCE};
use super::plan::Plan;
use crate::volume::Volume;
use crate::volume::batch::Batch;
use crate::volume::records::{Key, MergeRecord, Prefix};
use crate::volume::tree::Tree;
use crate::{Handle, Result};

/// The state of the source that is merged.
#[derive(Clone, Copy)]
pub(super) struct Source {
    pub(super) handle: Handle,
    pub(super) version: Version,
}

/// What a version contains of one source.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(super) struct Note {
    /// The state that was merged last.
    pub(super) latest: Version,
    /// Covers the number of every inode that the merges brought.
    pub(super) added: Range<u64>,
    /// The earlier states that a later merge may need.
    earlier: BTreeSet<Version>,
}

impl Note {
    pub(super) fn states(&self) -> impl Iterator<Item = Version> {
        once(self.latest).chain(self.earlier.iter().copied())
    }

    pub(super) fn lists(&self, state: Version) -> bool {
        state == self.latest || self.earlier.contains(&state)
    }
}

pub(super) type Notes = BTreeMap<Handle, Note>;

/// Replaces the records of one note.
fn store(batch: &mut Batch<'_>, source: Handle, old: Option<&Note>, new: Option<&Note>) -> Result<()> {
    let none = BTreeSet::new();
    let [before, after] = [old, new].map(|note| note.map_or(&none, |note| &note.earlier));
    for &state in before.difference(after) {
        batch.edit(0)?.delete(Key::MergedEarlier { source, state })?;
    }
    for &state in after.difference(before) {
        batch.edit(0)?.put(Key::MergedEarlier { source, state }, &[])?;
    }
    match new.map(|note| MergeRecord { latest: note.latest, added: note.added.clone() }) {
        Some(record) => batch.edit(0)?.put(Key::Merged(source), &record.encode()),
        None => batch.edit(0)?.delete(Key::Merged(source)),
    }
}

pub(super) fn read_notes(volume: &Volume, version: Version) -> Result<Notes> {
    let mut notes = Notes::new();
    volume.engine.view(version)?.scan(Prefix::Merged, |key, value| {
        match key {
            Key::Merged(source) => {
                let MergeRecord { latest, added } = MergeRecord::decode(value)?;
                notes.insert(source, Note { latest, added, earlier: BTreeSet::new() });
            }
            Key::MergedEarlier { source, state } if let Some(note) = notes.get_mut(&source) => {
                note.earlier.insert(state);
            }
            _ => {}
        }
        Ok(())
    })?;
    Ok(notes)
}

/// Whether a state exists, and is not waiting to be folded or dropped.
pub(super) fn lasts(volume: &Volume, state: Version) -> bool {
    volume.engine.version(state).is_some_and(|info| info.held || info.children > usize::from(info.pins == 0))
}

fn descends_from(volume: &Volume, version: Version, state: Version) -> bool {
    volume.engine.common_ancestor(version, state) == Some(state)
}

/// Whether a version other than its one child descends from a state, or may yet.
fn is_fork(volume: &Volume, state: Version) -> bool {
    volume.engine.version(state).is_some_and(|info| info.held || info.children > 1)
}

/// The ancestors of a state that last, nearest first.
fn lasting_ancestors(volume: &Volume, state: Version) -> impl Iterator<Item = Version> {
    successors(Some(state), |&state| volume.engine.version(state)?.parent).skip(1).filter(|&state| lasts(volume, state))
}

/// One note that stands for two of one source.
fn combine(volume: &Volume, a: &Note, b: &Note) -> Note {
    let latest = a.latest.max(b.latest);
    // Numbers fall along a path to the root, so no state of the notes lies above the oldest.
    let oldest = a.states().chain(b.states()).min();
    let ancestors: BTreeSet<_> = lasting_ancestors(volume, latest).take_while(|&state| Some(state) >= oldest).collect();
    let matters = |&state: &Version| {
        !lasts(volume, state)
            || is_fork(volume, state)
            || lasting_ancestors(volume, state).next().is_none_or(|parent| is_fork(volume, parent))
            // After a rollback of the source, an earlier state is no ancestor of the latest.
            || !ancestors.contains(&state)
    };
    let earlier = a.states().chain(b.states()).filter(|&state| state != latest).filter(matters).collect();
    let added = [&a.added, &b.added].into_iter().filter(|range| !range.is_empty()).cloned();
    let added = added.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or_default();
    Note { latest, added, earlier }
}

fn new_note(volume: &Volume, plan: &Plan, source: Version, result: Version) -> Note {
    let common = volume.engine.common_ancestor(source, result);
    let earlier = lasting_ancestors(volume, source).take_while(|&state| Some(state) > common).collect();
    let new = plan.fates.values().map(|fate| fate.identity).filter(|it| it.inodes[BASE] != it.inodes[SOURCE]);
    let numbers: BTreeSet<_> = new.filter_map(|it| it.inodes[SOURCE]).map(|inode| inode.0).collect();
    let added = numbers.first().zip(numbers.last()).map_or(0..0, |(&first, &last)| first..last + 1);
    Note { latest: source, added, earlier }
}

/// Notes in `result` that it contains `source` and all that was merged into that. Returns the states to pin.
pub(super) fn write_notes(
    volume: &Volume,
    plan: &Plan,
    source: Source,
    target: Handle,
    result: Version,
) -> Result<Vec<Version>> {
    let old = read_notes(volume, result)?;
    let mut new = old.clone();
    for (origin, note) in read_notes(volume, source.version)? {
        let known = new.entry(origin).or_insert_with(|| note.clone());
        if *known != note {
            *known = combine(volume, known, &note);
        }
    }
    let own = new_note(volume, plan, source.version, result);
    let own = combine(volume, &own, new.get(&source.handle).unwrap_or(&own));
    let states = own.states().collect();
    new.insert(source.handle, own);
    for origin in implied(volume, &new, source, target, result)? {
        new.remove(&origin);
    }

    let mut batch = Batch::new(volume, result, None);
    for &origin in old.keys().chain(new.keys().filter(|origin| !old.contains_key(origin))) {
        if old.get(&origin) != new.get(&origin) {
            store(&mut batch, origin, old.get(&origin), new.get(&origin))?;
        }
    }
    batch.commit().map(|()| states)
}

/// The sources whose notes nothing will update, and which tell no more than the ancestry of the two sides.
fn implied(volume: &Volume, notes: &Notes, source: Source, target: Handle, result: Version) -> Result<Vec<Handle>> {
    let is_implied = |state| {
        lasts(volume, state) && (descends_from(volume, result, state) || descends_from(volume, source.version, state))
    };
    let (globals, mut implied) = (volume.globals()?, Vec::new());
    for (&origin, note) in notes.iter().filter(|&(&origin, _)| origin != source.handle) {
        if note.states().all(is_implied) && (origin == target || globals.record(origin)?.is_none()) {
            implied.push(origin);
        }
    }
    Ok(implied)
}
