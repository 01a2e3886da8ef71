//! The named versions that are in use, each with its locks.
//!
//! The table is a cache of the records on the device, so its size follows the versions in use and not those that exist.
//! An entry that anyone holds is never evicted, so a name never has two sets of locks.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockUpgradableReadGuard};
use stratafs_engine::{Engine, Transaction, Version, View};

use super::names::deleted;
use crate::error::require;
use crate::records::{GlobalKey, VersionRecord};
use crate::{Filesystem, Handle, Result, VersionKind};

/// Idle entries are dropped when the table reaches this size.
const TABLE_ENTRIES: usize = 8192;

#[derive(Default)]
pub(crate) struct OpenVersions(RwLock<HashMap<Handle, Arc<OpenVersion>>>);

/// A snapshot or a branch.
pub(crate) struct OpenVersion {
    pub(crate) handle: Handle,
    pub(crate) kind: VersionKind,
    writer: Mutex<()>,
    /// `None` once it is deleted.
    current: RwLock<Option<Version>>,
}

/// The right to change a named version, its record or which version it names.
pub(crate) struct Writer<'a> {
    pub(crate) open: &'a OpenVersion,
    pub(crate) version: Version,
    _guard: MutexGuard<'a, ()>,
}

impl OpenVersion {
    /// The version that it names at this moment.
    pub(crate) fn version(&self) -> Result<Version> {
        self.current.read().ok_or_else(deleted)
    }

    pub(crate) fn view(&self, engine: &Engine) -> Result<View> {
        // The lock keeps the version from being retired before the view has it.
        let current = self.current.read();
        Ok(engine.view(current.ok_or_else(deleted)?)?)
    }

    pub(crate) fn lock(&self) -> Result<Writer<'_>> {
        let guard = self.writer.lock();
        Ok(Writer { open: self, version: self.version()?, _guard: guard })
    }
}

impl Writer<'_> {
    fn key(&self) -> Vec<u8> {
        GlobalKey::Named(self.open.kind, self.open.handle).encode()
    }

    pub(crate) fn record(&self, transaction: &mut Transaction) -> Result<VersionRecord> {
        Ok(VersionRecord::decode(&transaction.get(Version::GLOBAL, &self.key())?.ok_or_else(deleted)?)?)
    }

    pub(crate) fn put_record(&self, transaction: &mut Transaction, record: &VersionRecord) -> Result<()> {
        Ok(transaction.put(Version::GLOBAL, &self.key(), &record.encode())?)
    }

    /// Commits `transaction`, and with it moves the branch to `version`.
    pub(crate) fn commit_move(&mut self, mut transaction: Transaction, version: Version) -> Result<()> {
        let record = VersionRecord { version, ..self.record(&mut transaction)? };
        self.put_record(&mut transaction, &record)?;
        self.commit_as(transaction, Some(version))?;
        self.version = version;
        Ok(())
    }

    /// Commits `transaction`, and with it removes the record.
    pub(crate) fn commit_delete(self, mut transaction: Transaction) -> Result<()> {
        transaction.delete(Version::GLOBAL, &self.key())?;
        self.commit_as(transaction, None)
    }

    fn commit_as(&self, transaction: Transaction, version: Option<Version>) -> Result<()> {
        let mut current = self.open.current.write();
        transaction.commit()?;
        *current = version;
        Ok(())
    }
}

impl Filesystem {
    pub(crate) fn open_version(&self, handle: Handle) -> Result<Arc<OpenVersion>> {
        let cached = self.open_versions.0.read().get(&handle).cloned();
        if let Some(open) = cached {
            return Ok(open);
        }
        // Loaders take turns, and readers of other entries go on meanwhile.
        let table = self.open_versions.0.upgradable_read();
        if let Some(open) = table.get(&handle) {
            return Ok(Arc::clone(open));
        }
        let (kind, record) = self.globals()?.record(handle)?.ok_or_else(deleted)?;
        let current = RwLock::new(Some(record.version));
        let open = Arc::new(OpenVersion { handle, kind, writer: Mutex::default(), current });
        let mut table = RwLockUpgradableReadGuard::upgrade(table);
        if table.len() >= TABLE_ENTRIES {
            table.retain(|_, open| Arc::strong_count(open) > 1);
        }
        table.insert(handle, Arc::clone(&open));
        Ok(open)
    }

    pub(crate) fn open_branch(&self, handle: Handle) -> Result<Arc<OpenVersion>> {
        let open = self.open_version(handle)?;
        require(open.kind == VersionKind::Branch, libc::EROFS, "a snapshot is read-only")?;
        Ok(open)
    }

    pub(crate) fn open_snapshot(&self, handle: Handle) -> Result<Arc<OpenVersion>> {
        let open = self.open_version(handle)?;
        require(open.kind == VersionKind::Snapshot, libc::EINVAL, "it is a branch; take a snapshot of it first")?;
        Ok(open)
    }
}

impl OpenVersions {
    /// Drops the entry of a deleted version, whose handle may be given out again.
    pub(super) fn remove(&self, handle: Handle) {
        self.0.write().remove(&handle);
    }
}
