//! Making and deleting snapshots and branches. Each costs the same however many files and versions there are.

use stratafs_engine::{Intent, Version};

use super::names::index_entries;
use super::{Hidden, NamedVersion, NewName};
use crate::edit::METADATA;
use crate::error::require;
use crate::records::{GlobalKey, VersionRecord};
use crate::tree::Tree;
use crate::types::ROOT_INODE;
use crate::{Filesystem, Handle, Result, Timestamp, VersionKind};

/// A time as a name that sorts well and needs no quoting.
pub(super) fn time_as_name(time: Timestamp) -> String {
    let civil = jiff::Timestamp::from_second(time.seconds).map(|time| time.strftime("%Y-%m-%dT%H%M%SZ").to_string());
    civil.unwrap_or_else(|_| time.seconds.to_string())
}

impl Filesystem {
    /// Takes a snapshot of a branch or of another snapshot, durably. Without a name it is called after the UTC time.
    pub fn snapshot(&self, source: Handle, name: Option<&[u8]>) -> Result<NamedVersion> {
        let time = time_as_name(self.now());
        let new = NewName::new(VersionKind::Snapshot, name.unwrap_or(time.as_bytes()));
        self.derive(source, &NewName { generated: name.is_none(), ..new })
    }

    /// Makes a branch that starts as a copy of a snapshot or of another branch, durably.
    pub fn branch(&self, source: Handle, name: &[u8]) -> Result<NamedVersion> {
        self.derive(source, &NewName::new(VersionKind::Branch, name))
    }

    pub(super) fn derive(&self, source: Handle, new: &NewName<'_>) -> Result<NamedVersion> {
        self.globals()?.check_free(new)?;
        let open = self.open_version(source)?;
        if open.kind == VersionKind::Snapshot {
            return Hidden::leaf(self, Some(open.version()?))?.publish(new);
        }
        let transaction = self.begin(METADATA)?;
        let frozen = Hidden::freeze(self, transaction, &mut open.lock()?)?;
        match new.kind {
            VersionKind::Snapshot => frozen.into_tidy()?.publish(new),
            VersionKind::Branch => frozen.into_leaf()?.publish(new),
        }
    }

    /// Deletes a snapshot or a branch, durably, whatever descends from it. Its space returns in the background.
    pub fn delete_version(&self, handle: Handle) -> Result<()> {
        self.delete_checked(handle, |_| Ok(()))?;
        self.sync()
    }

    /// As [`delete_version`](Self::delete_version), but gives `ENOTEMPTY` if the version has any file.
    #[doc(hidden)]
    pub fn delete_if_empty(&self, handle: Handle) -> Result<()> {
        self.delete_checked(handle, |record| {
            let root = self.engine.view(record.version)?.inode(ROOT_INODE)?;
            require(root.size == 0, libc::ENOTEMPTY, "the version is not empty")
        })?;
        self.sync()
    }

    /// Deletes a version if `check`, which sees it locked, agrees.
    pub(super) fn delete_checked(
        &self,
        handle: Handle,
        check: impl FnOnce(&VersionRecord) -> Result<()>,
    ) -> Result<()> {
        let open = self.open_version(handle)?;
        let mut transaction = self.begin(Intent::Retire)?;
        let (writer, names) = (open.lock()?, self.names.lock());
        let record = writer.record(&mut transaction)?;
        check(&record)?;
        let mut keys: Vec<_> = index_entries(handle, open.kind, &record).into_iter().map(|(key, _)| key).collect();
        if open.kind == VersionKind::Branch {
            keys.push(GlobalKey::Retention(handle).encode());
            let automatic = self.globals()?.automatic_snapshots(handle)?.into_iter();
            keys.extend(automatic.map(|snapshot| GlobalKey::Automatic { branch: handle, snapshot }.encode()));
            self.unfinished.delete_keys(handle, &mut transaction)?;
        }
        keys.iter().try_for_each(|key| transaction.delete(Version::GLOBAL, key))?;
        transaction.retire(writer.version);
        writer.commit_delete(transaction)?;
        self.unfinished.clear(handle);
        self.open_versions.remove(handle);
        drop(names);
        self.release_merged_states();
        Ok(())
    }
}
