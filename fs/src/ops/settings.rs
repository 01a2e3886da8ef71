//! Changing the settings of a version, and deleting the versions that have expired.

use stratafs_engine::Intent;

use crate::error::require;
use crate::ops::lifecycle;
use crate::volume::Volume;
use crate::volume::globals::NamedVersion;
use crate::volume::names;
use crate::volume::records::{GlobalKey, Settings};
use crate::{ErrorKind, Handle, Result, Timestamp};

/// Returns the new settings. The caller syncs.
pub(crate) fn update(volume: &Volume, version: Handle, change: impl FnOnce(&mut Settings)) -> Result<Settings> {
    let open = volume.open_version(version)?;
    // Lifting a protection may be the first step out of a full image.
    let mut transaction = volume.begin(Intent::Retire)?;
    let writer = open.lock()?;
    let mut settings = open.settings();
    change(&mut settings);
    names::put_settings(volume, &mut transaction, version, open.kind, &settings)?;
    writer.commit_settings(transaction, settings).map(|()| settings)
}

fn deadline(settings: &Settings) -> Option<Timestamp> {
    settings.expires.filter(|_| !settings.protected)
}

/// Every version that will expire, with its time.
pub(crate) fn deadlines(volume: &Volume) -> Result<Vec<(Handle, Timestamp)>> {
    let mut deadlines = Vec::new();
    volume.globals()?.scan(GlobalKey::Settings(Handle(0)), |key, value| {
        let GlobalKey::Settings(version) = key else { return Ok(false) };
        deadlines.extend(deadline(&Settings::decode(value)?).map(|time| (version, time)));
        Ok(true)
    })?;
    Ok(deadlines)
}

/// The caller syncs.
pub(crate) fn delete_expired(volume: &Volume, is_in_use: &dyn Fn(Handle) -> bool) -> Result<Vec<NamedVersion>> {
    let (now, mut deleted) = (volume.now(), Vec::new());
    let delete = |handle| {
        let (open, version) = (volume.open_version(handle)?, volume.version(handle)?);
        let is_due = || deadline(&open.settings()).is_some_and(|time| time <= now);
        lifecycle::delete_checked(volume, handle, |_| require(is_due(), libc::EBUSY, "its expiry was put off"))?;
        Result::<_>::Ok(version)
    };
    for (handle, _) in deadlines(volume)?.into_iter().filter(|&(handle, time)| time <= now && !is_in_use(handle)) {
        match delete(handle) {
            Ok(version) => deleted.push(version),
            // Somebody has changed or deleted it meanwhile.
            Err(error) if matches!(error.kind(), ErrorKind::Refused | ErrorKind::VersionGone) => {}
            Err(error) => log::warn!("cannot delete the expired version {}: {error}", handle.0),
        }
    }
    Ok(deleted)
}
