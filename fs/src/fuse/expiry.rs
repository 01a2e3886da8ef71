//! Deletes the versions that have expired, once nothing uses them. It runs in the task of the retention rules.

use std::cell::{LazyCell, RefCell};
use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use super::coherence::Coherence;
use super::processes;
use super::state::MountState;
use crate::{Handle, Result};

/// Nothing tells the daemon when a process leaves a directory, so it looks again after this long.
const RECHECK: Duration = Duration::from_secs(3);

/// Does what is due, and returns how long it is until the next time.
pub(super) fn step(mount: &MountState, coherence: &Coherence) -> Result<Option<Duration>> {
    let until_next = || -> Result<_> {
        let remaining = |time| SystemTime::from(time).duration_since(mount.fs.now().into()).unwrap_or_default();
        Ok(mount.fs.next_expiry()?.map(remaining))
    };
    match until_next()? {
        Some(Duration::ZERO) if mount.is_read_only() => return Ok(Some(RECHECK)),
        Some(Duration::ZERO) => {}
        later => return Ok(later),
    }
    let entered = LazyCell::new(|| versions_of_processes(mount));
    let is_in_use = |version| {
        version == mount.ids.mounted || !mount.nodes.open_in(version).is_empty() || entered.contains(&version)
    };
    mount.fs.delete_expired(&is_in_use)?.iter().for_each(|version| coherence.drop_version(version));
    Ok(until_next()?.map(|remaining| if remaining.is_zero() { RECHECK } else { remaining }))
}

/// The versions in which any process has a file or its working directory. Only `/proc` shows the latter.
fn versions_of_processes(mount: &MountState) -> HashSet<Handle> {
    let versions = RefCell::new(HashSet::new());
    if let Some(device) = mount.device_number() {
        // Wanting none makes the search go through every file of every process.
        processes::using(device, |node| {
            versions.borrow_mut().insert(node.handle());
            false
        });
    }
    versions.into_inner()
}
