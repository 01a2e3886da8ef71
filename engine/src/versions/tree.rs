//! The version tree in memory.

use std::collections::{BTreeMap, BTreeSet};

use super::record::VersionRecord;
use crate::index::{Entry, Index};
use crate::keys::{Table, numbers};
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
    /// Whether its change record has anything in it. A root counts as changed.
    #[doc(hidden)]
    pub changed: bool,
}

impl From<&VersionRecord> for VersionInfo {
    fn from(record: &VersionRecord) -> Self {
        let VersionRecord { parent, children, held, pins, logical_bytes, stored_bytes, change_log, .. } = *record;
        Self {
            parent,
            children,
            held,
            pins,
            logical_bytes,
            stored_bytes,
            changed: parent.is_none() || change_log.count > 0,
        }
    }
}

/// A parent's number is below its child's, so every walk towards a root ends.
#[derive(Clone, Default)]
pub(crate) struct VersionTree {
    records: BTreeMap<Version, VersionRecord>,
    /// Pairs of parent and child.
    edges: BTreeSet<(Version, Version)>,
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
        // A repair that was cut short may have made a lost record absent, and not yet replaced it.
        if tree.records.len() + 1 != index.lineage().len() {
            return Err(Error::damaged("version tree: it does not have the versions that the index has"));
        }
        Ok(tree)
    }

    /// A tree of the versions that the index has, whatever has become of their records. Its books must be rebuilt.
    ///
    /// A version without a record counts as held, since nothing shows that it was retired. It is a root unless the
    /// index knows its parent. That loses nothing: what two roots have in common gets share counts. A guess at the
    /// parent would not be safe, since a ledger cannot hold one part of a reference and inherit another.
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
            let parent = parent.or(record.parent).filter(|parent| tree.records.contains_key(parent));
            tree.push(version, VersionRecord { parent, ..record })?;
        }
        Ok(tree)
    }

    /// Adds a version that is newer than all others.
    fn push(&mut self, version: Version, record: VersionRecord) -> Result<()> {
        let parent = record.parent.map(|parent| self.records.get_mut(&parent).map(|parent| parent.children += 1));
        if version == Version::GLOBAL || parent == Some(None) {
            return Err(Error::damaged(format!("version tree: version {version} has no valid parent")));
        }
        self.set(version, Some(record));
        Ok(())
    }

    pub(crate) fn set(&mut self, version: Version, record: Option<VersionRecord>) {
        let old = match record {
            Some(record) => self.records.insert(version, record),
            None => self.records.remove(&version),
        };
        let [old_parent, new_parent] = [old, record].map(|record| record?.parent);
        if old_parent != new_parent {
            if let Some(parent) = old_parent {
                self.edges.remove(&(parent, version));
            }
            self.edges.extend(new_parent.map(|parent| (parent, version)));
        }
    }

    pub(crate) fn record(&self, version: Version) -> Result<&VersionRecord> {
        self.records.get(&version).ok_or(Error::NoSuchVersion(version))
    }

    /// Parents come before their children.
    pub(crate) fn records(&self) -> impl DoubleEndedIterator<Item = (Version, &VersionRecord)> {
        self.records.iter().map(|(&version, record)| (version, record))
    }

    pub(crate) fn children(&self, parent: Version) -> impl Iterator<Item = Version> + '_ {
        self.edges.range((parent, Version(0))..=(parent, Version(u64::MAX))).map(|&(_, child)| child)
    }

    /// Visits the nodes between two versions, and returns their nearest common ancestor, which it does not visit.
    pub(crate) fn walk_between(
        &self,
        a: Version,
        b: Version,
        mut visit: impl FnMut(&VersionRecord),
    ) -> Option<Version> {
        let (mut older, mut newer) = (a.min(b), a.max(b));
        loop {
            let record = self.records.get(&newer)?;
            if older == newer {
                return Some(older);
            }
            visit(record);
            let parent = record.parent?;
            (older, newer) = (older.min(parent), older.max(parent));
        }
    }
}
