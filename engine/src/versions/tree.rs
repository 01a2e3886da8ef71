//! The version tree in memory: every version's record, and an index from parents to children.
//!
//! Both maps are persistent, so a clone is a snapshot that takes constant time. Whoever needs to walk many versions
//! takes one and lets go of the lock, and commits go on meanwhile.

use std::collections::BTreeMap;

use super::record::VersionRecord;
use crate::index::{Entry, Index};
use crate::keys::{Table, numbers};
use crate::part::Part;
use crate::{Error, Result, Version};

/// What the engine knows of a version.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct VersionInfo {
    /// The nearest ancestor that still exists.
    pub parent: Option<Version>,
    /// How many versions have it as their parent. It can be written only while there are none.
    pub children: usize,
    /// Whether it has not been retired.
    pub held: bool,
    /// How many pins it has.
    #[doc(hidden)]
    pub pins: u64,
    /// The data that it sees, before compression.
    pub logical_bytes: u64,
    /// The data that it sees, as stored. A block that it sees twice counts twice.
    pub stored_bytes: u64,
    /// Whether its change log has any entry. A root counts as changed.
    #[doc(hidden)]
    pub changed: bool,
}

impl From<&VersionRecord> for VersionInfo {
    fn from(record: &VersionRecord) -> Self {
        let VersionRecord { parent, children, held, pins, logical_bytes, stored_bytes, change_log, .. } = *record;
        let changed = parent.is_none() || change_log.count > 0;
        Self { parent, children, held, pins, logical_bytes, stored_bytes, changed }
    }
}

/// A parent's number is below its child's, so every walk towards a root ends.
#[derive(Clone, Default)]
pub(crate) struct VersionTree {
    /// By the version's number, most significant byte first.
    records: Part<VersionRecord>,
    /// An [`edge`] for each version that has a parent.
    edges: Part<()>,
}

fn edge(parent: Version, child: Version) -> [u8; 16] {
    (u128::from(parent.0) << 64 | u128::from(child.0)).to_be_bytes()
}

/// The version with which a key of either map ends.
fn last_version(key: &[u8]) -> Version {
    Version(key.last_chunk().copied().map_or(0, u64::from_be_bytes))
}

fn decode_record((key, value): Entry<'_>) -> Result<(Version, VersionRecord)> {
    let [version] = numbers(key)?;
    Ok((Version(version), VersionRecord::decode(value)?))
}

impl VersionTree {
    /// Reads the records of the versions. Fails if any is lost.
    pub(crate) fn load(index: &dyn Index) -> Result<Self> {
        let (globals, keys) = (index.reader(Version::GLOBAL)?, Table::Versions.range(&[]));
        let (mut tree, mut scan) = (Self::default(), globals.scan(&keys.start, &keys.end));
        while let Some((version, record)) = scan.next()?.map(decode_record).transpose()? {
            tree.push(version, record)?;
        }
        // An interrupted repair may have dropped an unreadable record, and not yet have replaced it.
        if tree.len() + 1 != index.version_count() {
            return Err(Error::damaged("version tree: it does not have the versions that the index has"));
        }
        Ok(tree)
    }

    /// For repair: a tree of the versions that the index has, even if their records are lost. Its reference lists and
    /// change logs must then be rebuilt.
    ///
    /// A version without a record counts as held, since nothing shows that it was retired. It is a root unless the
    /// index knows its parent. That loses nothing: blocks that two roots have in common get share counts. Guessing the
    /// parent would not be safe, since a version cannot have part of a reference in its livelist and inherit the rest.
    pub(crate) fn salvage(index: &dyn Index) -> Result<Self> {
        let (globals, keys) = (index.reader(Version::GLOBAL)?, Table::Versions.range(&[]));
        let (mut records, mut scan) = (BTreeMap::new(), globals.scan(&keys.start, &keys.end));
        while let Some(entry) = scan.next().transpose() {
            match entry.and_then(decode_record) {
                Err(Error::Damaged(_)) => {}
                record => records.extend([record?]),
            }
        }
        let (mut tree, mut lineage) = (Self::default(), index.lineage());
        lineage.sort_unstable();
        for (version, parent) in lineage.into_iter().filter(|&(version, _)| version != Version::GLOBAL) {
            let record = records.remove(&version).unwrap_or(VersionRecord::root(version));
            let parent = parent.or(record.parent).filter(|&parent| tree.record(parent).is_ok());
            tree.push(version, VersionRecord { parent, ..record })?;
        }
        Ok(tree)
    }

