//! The methods for the quota, the expiry and the protection of versions.

use crate::ops::{lifecycle, settings};
use crate::{Filesystem, Handle, NamedVersion, Result, Settings, Timestamp};

impl Filesystem {
    /// The settings of a snapshot or a branch.
    pub fn settings(&self, version: Handle) -> Result<Settings> {
        Ok(self.volume.open_version(version)?.settings())
    }

    /// Lets `change` change the settings of a version, durably, and returns the result. A snapshot cannot have a quota.
    ///
    /// The first setting gives the image the feature `version-settings`, after which releases without that feature can
    /// only read it. The engine must have been opened with [`engine_options`](crate::engine_options).
    pub fn update_settings(&self, version: Handle, change: impl FnOnce(&mut Settings)) -> Result<Settings> {
        let settings = settings::update(&self.volume, version, change)?;
        self.sync().map(|()| settings)
    }

    /// As [`branch`](Self::branch), for a branch that has [settings](Self::update_settings) from the start.
    pub fn branch_with(&self, source: Handle, name: &[u8], settings: Settings) -> Result<NamedVersion> {
        lifecycle::branch(&self.volume, source, name, settings)
    }

    /// The earliest time at which a version expires or has expired.
    pub fn next_expiry(&self) -> Result<Option<Timestamp>> {
        Ok(settings::deadlines(&self.volume)?.into_iter().map(|(_, time)| time).min())
    }

    /// Deletes the versions that have expired, durably, except those that are protected or in use. A mount does this by
    /// itself.
    pub fn delete_expired(&self, is_in_use: &dyn Fn(Handle) -> bool) -> Result<Vec<NamedVersion>> {
        let deleted = settings::delete_expired(&self.volume, is_in_use)?;
        deleted.iter().for_each(|_| self.merge_pins.count_event(&self.volume));
        if deleted.is_empty() { Ok(deleted) } else { self.sync().map(|()| deleted) }
    }
}
