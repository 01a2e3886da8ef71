//! The base of a merge, and what a merge leaves for the next one to find its base by.
//!
//! A version contains its ancestors, and the states that were merged into it. The latter are recorded in the version
//! itself, so a snapshot or a clone inherits them and a rollback takes them back. The base is the newest version that
//! both sides contain. A merged state is pinned while its source and target exist; once it has folded away, an older
//! base serves, which can only give more conflicts or bring again what the target has undone.

use std::collections::BTreeMap;

use stratafs_engine::{Transaction, Version};

use super::Source;
use crate::batch::Batch;
use crate::records::{GlobalKey, Key, Prefix, decode_number, encode_number};
use crate::tree::Tree;
use crate::{Filesystem, Handle, Result};

impl Filesystem {
    /// The state of each source that was last merged into a version.
    fn merged_states(&self, version: Version) -> Result<BTreeMap<Handle, Version>> {
        let mut states = BTreeMap::new();
        self.engine.view(version)?.scan(Prefix::Merged, |key, value| {
            if let Key::Merged(source) = key {
                states.insert(source, Version(decode_number(value)?));
            }
            Ok(())
        })?;
        Ok(states)
    }

    /// `None` if the two have nothing in common.
    pub(super) fn merge_base(&self, source: Version, target: Version) -> Result<Option<Version>> {
        let (in_source, in_target) = (self.merged_states(source)?, self.merged_states(target)?);
        let mut pairs = Vec::new();
        pairs.extend(in_source.iter().map(|(&origin, &state)| (origin, state, target)));
        for (&origin, &state) in &in_target {
            pairs.push((origin, state, source));
            pairs.extend(in_source.get(&origin).map(|&other| (origin, state, other)));
        }
        let mut base = self.engine.common_ancestor(source, target);
        for (origin, a, b) in pairs {
            if let Some(common) = self.engine.common_ancestor(a, b).filter(|&common| Some(common) > base)
                && self.will_last(common, origin)?
            {
                base = Some(common);
            }
        }
        Ok(base)
    }

    /// Whether a state of `origin` is safe from folding.
    fn will_last(&self, state: Version, origin: Handle) -> Result<bool> {
        let Some(info) = self.engine.version(state) else { return Ok(false) };
        let mut lasts = info.held || info.children > 1;
        if !lasts && info.children == 1 {
            self.globals()?.scan(GlobalKey::MergedFrom { source: origin, target: Handle(0) }, |key, pinned| {
                let same_source = matches!(key, GlobalKey::MergedFrom { source, .. } if source == origin);
                lasts = same_source && decode_number(pinned)? == state.0;
                Ok(same_source && !lasts)
            })?;
        }
        Ok(lasts)
    }

    /// Notes in `result` that it contains `source` and all that was merged into that, and drops notes of states that
    /// no longer exist.
    pub(super) fn record_merged_states(&self, source: Source, target: Handle, result: Version) -> Result<()> {
        let old = self.merged_states(result)?;
        let mut new = old.clone();
        for (origin, state) in self.merged_states(source.version)? {
            new.entry(origin).and_modify(|known| *known = state.max(*known)).or_insert(state);
        }
        new.insert(source.handle, source.version);
        new.retain(|&origin, &mut state| origin != target && self.engine.version(state).is_some());
        let mut batch = Batch::new(self, result, None);
        for &origin in old.keys().filter(|origin| !new.contains_key(origin)) {
            batch.edit(0)?.delete(Key::Merged(origin))?;
        }
        for (&origin, state) in new.iter().filter(|&(origin, state)| old.get(origin) != Some(state)) {
            batch.edit(0)?.put(Key::Merged(origin), &encode_number(state.0))?;
        }
        batch.commit()
    }

    /// Keeps `source` as the base of its next merge into `target`. The caller holds the lock on names.
    pub(super) fn pin_merge_base(&self, transaction: &mut Transaction, source: Source, target: Handle) -> Result<()> {
        let (globals, Source { handle: source, version }) = (self.globals()?, source);
        if globals.record(source)?.is_some() {
            globals.release_merge_base(transaction, source, target)?;
            transaction.pin(version);
            let key = GlobalKey::MergedFrom { source, target };
            transaction.put(Version::GLOBAL, &key.encode(), &encode_number(version.0))?;
            transaction.put(Version::GLOBAL, &GlobalKey::MergedInto { target, source }.encode(), &[])?;
        }
        Ok(())
    }
}
