//! Giving a version a name, and changing it.

use stratafs_engine::{Transaction, Uuid, Version};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::Volume;
use super::edit::METADATA;
use super::globals::{NamedVersion, NewName};
use super::records::{GlobalKey, Settings, VERSION_SETTINGS, VersionRecord, encode_number, index_entries};
use crate::error::require;
use crate::{Handle, Result, VersionKind};

pub(crate) fn rename_version(volume: &Volume, handle: Handle, new_name: &[u8]) -> Result<()> {
    let open = volume.open_version(handle)?;
    let mut transaction = volume.begin(METADATA)?;
    {
        let (writer, _names) = (open.lock()?, volume.names.lock());
        let old = writer.record(&mut transaction)?;
        if old.name == new_name {
            return Ok(());
        }
        volume.globals()?.check_free(&NewName::new(open.kind, new_name))?;
        for (key, _) in index_entries(handle, open.kind, &old) {
            transaction.delete(Version::GLOBAL, &key)?;
        }
        let record = VersionRecord { name: new_name.to_vec(), automatic_for: None, ..old };
        for (key, value) in index_entries(handle, open.kind, &record) {
            transaction.put(Version::GLOBAL, &key, &value)?;
        }
        writer.put_record(&mut transaction, &record)?;
        transaction.commit()?;
    }
    volume.sync()
}

/// Names a version. The caller holds the lock on names until it has committed.
pub(crate) fn add_name(
    volume: &Volume,
    transaction: &mut Transaction,
    new: &NewName<'_>,
    version: Version,
    anchor: Option<Version>,
) -> Result<NamedVersion> {
    let globals = volume.globals()?;
    let handle = globals.free_handle()?;
    let mut name = new.name.to_vec();
    if new.generated && globals.get(GlobalKey::Name(&name))?.is_some() {
        name.extend(format!("-{}", handle.0).bytes());
    }
    globals.check_free(&NewName { name: &name, generated: false, ..*new })?;
    let (uuid, created) = new.origin.unwrap_or_else(|| (new_uuid(volume, version), volume.now()));
    let record = VersionRecord { version, anchor, uuid, created, automatic_for: new.automatic_for, name };
    transaction.put(Version::GLOBAL, &GlobalKey::LastHandle.encode(), &encode_number(handle.0.into()))?;
    transaction.put(Version::GLOBAL, &GlobalKey::Named(new.kind, handle).encode(), &record.encode())?;
    for (key, value) in index_entries(handle, new.kind, &record) {
        transaction.put(Version::GLOBAL, &key, &value)?;
    }
    if new.settings != Settings::default() {
        put_settings(volume, transaction, handle, new.kind, &new.settings)?;
    }
    Ok(NamedVersion::new(handle, new.kind, record))
}

pub(crate) fn put_settings(
    volume: &Volume,
    transaction: &mut Transaction,
    handle: Handle,
    kind: VersionKind,
    settings: &Settings,
) -> Result<()> {
    let can_grow = kind == VersionKind::Branch;
    require(can_grow || settings.quota_bytes.is_none(), libc::EINVAL, "a snapshot cannot grow, so it takes no quota")?;
    let key = GlobalKey::Settings(handle).encode();
    if *settings == Settings::default() {
        return Ok(transaction.delete(Version::GLOBAL, &key)?);
    }
    volume.engine.enable(VERSION_SETTINGS)?;
    Ok(transaction.put(Version::GLOBAL, &key, &settings.encode())?)
}

fn new_uuid(volume: &Volume, version: Version) -> Uuid {
    let Some(seed) = volume.options.uuid_seed else { return Uuid::new_v4() };
    let unique = [&volume.engine.info().uuid.as_bytes()[..], &version.0.to_le_bytes()].concat();
    uuid::Builder::from_random_bytes(xxh3_128_with_seed(&unique, seed).to_le_bytes()).into_uuid()
}
