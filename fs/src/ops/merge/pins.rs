//! Pinning the states that are [merge parents](super::ancestry), and unpinning those that no version lists any more.
//!
//! Finding those takes a *sweep* over the merge parents of all versions. Its cost is amortised: it runs only after a
//! number of merges, rollbacks and deletions that is in proportion to what it has to read.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering;

use stratafs_engine::{Intent, Version};

use super::ancestry::Ancestry;
use super::ancestry::MergeParent;
use crate::volume::Volume;
use crate::volume::globals::Globals;
use crate::volume::records::{GlobalKey, VersionRecord};
use crate::{Handle, Result, VersionKind};

/// How many versions, and how many merge parents, a sweep may read for each event since the last one.
const VERSIONS_PER_EVENT: usize = 32;
const PARENTS_PER_EVENT: usize = 4096;
const PINS_PER_TRANSACTION: usize = 500;

/// A named or hidden version must list the states already, or a sweep would unpin them again.
pub(super) fn pin_states(volume: &Volume, states: &[Version]) -> Result<()> {
    for states in states.chunks(PINS_PER_TRANSACTION) {
        let mut transaction = volume.begin(Intent::Shrink)?;
        let _names = volume.names.lock();
        let globals = volume.globals()?;
        for &state in states {
            if volume.engine.is_alive(state) && globals.get(GlobalKey::Pinned(state))?.is_none() {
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
    /// Counts a merge, a rollback or a deletion, and sweeps if there have been enough of them.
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

/// Unpins unused states. Returns false, having changed nothing, if there is too much to read for that many `events`.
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
    let Some(versions) = live_versions(&globals, events.saturating_mul(VERSIONS_PER_EVENT))? else {
        return Ok(false);
    };
    drop(globals);
    let (mut listed, mut parent_count) = (BTreeSet::new(), 0);
    for version in versions {
        let parents = volume.engine.merge_parents(version)?;
        parent_count += parents.len();
        if parent_count > events.saturating_mul(PARENTS_PER_EVENT) {
            return Ok(false);
        }
        listed.extend(parents.values().flat_map(MergeParent::states));
    }
    let is_idle = |state: &Version| !listed.contains(state) || volume.engine.version(*state).is_none();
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
fn live_versions(globals: &Globals, limit: usize) -> Result<Option<BTreeSet<Version>>> {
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