    /// While loading: adds a version that is newer than all others, and counts it as a child of its parent.
    fn push(&mut self, version: Version, record: VersionRecord) -> Result<()> {
        let adopt = |parent: Version| {
            self.records
                .get_mut(&parent.0.to_be_bytes())
                .filter(|_| parent < version)
                .map(|parent| parent.children += 1)
        };
        if version == Version::GLOBAL || record.parent.map(adopt) == Some(None) {
            return Err(Error::damaged(format!("version tree: version {version} has no valid parent")));
        }
        self.set(version, Some(record));
        Ok(())
    }

    /// Adds, replaces or removes a record. The caller keeps the counts of children right.
    pub(crate) fn set(&mut self, version: Version, record: Option<VersionRecord>) {
        debug_assert!(record.is_none_or(|record| record.parent < Some(version)), "a parent is older than its child");
        let old = match record {
            Some(record) => self.records.insert(&version.0.to_be_bytes(), record),
            None => self.records.remove(&version.0.to_be_bytes()),
        };
        let [old_parent, new_parent] = [old, record].map(|record| record?.parent);
        if old_parent != new_parent {
            if let Some(parent) = old_parent {
                let removed = self.edges.remove(&edge(parent, version));
                debug_assert!(removed.is_some(), "version {version} was not among its parent's children");
            }
            self.edges.extend(new_parent.map(|parent| (edge(parent, version), ())));
        }
    }

    /// Whether a version that may just have changed agrees with its parent and its children. For assertions, so it
    /// counts only the first few children.
    pub(crate) fn is_linked(&self, version: Version) -> bool {
        const COUNTED: usize = 16;
        let children = self.children(version).take(COUNTED).count();
        self.record(version).map_or(children == 0, |record| {
            children == record.children.min(COUNTED) && record.parent.is_none_or(|parent| self.record(parent).is_ok())
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.records.len()
    }

    pub(crate) fn record(&self, version: Version) -> Result<&VersionRecord> {
        self.records.get(&version.0.to_be_bytes()).ok_or(Error::NoSuchVersion(version))
    }

    /// Parents come before their children.
    pub(crate) fn records(&self) -> impl Iterator<Item = (Version, &VersionRecord)> {
        self.records.iter().map(|(key, record)| (last_version(key), record))
    }

    /// The version with the highest number.
    pub(crate) fn newest(&self) -> Option<Version> {
        self.records.floor(&[u8::MAX; 8]).map(|(key, _)| last_version(key))
    }

    pub(crate) fn children(&self, parent: Version) -> impl Iterator<Item = Version> + '_ {
        self.edges.prefix(&parent.0.to_be_bytes()).map(|(key, ())| last_version(key))
    }

    /// Visits the versions on the path between two, and returns their nearest common ancestor, which it does not visit.
    pub(crate) fn walk_between(
        &self,
        a: Version,
        b: Version,
        mut visit: impl FnMut(&VersionRecord),
    ) -> Option<Version> {
        let (mut older, mut newer) = (a.min(b), a.max(b));
        loop {
            let record = self.record(newer).ok()?;
            if older == newer {
                return Some(older);
            }
            visit(record);
            let parent = record.parent?;
            (older, newer) = (older.min(parent), older.max(parent));
        }
    }
}
