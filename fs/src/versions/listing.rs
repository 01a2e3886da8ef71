//! Listing named versions, one by one or as a tree.

use std::collections::HashMap;

use stratafs_engine::Version;

use super::{Globals, NamedVersion};
use crate::records::{GlobalKey, VersionRecord};
use crate::{Filesystem, Handle, Result, VersionKind};

/// A named version and its place among the others.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct TreeEntry {
    /// The version.
    pub version: NamedVersion,
    /// The nearest snapshot that it descends from.
    pub parent: Option<Handle>,
    /// The bytes of data that it sees.
    pub logical_bytes: u64,
    /// The stored bytes of the data that no other version sees.
    pub exclusive_bytes: u64,
}

impl Globals {
    fn scan_named(
        &self,
        kind: VersionKind,
        after: Handle,
        mut visit: impl FnMut(Handle, VersionRecord) -> bool,
    ) -> Result<()> {
        self.scan(GlobalKey::Named(kind, Handle(after.0.saturating_add(1))), |key, value| match key {
            GlobalKey::Named(found, handle) if found == kind => Ok(visit(handle, VersionRecord::decode(value)?)),
            _ => Ok(false),
        })
    }

    fn all_named(&self) -> Result<Vec<(Handle, VersionKind, VersionRecord)>> {
        let mut named = Vec::new();
        for kind in [VersionKind::Snapshot, VersionKind::Branch] {
            self.scan_named(kind, Handle(0), |handle, record| {
                named.push((handle, kind, record));
                true
            })?;
        }
        Ok(named)
    }
}

impl Filesystem {
    /// Shows `visit` the snapshots or the branches whose handles follow `after`, in order, until it returns false.
    pub fn read_versions(
        &self,
        kind: VersionKind,
        after: Handle,
        mut visit: impl FnMut(&NamedVersion) -> bool,
    ) -> Result<()> {
        self.globals()?.scan_named(kind, after, |handle, record| visit(&NamedVersion::new(handle, kind, record)))
    }

    /// Every snapshot and branch, by the engine's version that it names at this moment.
    pub(crate) fn names_by_version(&self) -> Result<HashMap<Version, NamedVersion>> {
        let named = self.globals()?.all_named()?.into_iter();
        Ok(named.map(|(handle, kind, record)| (record.version, NamedVersion::new(handle, kind, record))).collect())
    }

    /// Every named version, each after its parent.
    pub fn version_tree(&self) -> Result<Vec<TreeEntry>> {
        let (globals, versions) = (self.globals()?, self.engine.versions());
        let mut named = globals.all_named()?;
        // A snapshot with a leaf of its own stands, to its user, where that leaf was cloned.
        named.sort_by_key(|(_, _, record)| record.anchor.unwrap_or(record.version));
        let mut snapshot_at = HashMap::<Version, Handle>::new();
        for (handle, _, record) in named.iter().filter(|(_, kind, _)| *kind == VersionKind::Snapshot) {
            snapshot_at.extend(std::iter::once(record.version).chain(record.anchor).map(|version| (version, *handle)));
        }
        let mut above = HashMap::<Version, (Option<Handle>, u64)>::with_capacity(versions.len());
        for (version, info) in versions {
            let nearest = |parent| snapshot_at.get(&parent).copied().or_else(|| above.get(&parent)?.0);
            above.insert(version, (info.parent.and_then(nearest), info.logical_bytes));
        }
        let exclusive = self.engine.exclusive_bytes()?;
        let entry = |(handle, kind, record): (Handle, VersionKind, VersionRecord)| {
            let (parent, logical_bytes) = above.get(&record.version).copied().unwrap_or_default();
            let parent = record.anchor.and_then(|anchor| above.get(&anchor)).map_or(parent, |&(parent, _)| parent);
            let exclusive_bytes = exclusive.get(&record.version).copied().unwrap_or(0);
            TreeEntry { version: NamedVersion::new(handle, kind, record), parent, logical_bytes, exclusive_bytes }
        };
        Ok(named.into_iter().map(entry).collect())
    }
}
