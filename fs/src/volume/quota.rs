//! How much more data a branch with a quota may take.
//!
//! What counts is the data that the branch added and that no other version sees. The engine keeps a running total for
//! each of its versions, so the figure is the leaf's total plus those of the retired ancestors that only this leaf
//! descends from. Reclaim soon folds such an ancestor into the leaf. Until then its total includes what the branch has
//! deleted since, so near the quota the exact figure is worked out, and cached.
//!
//! The limit is applied by the commit itself, which alone knows what a write adds after compression and what it frees.

use parking_lot::Mutex;
use stratafs_engine::{Engine, Version};

use crate::{Error, Result};

/// More than one transaction of a file operation can add.
const NEAR_BYTES: u64 = 16 << 20;

/// What one branch remembers between its writes: how much of its retired ancestors' data it still sees.
#[derive(Default)]
pub(crate) struct QuotaCache(Mutex<Option<(Basis, u64)>>);

/// A leaf, the total of its retired ancestors, and all the data that it inherits.
type Basis = (Version, u64, u64);

impl QuotaCache {
    /// The bytes that `leaf` may still add. Far from the quota, the answer may be too low.
    pub(crate) fn room(&self, engine: &Engine, leaf: Version, quota_bytes: u64) -> Result<u64> {
        let (own, bound) = engine.unshared_bytes(leaf)?;
        let room = |inherited: u64| quota_bytes.saturating_sub(own).saturating_sub(inherited);
        if bound == 0 {
            return Ok(room(0));
        }
        let (basis, mut cached) = ((leaf, bound, seen_bytes(engine, leaf).saturating_sub(own)), self.0.lock());
        match *cached {
            Some((known, inherited)) if known == basis => return Ok(room(inherited)),
            _ if room(bound) >= NEAR_BYTES => return Ok(room(bound)),
            _ => {}
        }
        let exclusive = engine.exclusive_bytes()?.get(&leaf).copied().unwrap_or(0);
        let inherited = exclusive.saturating_sub(own).min(bound);
        *cached = Some((basis, inherited));
        Ok(room(inherited))
    }
}

fn seen_bytes(engine: &Engine, version: Version) -> u64 {
    engine.version(version).map_or(0, |info| info.stored_bytes)
}

/// Refuses to replace the frozen state `before` of a branch by its child `draft`, if the branch would then hold more
/// than it did and more than its quota.
pub(crate) fn check_switch(engine: &Engine, quota_bytes: Option<u64>, before: Version, draft: Version) -> Result<()> {
    let Some(quota_bytes) = quota_bytes else { return Ok(()) };
    let seen = |version| seen_bytes(engine, version);
    let ((own, inherited), (added, _)) = (engine.unshared_bytes(before)?, engine.unshared_bytes(draft)?);
    let held = own.saturating_add(inherited).min(seen(before));
    // Which of the dropped data was the branch's alone is not known yet, so it gets the benefit of the doubt.
    let freed = seen(before).saturating_add(added).saturating_sub(seen(draft)).min(held);
    if added > freed && (held - freed).saturating_add(added) > quota_bytes { Err(Error::over_quota()) } else { Ok(()) }
}
