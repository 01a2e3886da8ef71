//! The task that takes and thins automatic snapshots when the retention rules say so, and deletes expired versions.

use std::time::{Duration, SystemTime};

use super::alarm::Alarm;
use super::coherence::Coherence;
use super::expiry;
use super::state::MountState;
use crate::Result;

/// A sleep does not count time spent suspended, nor changes to the clock, so none is longer than this.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
const SHORTEST_SLEEP: Duration = Duration::from_millis(10);

/// Returns when the mount ends.
pub(super) fn run(mount: &MountState, coherence: &Coherence, alarm: &Alarm) {
    let step = || -> Result<Option<Duration>> {
        let Some(due) = mount.fs.retention_due()? else { return Ok(None) };
        let remaining = SystemTime::from(due).duration_since(mount.fs.now().into()).unwrap_or_default();
        if remaining.is_zero() {
            if mount.is_read_only() {
                return Ok(Some(LONGEST_SLEEP));
            }
            coherence.apply_retention()?;
        }
        Ok(Some(remaining))
    };
    let or_later = |what: &str, outcome: Result<Option<Duration>>| {
        outcome.inspect_err(|error| log::warn!("cannot {what}: {error}")).unwrap_or(Some(LONGEST_SLEEP))
    };
    loop {
        let retention = or_later("take or thin automatic snapshots", step());
        let expiry = or_later("delete expired versions", expiry::step(mount, coherence));
        let sleep = retention.into_iter().chain(expiry).min().map(|sleep| sleep.clamp(SHORTEST_SLEEP, LONGEST_SLEEP));
        if !alarm.sleep(sleep) {
            return;
        }
    }
}
