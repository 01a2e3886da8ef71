//! The table of named versions that are in use, each with its locks.
//!
//! The table is a cache of the records on the device, so its size follows the number of versions in use and not the
//! number that exist. An entry that anyone refers to is never evicted, so a name never has two sets of locks.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockUpgradableReadGuard};
use stratafs_engine::{Engine, Transaction, Version, View};

use super::globals::Globals;
use super::quota::QuotaCache;
use super::records::{GlobalKey, Settings, VERSION_SETTINGS, VersionRecord};
use crate::error::require;
use crate::{Error, Handle, Result, VersionKind};

/// Idle entries are dropped when the table reaches this size.
const TABLE_ENTRIES: usize = 8192;

#[derive(Default)]
pub(crate) struct VersionTable(RwLock<HashMap<Handle, Arc<OpenVersion>>>);

/// A snapshot or a branch.
pub(crate) struct OpenVersion {
    pub(crate) handle: Handle,
    pub(crate) kind: VersionKind,
    /// Held while a new state is built from this branch. Two builds at once would each make the other start again.
    pub(crate) rebuilding: Mutex<()>,
    writer: Mutex<()>,
    /// `None` once it is deleted.
    current: RwLock<Option<Version>>,
    /// Changed only under the writer lock.
    settings: Mutex<Settings>,
    quota: QuotaCache,
}

/// The writer lock of a named version. Its holder may change the files, the record, or which version the name stands
/// for.
pub(crate) struct Writer<'a> {
    pub(crate) open: &'a OpenVersion,
    pub(crate) version: Version,
    _guard: MutexGuard<'a, ()>,
}

impl OpenVersion {
    /// The version that it names at this moment.
    pub(crate) fn version(&self) -> Result<Version> {
        self.current.read().ok_or_else(Error::version_gone)
    }

    pub(crate) fn view(&self, engine: &Engine) -> Result<View> {
        // The lock keeps the version from being retired before the view has it.
        let current = self.current.read();
        Ok(engine.view(current.ok_or_else(Error::version_gone)?)?)
    }

    pub(crate) fn settings(&self) -> Settings {
        *self.settings.lock()
    }

    /// Refuses to delete or roll back a protected version.
    pub(crate) fn require_unprotected(&self) -> Result<()> {
        require(!self.settings().protected, libc::EPERM, "the version is protected; set protected=no first")
    }

    /// As [`lock`](Self::lock), unless that would wait.
    pub(crate) fn try_lock(&self) -> Result<Option<Writer<'_>>> {
        self.writer
            .try_lock()
            .map(|guard| Ok(Writer { open: self, version: self.version()?, _guard: guard }))
            .transpose()
    }

    /// Takes the writer lock.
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
        Ok(VersionRecord::decode(&transaction.get(Version::GLOBAL, &self.key())?.ok_or_else(Error::version_gone)?)?)
    }

    pub(crate) fn put_record(&self, transaction: &mut Transaction, record: &VersionRecord) -> Result<()> {
        Ok(transaction.put(Version::GLOBAL, &self.key(), &record.encode())?)
    }

    /// The bytes that the branch may still add, if it has a quota.
    pub(crate) fn quota_room(&self, engine: &Engine) -> Result<Option<u64>> {
        self.open.settings().quota_bytes.map(|quota| self.open.quota.room(engine, self.version, quota)).transpose()
    }

    /// Commits `transaction`, which stores `settings`.
    pub(crate) fn commit_settings(&self, transaction: Transaction, settings: Settings) -> Result<()> {
        transaction.commit()?;
        *self.open.settings.lock() = settings;
        Ok(())
    }

    /// Commits `transaction`, and with it moves the branch to `version`.
    pub(crate) fn commit_move(&mut self, mut transaction: Transaction, version: Version) -> Result<()> {
        debug_assert_eq!(self.open.kind, VersionKind::Branch, "a snapshot never moves");
        debug_assert!(version != self.version, "a branch moves to the version that it has");
        let record = VersionRecord { version, ..self.record(&mut transaction)? };
        self.put_record(&mut transaction, &record)?;
        self.commit_as(transaction, Some(version))?;
        self.version = version;
        Ok(())
    }

    /// Commits `transaction`, and with it removes the record.
    pub(crate) fn commit_delete(self, mut transaction: Transaction) -> Result<()> {
        transaction.delete(Version::GLOBAL, &self.key())?;
        if self.open.settings() != Settings::default() {
            transaction.delete(Version::GLOBAL, &GlobalKey::Settings(self.open.handle).encode())?;
        }
        self.commit_as(transaction, None)
    }

    fn commit_as(&self, transaction: Transaction, version: Option<Version>) -> Result<()> {
        let mut current = self.open.current.write();
        debug_assert_eq!(*current, Some(self.version), "a name moved without its writer lock");
        transaction.commit()?;
        *current = version;
        Ok(())
    }
}

impl VersionTable {
    /// The entry of a named version, which is loaded if need be.
    pub(crate) fn open(&self, engine: &Engine, handle: Handle) -> Result<Arc<OpenVersion>> {
        let cached = self.0.read().get(&handle).cloned();
        if let Some(open) = cached {
            return Ok(open);
        }
        // Only one thread loads at a time, and lookups of other entries go on meanwhile.
        let table = self.0.upgradable_read();
        if let Some(open) = table.get(&handle) {
            return Ok(Arc::clone(open));
        }
        let globals = Globals::of(engine)?;
        let (kind, record) = globals.record(handle)?.ok_or_else(Error::version_gone)?;
        let settings =
            if engine.is_enabled(VERSION_SETTINGS) { globals.settings(handle)? } else { Settings::default() };
        let (settings, quota) = (Mutex::new(settings), QuotaCache::default());
        let current = RwLock::new(Some(record.version));
        let open = Arc::new(OpenVersion {
            handle,
            kind,
            rebuilding: Mutex::default(),
            writer: Mutex::default(),
            settings,
            quota,
            current,
        });
        let mut table = RwLockUpgradableReadGuard::upgrade(table);
        if table.len() >= TABLE_ENTRIES {
            table.retain(|_, open| Arc::strong_count(open) > 1);
        }
        table.insert(handle, Arc::clone(&open));
        Ok(open)
    }

    /// Drops the entry of a deleted version, whose handle may be given out again.
    pub(crate) fn remove(&self, handle: Handle) {
        self.0.write().remove(&handle);
    }
}
