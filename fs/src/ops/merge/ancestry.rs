//! What is known of the past of a version: its parent, and its *merge parents*.
//!
//! Like a merge commit in git, a version records the state of each source that was merged into it. It also records what
//! had been merged into that source, so its own list is complete. Snapshots and clones inherit the list, and a rollback
//! takes it back.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::once;
use std::ops::Range;

use stratafs_engine::{Engine, Version};

use crate::volume::records::{Key, MergeRecord, Prefix};
use crate::volume::tree::Tree;
use crate::{Error, Handle, Result};

/// What a version contains of one source.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(super) struct MergeParent {
    /// The state that was merged last.
    pub(super) latest: Version,
    /// Covers the number of every inode that the merges brought.
    pub(super) added: Range<u64>,
    /// The earlier states that a later merge may need.
    pub(super) earlier: BTreeSet<Version>,
}

impl MergeParent {
    pub(super) fn states(&self) -> impl Iterator<Item = Version> {
        once(self.latest).chain(self.earlier.iter().copied())
    }

    pub(super) fn lists(&self, state: Version) -> bool {
        state == self.latest || self.earlier.contains(&state)
    }
}

/// By the source's handle.
pub(super) type MergeParents = BTreeMap<Handle, MergeParent>;

/// The history from which a merge's bases are chosen. A state's number is higher than that of any that it contains.
pub(super) trait Ancestry {
    fn parent(&self, state: Version) -> Result<Option<Version>>;

    fn merge_parents(&self, state: Version) -> Result<MergeParents>;

    /// Whether a state exists, and is not waiting for reclaim to remove it. Otherwise it is *lost*.
    fn is_alive(&self, state: Version) -> bool;
}

impl Ancestry for Engine {
    fn parent(&self, state: Version) -> Result<Option<Version>> {
        Ok(self.version(state).ok_or_else(Error::version_gone)?.parent)
    }

    fn merge_parents(&self, state: Version) -> Result<MergeParents> {
        let mut parents = MergeParents::new();
        self.view(state)?.scan(Prefix::Merged, |key, value| {
            match key {
                Key::Merged(source) => {
                    let MergeRecord { latest, added } = MergeRecord::decode(value)?;
                    parents.insert(source, MergeParent { latest, added, earlier: BTreeSet::new() });
                }
                Key::MergedEarlier { source, state } if let Some(parent) = parents.get_mut(&source) => {
                    parent.earlier.insert(state);
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(parents)
    }

    fn is_alive(&self, state: Version) -> bool {
        self.version(state).is_some_and(|info| info.held || info.children > usize::from(info.pins == 0))
    }
}
