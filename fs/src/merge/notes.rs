//! What a merge leaves for later ones to find their bases by.
//!
//! A version has a *note* for each source that was merged into it, directly or through another. Snapshots and clones
//! inherit the notes, and a rollback takes them back. Every state in a note is pinned against folding, until a sweep
//! finds that no version notes it. A pin does not keep a state that has no descendants, so a note also lists where
//! other versions fork from the source's history, or may: those states outlive the source.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::successors;
use std::sync::atomic::Ordering;

use stratafs_engine::{Intent, Transaction, Version};

use super::Source;
use super::identity::{BASE, SOURCE};
use super::plan::Plan;
use crate::batch::Batch;
use crate::records::{GlobalKey, Key, MergeNote, Prefix, VersionRecord};
use crate::tree::Tree;
use crate::versions::Globals;
use crate::{Filesystem, Handle, Result, VersionKind};

/// How many notes a version keeps of sources that have left no state behind.
const MAX_LOST_NOTES: usize = 256;
/// How many versions a sweep may read for each event since the last one.
const VERSIONS_PER_EVENT: usize = 32;
const PINS_PER_TRANSACTION: usize = 500;

pub(super) type Notes = BTreeMap<Handle, MergeNote>;

impl Filesystem {
    pub(super) fn notes(&self, version: Version) -> Result<Notes> {
        let mut notes = Notes::new();
        self.engine.view(version)?.scan(Prefix::Merged, |key, value| {
            if let Key::Merged(source) = key {
                notes.insert(source, MergeNote::decode(value)?);
            }
            Ok(())
        })?;
        Ok(notes)
    }

    fn descends_from(&self, version: Version, state: Version) -> bool {
        self.engine.common_ancestor(version, state) == Some(state)
    }

    /// Whether a version other than its one child descends from a state, or may yet.
    fn is_fork(&self, state: Version) -> bool {
        self.engine.version(state).is_some_and(|info| info.held || info.children > 1)
    }

    /// One note that stands for two of one source.
    fn combine(&self, a: &MergeNote, b: &MergeNote) -> MergeNote {
        let latest = a.latest.max(b.latest);
        // After a rollback of the source, an earlier state is no ancestor of the latest.
        let matters = |&state: &Version| {
            state != latest && (self.is_fork(state) || self.lasts(state) && !self.descends_from(latest, state))
        };
        let others: BTreeSet<_> = a.states().chain(b.states()).filter(matters).collect();
        let mut others: Vec<_> = others.into_iter().rev().collect();
        others.sort_by_cached_key(|&state| self.engine.version(state).is_none_or(|info| info.children < 2));
        others.truncate(MergeNote::MAX_OTHERS);
        let added = [&a.added, &b.added].into_iter().filter(|range| !range.is_empty()).cloned();
        let added = added.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or_default();
        MergeNote { latest, added, others }
    }

    fn new_note(&self, plan: &Plan, source: Version, result: Version) -> MergeNote {
        let common = self.engine.common_ancestor(source, result);
        let history = successors(Some(source), |&state| self.engine.version(state)?.parent);
        let others = history.take_while(|&state| Some(state) > common).collect();
        let new = plan.fates.values().map(|fate| fate.identity).filter(|it| it.inodes[BASE] != it.inodes[SOURCE]);
        let numbers: BTreeSet<_> = new.filter_map(|it| it.inodes[SOURCE]).map(|inode| inode.0).collect();
        let added = numbers.first().zip(numbers.last()).map_or(0..0, |(&first, &last)| first..last + 1);
        MergeNote { latest: source, added, others }
    }

    /// Notes in `result` that it contains `source` and all that was merged into that. Returns the states to pin.
    pub(super) fn write_notes(
        &self,
        plan: &Plan,
        source: Source,
        target: Handle,
        result: Version,
    ) -> Result<BTreeSet<Version>> {
        let old = self.notes(result)?;
        let mut new = old.clone();
        for (origin, note) in self.notes(source.version)? {
            let known = new.entry(origin).or_insert_with(|| note.clone());
            if *known != note {
                *known = self.combine(known, &note);
            }
        }
        let own = self.new_note(plan, source.version, result);
        let own = self.combine(&own, new.get(&source.handle).unwrap_or(&own));
        let states = own.states().collect();
        new.insert(source.handle, own);
        self.prune(&mut new, source, target, result)?;

        let mut batch = Batch::new(self, result, None);
        for &origin in old.keys().filter(|origin| !new.contains_key(origin)) {
            batch.edit(0)?.delete(Key::Merged(origin))?;
        }
        for (&origin, note) in new.iter().filter(|&(origin, note)| old.get(origin) != Some(note)) {
            batch.edit(0)?.put(Key::Merged(origin), &note.encode())?;
        }
        batch.commit().map(|()| states)
    }

