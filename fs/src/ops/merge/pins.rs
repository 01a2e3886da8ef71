//! Keeping the states that [notes](super::notes) list from folding, until a sweep finds that no version notes them.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering;

use stratafs_engine::{Intent, Version};

use super::notes;
use super::notes::Note;
use crate::volume::Volume;
use crate::volume::globals::Globals;
use crate::volume::records::{GlobalKey, VersionRecord};
use crate::{Handle, Result, VersionKind};

/// How many versions, and how many notes, a sweep may read for each event since the last one.
const VERSIONS_PER_EVENT: usize = 32;
const NOTES_PER_EVENT: usize = 4096;
const PINS_PER_TRANSACTION: usize = 500;

/// A named or hidden version must note the states already, or a sweep would let them go again.
pub(super) fn pin_states(volume: &Volume, states: &[Version]) -> Result<()> {
    for states in states.chunks(PINS_PER_TRANSACTION) {
        let mut transaction = volume.begin(Intent::Shrink)?;
        let _names = volume.names.lock();
        let globals = volume.globals()?;
        for &state in states {
            if notes::lasts(volume, state) && globals.get(GlobalKey::Pinned(state))?.is_none() {
                transaction.pin(state);
                transaction.put(Version::GLOBAL, &GlobalKey::Pinned(state).encode(), &[])?;
            }
        }
        drop(globals);
        transaction.commit()?;
    }
    Ok(())
}

/// Decides when to scan for pins that are no longer needed.
#[derive(Default)]
pub(crate) struct MergePins {
    /// Merges, rollbacks and deletions since the last complete scan.
    events_since_sweep: AtomicUsize,
}

impl MergePins {
    /// Counts an event after which a state may be noted no more, and unpins all such once the events pay for that.
    pub(crate) fn count_event(&self, volume: &Volume) {
        let events = self.events_since_sweep.fetch_add(1, Ordering::Relaxed) + 1;
        if events.is_power_of_two() {
            match sweep(volume, events) {
                Ok(true) => self.events_since_sweep.store(0, Ordering::Relaxed),
                Ok(false) => {}
                Err(error) => log::debug!("merged states stay pinned until the next sweep: {error}"),
            }
        }
    }
}

/// Returns false, having changed nothing, if there is more to read than the `events` pay for.
fn sweep(volume: &Volume, events: usize) -> Result<bool> {
    let _names = volume.names.lock();
    let globals = volume.globals()?;
    let pinned = globals.collect(GlobalKey::Pinned(Version::GLOBAL), |key| match key {
        GlobalKey::Pinned(state) => Some(state),
        _ => None,
    })?;
    if pinned.is_empty() {
        return Ok(true);
    }
    let Some(versions) = held_versions(&globals, events.saturating_mul(VERSIONS_PER_EVENT))? else {
        return Ok(false);
    };
    drop(globals);
    let (mut noted, mut note_count) = (BTreeSet::new(), 0);
    for version in versions {
        let notes = notes::read_notes(volume, version)?;
        note_count += notes.len();
        if note_count > events.saturating_mul(NOTES_PER_EVENT) {
            return Ok(false);
        }
        noted.extend(notes.values().flat_map(Note::states));
    }
    let is_idle = |state: &Version| !noted.contains(state) || volume.engine.version(*state).is_none();
    for states in pinned.into_iter().filter(is_idle).collect::<Vec<_>>().chunks(PINS_PER_TRANSACTION) {
        let mut transaction = volume.begin(Intent::Retire)?;
        for &state in states {
            transaction.unpin(state);
            transaction.delete(Version::GLOBAL, &GlobalKey::Pinned(state).encode())?;
        }
        transaction.commit()?;
    }
    Ok(true)
}

/// Every named or hidden version, unless there are more than `limit`.
fn held_versions(globals: &Globals, limit: usize) -> Result<Option<BTreeSet<Version>>> {
    let mut versions = BTreeSet::new();
    let named = [VersionKind::Snapshot, VersionKind::Branch].map(|kind| GlobalKey::Named(kind, Handle(0)));
    for first in named.into_iter().chain([GlobalKey::Hidden(Version::GLOBAL)]) {
        globals.scan(first, |key, value| {
            versions.insert(match key {
                GlobalKey::Hidden(version) => version,
                _ => VersionRecord::decode(value)?.version,
            });
            Ok(versions.len() <= limit)
        })?;
    }
    Ok((versions.len() <= limit).then_some(versions))
}
