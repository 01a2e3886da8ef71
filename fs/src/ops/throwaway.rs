//! Throwaway branches: those that must not outlive the process that asked for them.
//!
//! A branch is a throwaway if its name is `try-` followed by the last 12 hex digits of its own UUID. No user can make
//! such a name by accident, since the UUID is drawn after they choose one. The mark needs nothing new in the format, it
//! appears in the same transaction as the branch, and renaming the branch removes it.

use stratafs_engine::Uuid;

use super::lifecycle;
use crate::volume::Volume;
use crate::volume::globals::{NamedVersion, NewName};
use crate::volume::records::GlobalKey;
use crate::{Handle, Result, VersionKind};

const PREFIX: &str = "try-";

fn name_for(uuid: Uuid) -> Vec<u8> {
    format!("{PREFIX}{:012x}", uuid.as_u128() % (1 << 48)).into_bytes()
}

pub(crate) fn create(volume: &Volume, source: Handle) -> Result<NamedVersion> {
    let uuid = Uuid::new_v4();
    let name = name_for(uuid);
    let new = NewName { origin: Some((uuid, volume.now())), ..NewName::new(VersionKind::Branch, &name) };
    lifecycle::create_from(volume, source, &new)
}

/// Every throwaway branch. It reads only the names that have the prefix.
pub(crate) fn all(volume: &Volume) -> Result<Vec<Handle>> {
    let names = volume.globals()?.collect(GlobalKey::Name(PREFIX.as_bytes()), |key| match key {
        GlobalKey::Name(name) if name.starts_with(PREFIX.as_bytes()) => Some(name.to_vec()),
        _ => None,
    })?;
    let is_throwaway = |it: &NamedVersion| it.kind == VersionKind::Branch && it.name == name_for(it.uuid);
    let versions = names.iter().map(|name| Ok(volume.version_named(name)?.filter(is_throwaway).map(|it| it.handle)));
    versions.filter_map(Result::transpose).collect()
}
