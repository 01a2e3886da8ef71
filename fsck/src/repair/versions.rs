//! Repairs the unversioned keys that name snapshots and branches, by applying the fixes that [`Names`] proposes.

use std::time::SystemTime;

use stratafs_engine::{Engine, Result, Transaction, Uuid, Version};
use stratafs_fs::records::{GlobalKey, NameRecord, VersionRecord, index_entries};
use stratafs_fs::{Escaped, Handle, VersionKind};

use super::filesystem::{Losses, change};
use crate::names::{Fix, Named, Names};

/// One fix can make another necessary, but such chains are short.
const ROUND_LIMIT: usize = 16;

/// Returns the names as they are afterwards.
pub(super) fn repair(engine: &Engine, losses: &mut Losses) -> Result<Names> {
    let mut names = Names::read(engine)?;
    // This comes first, since retiring versions could make the image look like one whose mkfs did not finish.
    if let Some(fault) = names.format_key.fault() {
        apply(engine, &names, fault.fix, losses)?;
    }
    // Hidden versions are the temporary ones of an interrupted operation. The next mount would retire them too.
    for &version in &names.hidden {
        change(engine, |transaction| {
            transaction.retire(version);
            transaction.delete(Version::GLOBAL, &GlobalKey::Hidden(version).encode())
        })?;
    }
    for _ in 0..ROUND_LIMIT {
        if names.faults.is_empty() {
            break;
        }
        for fault in std::mem::take(&mut names.faults) {
            apply(engine, &names, fault.fix, losses)?;
        }
        names = Names::read(engine)?;
    }
    Ok(names)
}

pub(super) fn apply(engine: &Engine, names: &Names, fix: Fix, losses: &mut Losses) -> Result<()> {
    change(engine, |transaction| {
        match fix {
            Fix::Put(key, value) => transaction.put(Version::GLOBAL, &key, &value)?,
            Fix::Delete(key) => {
                if let (Ok(GlobalKey::Name(name)), Some(value)) =
                    (GlobalKey::decode(&key), transaction.get(Version::GLOBAL, &key)?)
                    && NameRecord::decode(&value).is_ok_and(|record| !names.by_handle.contains_key(&record.handle))
                {
                    losses.entry(lost_name(name)).or_default();
                }
                if let Ok(GlobalKey::Settings(handle)) = GlobalKey::decode(&key)
                    && let Some(named) = names.named(handle)
                {
                    losses.entry(format!("the settings of \"{}\"", Escaped(&named.record.name))).or_default();
                }
                if let Ok(GlobalKey::Retention(handle)) = GlobalKey::decode(&key)
                    && let Some(branch) = names.branch(handle)
                {
                    losses.entry(format!("the retention rules of \"{}\"", Escaped(&branch.record.name))).or_default();
                }
                transaction.delete(Version::GLOBAL, &key)?;
            }
            Fix::DeleteRecord(Named { handle, kind, record }) => {
                losses.entry(lost_name(&record.name)).or_default();
                transaction.delete(Version::GLOBAL, &GlobalKey::Named(kind, handle).encode())?;
            }
            Fix::NewLeaf(named) => {
                move_to_leaf(transaction, &named, !names.shared.contains(&named.record.version))?;
            }
            Fix::Adopt(version) => {
                let name = adopt(engine, transaction, version)?;
                losses.entry(format!("the name of a version, which is now \"{name}\"")).or_default();
            }
            Fix::Retire(version) => transaction.retire(version),
            Fix::Pin(version) => transaction.pin(version),
            Fix::Unpin(version) => transaction.unpin(version),
        }
        Ok(())
    })
}

fn lost_name(name: &[u8]) -> String {
    format!("the version named \"{}\"", Escaped(name))
}

/// Names a version: as a branch if it is a leaf, and else as a snapshot.
fn adopt(engine: &Engine, transaction: &mut Transaction, version: Version) -> Result<String> {
    let is_leaf = engine.version(version).is_some_and(|info| info.children == 0);
    let kind = if is_leaf { VersionKind::Branch } else { VersionKind::Snapshot };
    let mut handle = Handle(1);
    while [VersionKind::Branch, VersionKind::Snapshot].into_iter().try_fold(false, |taken, kind| {
        transaction
            .get(Version::GLOBAL, &GlobalKey::Named(kind, handle).encode())
            .map(|record| taken || record.is_some())
    })? {
        handle.0 += 1;
    }
    let name = format!("recovered-{version}");
    let (uuid, created) = (Uuid::new_v4(), SystemTime::now().into());
    let record = VersionRecord { version, anchor: None, uuid, created, automatic_for: None, name: name.clone().into() };
    transaction.put(Version::GLOBAL, &GlobalKey::Named(kind, handle).encode(), &record.encode()).map(|()| name)
}

/// Moves a name to a new child of its version. The old version is retired unless another name still uses it, which the
/// caller says through `retire`.
fn move_to_leaf(transaction: &mut Transaction, named: &Named, retire: bool) -> Result<Named> {
    let old = named.record.version;
    let anchor = named.record.anchor.or(Some(old)).filter(|_| named.kind == VersionKind::Snapshot);
    let record = VersionRecord { version: transaction.clone_version(old)?, anchor, ..named.record.clone() };
    if retire {
        transaction.retire(old);
    }
    replace_record(transaction, named, record)
}

fn replace_record(transaction: &mut Transaction, named: &Named, record: VersionRecord) -> Result<Named> {
    let Named { handle, kind, .. } = *named;
    for (key, _) in index_entries(handle, kind, &named.record) {
        transaction.delete(Version::GLOBAL, &key)?;
    }
    for (key, value) in index_entries(handle, kind, &record) {
        transaction.put(Version::GLOBAL, &key, &value)?;
    }
    transaction.put(Version::GLOBAL, &GlobalKey::Named(kind, handle).encode(), &record.encode())?;
    Ok(Named { handle, kind, record })
}

/// Prepares a version for repair. A snapshot that has children cannot be written, so its name moves to a new child.
/// Every snapshot gets a new UUID, because its contents will differ from the copies that were sent to other images.
pub(super) fn make_writable(engine: &Engine, named: &Named) -> Result<Named> {
    if named.kind == VersionKind::Branch {
        return Ok(named.clone());
    }
    change(engine, |transaction| {
        let mut named = named.clone();
        if engine.version(named.record.version).is_some_and(|info| info.children > 0) {
            named = move_to_leaf(transaction, &named, true)?;
        }
        replace_record(transaction, &named, VersionRecord { uuid: Uuid::new_v4(), ..named.record.clone() })
    })
}
