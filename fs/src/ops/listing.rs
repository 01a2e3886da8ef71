//! Listing named versions, one by one or as a tree.

use std::collections::HashMap;

use stratafs_engine::Version;

use crate::volume::Volume;
use crate::volume::globals::NamedVersion;
use crate::volume::records::{Settings, VERSION_SETTINGS, VersionRecord};
use crate::{Handle, Result, VersionKind};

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
    /// Its quota, expiry and protection.
    pub settings: Settings,
}

pub(crate) fn read_versions(
    volume: &Volume,
    kind: VersionKind,
    after: Handle,
    mut visit: impl FnMut(&NamedVersion) -> bool,
) -> Result<()> {
    volume.globals()?.scan_named(kind, after, |handle, record| visit(&NamedVersion::new(handle, kind, record)))
}

pub(crate) fn version_tree(volume: &Volume) -> Result<Vec<TreeEntry>> {
    let (globals, versions) = (volume.globals()?, volume.engine.versions());
    let mut named = globals.all_named()?;
    // A snapshot that has an anchor is shown in the place of that anchor.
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
    let exclusive = volume.engine.exclusive_bytes()?;
    let has_settings = volume.engine.is_enabled(VERSION_SETTINGS);
    let entry = |(handle, kind, record): (Handle, VersionKind, VersionRecord)| {
        let (parent, logical_bytes) = above.get(&record.version).copied().unwrap_or_default();
        let parent = record.anchor.and_then(|anchor| above.get(&anchor)).map_or(parent, |&(parent, _)| parent);
        let exclusive_bytes = exclusive.get(&record.version).copied().unwrap_or(0);
        let settings = if has_settings { globals.settings(handle)? } else { Settings::default() };
        Ok(TreeEntry {
            version: NamedVersion::new(handle, kind, record),
            parent,
            logical_bytes,
            exclusive_bytes,
            settings,
        })
    };
    named.into_iter().map(entry).collect()
}
