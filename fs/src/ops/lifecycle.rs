//! Making and deleting snapshots and branches. Each costs the same however many files and versions there are.

use stratafs_engine::{Intent, Version};

use crate::error::require;
use crate::posix::cleanup;
use crate::types::ROOT_INODE;
use crate::volume::Volume;
use crate::volume::edit::METADATA;
use crate::volume::globals::{NamedVersion, NewName};
use crate::volume::hidden::Hidden;
use crate::volume::records::{GlobalKey, Settings, VersionRecord, index_entries};
use crate::volume::tree::Tree;
use crate::{Handle, Result, Timestamp, VersionKind};

/// A time as a name that sorts well and needs no quoting.
pub(super) fn time_as_name(time: Timestamp) -> String {
    let civil = jiff::Timestamp::from_second(time.seconds).map(|time| time.strftime("%Y-%m-%dT%H%M%SZ").to_string());
    civil.unwrap_or_else(|_| time.seconds.to_string())
}

pub(crate) fn snapshot(volume: &Volume, source: Handle, name: Option<&[u8]>) -> Result<NamedVersion> {
    let time = time_as_name(volume.now());
    let new = NewName::new(VersionKind::Snapshot, name.unwrap_or(time.as_bytes()));
    create_from(volume, source, &NewName { generated: name.is_none(), ..new })
}

pub(crate) fn branch(volume: &Volume, source: Handle, name: &[u8], settings: Settings) -> Result<NamedVersion> {
    create_from(volume, source, &NewName { settings, ..NewName::new(VersionKind::Branch, name) })
}

pub(super) fn create_from(volume: &Volume, source: Handle, new: &NewName<'_>) -> Result<NamedVersion> {
    volume.globals()?.check_free(new)?;
    let open = volume.open_version(source)?;
    if open.kind == VersionKind::Snapshot {
        return Hidden::leaf(volume, Some(open.version()?))?.publish(new);
    }
    let transaction = volume.begin(METADATA)?;
    let frozen = Hidden::freeze(volume, transaction, &mut open.lock()?)?;
    match new.kind {
        VersionKind::Snapshot => for_snapshot(volume, frozen)?.publish(new),
        VersionKind::Branch => {
            let copy = cleaned_copy(volume, &frozen)?;
            drop(frozen);
            copy.publish(new)
        }
    }
}

/// A writable copy of a frozen state of a branch, without its orphans and with its truncations completed.
fn cleaned_copy<'a>(volume: &'a Volume, frozen: &Hidden<'_>) -> Result<Hidden<'a>> {
    let mut copy = Hidden::leaf(volume, Some(frozen.version))?;
    copy.anchor = Some(frozen.version);
    cleanup::clean_up_hidden(volume, copy.version, &frozen.orphans)?;
    Ok(copy)
}

/// The version for a snapshot of a frozen state to name: the state itself, unless it has anything to clean up.
pub(super) fn for_snapshot<'a>(volume: &'a Volume, frozen: Hidden<'a>) -> Result<Hidden<'a>> {
    if frozen.orphans.is_empty() { Ok(frozen) } else { cleaned_copy(volume, &frozen) }
}

/// Refuses a version that has any file.
pub(crate) fn require_empty(volume: &Volume, record: &VersionRecord) -> Result<()> {
    let root = volume.engine.view(record.version)?.inode(ROOT_INODE)?;
    require(root.size == 0, libc::ENOTEMPTY, "the version is not empty")
}

/// Deletes a version, unless `check`, which runs under its writer lock, fails. The caller syncs.
pub(crate) fn delete_checked(
    volume: &Volume,
    handle: Handle,
    check: impl FnOnce(&VersionRecord) -> Result<()>,
) -> Result<()> {
    let open = volume.open_version(handle)?;
    let mut transaction = volume.begin(Intent::Retire)?;
    let (writer, names) = (open.lock()?, volume.names.lock());
    let record = writer.record(&mut transaction)?;
    open.require_unprotected()?;
    check(&record)?;
    let mut keys: Vec<_> = index_entries(handle, open.kind, &record).into_iter().map(|(key, _)| key).collect();
    if open.kind == VersionKind::Branch {
        keys.push(GlobalKey::Retention(handle).encode());
        let automatic = volume.globals()?.automatic_snapshots(handle)?.into_iter();
        keys.extend(automatic.map(|snapshot| GlobalKey::Automatic { branch: handle, snapshot }.encode()));
        volume.orphans.delete_keys(handle, &mut transaction)?;
    }
    keys.iter().try_for_each(|key| transaction.delete(Version::GLOBAL, key))?;
    transaction.retire(writer.version);
    writer.commit_delete(transaction)?;
    volume.orphans.clear(handle);
    volume.table.remove(handle);
    drop(names);
    Ok(())
}