    /// Drops the notes that nothing will update and that tell nothing more, and the oldest of those that are lost.
    fn prune(&self, notes: &mut Notes, source: Source, target: Handle, result: Version) -> Result<()> {
        let globals = self.globals()?;
        let is_implied = |state| self.descends_from(result, state) || self.descends_from(source.version, state);
        let (mut lost, mut implied) = (Vec::new(), Vec::new());
        for (&origin, note) in notes.iter().filter(|&(&origin, _)| origin != source.handle) {
            let mut living = note.states().filter(|&state| self.lasts(state)).peekable();
            if living.peek().is_none() {
                lost.push((note.latest, origin));
            } else if self.lasts(note.latest)
                && living.all(is_implied)
                && (origin == target || globals.record(origin)?.is_none())
            {
                implied.push(origin);
            }
        }
        lost.sort();
        for origin in lost.into_iter().rev().skip(MAX_LOST_NOTES).map(|(_, origin)| origin).chain(implied) {
            notes.remove(&origin);
        }
        Ok(())
    }

    /// The caller holds the lock on names until it has committed.
    pub(super) fn pin_states(&self, transaction: &mut Transaction, states: &BTreeSet<Version>) -> Result<()> {
        let globals = self.globals()?;
        for &state in states {
            if self.lasts(state) && globals.get(GlobalKey::Pinned(state))?.is_none() {
                transaction.pin(state);
                transaction.put(Version::GLOBAL, &GlobalKey::Pinned(state).encode(), &[])?;
            }
        }
        Ok(())
    }

    /// Counts an event after which a state may be noted no more, and unpins all such once the events pay for that.
    pub(crate) fn release_merged_states(&self) {
        let events = self.events_since_sweep.fetch_add(1, Ordering::Relaxed) + 1;
        if events.is_power_of_two() {
            match self.sweep(events.saturating_mul(VERSIONS_PER_EVENT)) {
                Ok(true) => self.events_since_sweep.store(0, Ordering::Relaxed),
                Ok(false) => {}
                Err(error) => log::debug!("merged states stay pinned until the next sweep: {error}"),
            }
        }
    }

    /// Returns false, having done nothing, if there are more than `limit` versions to read.
    fn sweep(&self, limit: usize) -> Result<bool> {
        let _names = self.names.lock();
        let globals = self.globals()?;
        let pinned = globals.collect(GlobalKey::Pinned(Version::GLOBAL), |key| match key {
            GlobalKey::Pinned(state) => Some(state),
            _ => None,
        })?;
        if pinned.is_empty() {
            return Ok(true);
        }
        let Some(versions) = globals.held_versions(limit)? else { return Ok(false) };
        drop(globals);
        let mut noted = BTreeSet::new();
        for version in versions {
            noted.extend(self.notes(version)?.values().flat_map(MergeNote::states));
        }
        let is_idle = |state: &Version| !noted.contains(state) || self.engine.version(*state).is_none();
        for states in pinned.into_iter().filter(is_idle).collect::<Vec<_>>().chunks(PINS_PER_TRANSACTION) {
            let mut transaction = self.begin(Intent::Retire)?;
            for &state in states {
                transaction.unpin(state);
                transaction.delete(Version::GLOBAL, &GlobalKey::Pinned(state).encode())?;
            }
            transaction.commit()?;
        }
        Ok(true)
    }
}

impl Globals {
    /// Every named or hidden version, unless there are more than `limit`.
    fn held_versions(&self, limit: usize) -> Result<Option<BTreeSet<Version>>> {
        let mut versions = BTreeSet::new();
        let named = [VersionKind::Snapshot, VersionKind::Branch].map(|kind| GlobalKey::Named(kind, Handle(0)));
        for first in named.into_iter().chain([GlobalKey::Hidden(Version::GLOBAL)]) {
            self.scan(first, |key, value| {
                versions.insert(match key {
                    GlobalKey::Hidden(version) => version,
                    _ => VersionRecord::decode(value)?.version,
                });
                Ok(versions.len() <= limit)
            })?;
        }
        Ok((versions.len() <= limit).then_some(versions))
    }
}
