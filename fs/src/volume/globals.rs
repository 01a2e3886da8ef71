//! Reading the records that belong to no version, above all those that tie a name, a handle and a version together.

use std::collections::HashMap;

use stratafs_engine::{Engine, Uuid, Version, View};

use super::records::{FingerprintsRecord, GlobalKey, Settings, VersionRecord, decode_number};
use crate::name::check_name;
use crate::{Error, ErrorKind, Escaped, Handle, Result, Timestamp, VersionKind};

/// A snapshot or a branch.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct NamedVersion {
    /// What identifies it within the image.
    pub handle: Handle,
    /// Its name, which no other snapshot or branch has.
    pub name: Vec<u8>,
    /// Whether it can change.
    pub kind: VersionKind,
    /// What identifies it among images: a received snapshot has that of the one sent.
    pub uuid: Uuid,
    /// When it was made.
    pub created: Timestamp,
    /// Whether retention rules took it.
    pub automatic: bool,
}

impl NamedVersion {
    pub(crate) fn new(handle: Handle, kind: VersionKind, record: VersionRecord) -> Self {
        let VersionRecord { name, uuid, created, automatic_for, .. } = record;
        Self { handle, name, kind, uuid, created, automatic: automatic_for.is_some() }
    }
}

/// What a version is to be called.
pub(crate) struct NewName<'a> {
    pub(crate) kind: VersionKind,
    pub(crate) name: &'a [u8],
    /// Whether the name was made up, and may be given a suffix if it is taken.
    pub(crate) generated: bool,
    pub(crate) automatic_for: Option<Handle>,
    /// The identity that a received snapshot brings along.
    pub(crate) origin: Option<(Uuid, Timestamp)>,
    pub(crate) settings: Settings,
}

impl<'a> NewName<'a> {
    pub(crate) fn new(kind: VersionKind, name: &'a [u8]) -> Self {
        Self { kind, name, generated: false, automatic_for: None, origin: None, settings: Settings::default() }
    }
}

/// A view of the keys that belong to no version.
pub(crate) struct Globals(View);

impl Globals {
    pub(crate) fn of(engine: &Engine) -> Result<Self> {
        Ok(Self(engine.view(Version::GLOBAL)?))
    }

    pub(crate) fn get(&self, key: GlobalKey<'_>) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(&key.encode())?)
    }

    /// Shows `visit` each key of the same variant as `first`, starting at `first`, until it returns false.
    pub(crate) fn scan(
        &self,
        first: GlobalKey<'_>,
        mut visit: impl FnMut(GlobalKey<'_>, &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let first = first.encode();
        let mut cursor = self.0.range(&first, &[first[0] + 1]);
        while let Some((key, value)) = cursor.next()?
            && visit(GlobalKey::decode(key)?, value)?
        {}
        Ok(())
    }

    /// Maps the keys from `first` on through `pick`, and stops at the first for which it returns `None`.
    pub(crate) fn collect<T>(&self, first: GlobalKey<'_>, pick: impl Fn(GlobalKey<'_>) -> Option<T>) -> Result<Vec<T>> {
        let mut picked = Vec::new();
        self.scan(first, |key, _| Ok(pick(key).map(|item| picked.push(item)).is_some()))?;
        Ok(picked)
    }

    pub(crate) fn record(&self, handle: Handle) -> Result<Option<(VersionKind, VersionRecord)>> {
        for kind in [VersionKind::Snapshot, VersionKind::Branch] {
            if let Some(bytes) = self.get(GlobalKey::Named(kind, handle))? {
                return Ok(Some((kind, VersionRecord::decode(&bytes)?)));
            }
        }
        Ok(None)
    }

    pub(crate) fn named(&self, handle: Handle) -> Result<Option<NamedVersion>> {
        Ok(self.record(handle)?.map(|(kind, record)| NamedVersion::new(handle, kind, record)))
    }

    /// Damaged settings must not keep anyone from the files, so the version then counts as protected. A failure of the
    /// device is passed on, since the next read may succeed.
    pub(crate) fn settings(&self, handle: Handle) -> Result<Settings> {
        let read = || -> Result<_> {
            Ok(self.get(GlobalKey::Settings(handle))?.map_or(Ok(Settings::default()), |it| Settings::decode(&it))?)
        };
        match read() {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                log::warn!("cannot read the settings of version {}, so it counts as protected: {error}", handle.0);
                Ok(Settings { protected: true, ..Settings::default() })
            }
            outcome => outcome,
        }
    }

    pub(crate) fn snapshot_with(&self, uuid: Uuid) -> Result<Option<NamedVersion>> {
        let Some(bytes) = self.get(GlobalKey::Uuid(uuid))? else { return Ok(None) };
        self.named(Handle(decode_number(&bytes)? as u32))
    }

    /// Refuses a name that is taken or malformed, and a snapshot that the image already has.
    pub(crate) fn check_free(&self, new: &NewName<'_>) -> Result<()> {
        check_name(new.name)?;
        if let Some(twin) = new.origin.map(|(uuid, _)| self.snapshot_with(uuid)).transpose()?.flatten() {
            let cause = format!("the image already has this snapshot, as \"{}\"", Escaped(&twin.name));
            return Err(Error::new(libc::EEXIST, cause));
        }
        if !new.generated && self.get(GlobalKey::Name(new.name))?.is_some() {
            return Err(Error::new(libc::EEXIST, format!("a version named \"{}\" already exists", Escaped(new.name))));
        }
        Ok(())
    }

    /// Shows `visit` the snapshots or the branches whose handles follow `after`, in order, until it returns false.
    pub(crate) fn scan_named(
        &self,
        kind: VersionKind,
        after: Handle,
        mut visit: impl FnMut(Handle, VersionRecord) -> bool,
    ) -> Result<()> {
        self.scan(GlobalKey::Named(kind, Handle(after.0.saturating_add(1))), |key, value| match key {
            GlobalKey::Named(found, handle) if found == kind => Ok(visit(handle, VersionRecord::decode(value)?)),
            _ => Ok(false),
        })
    }

    pub(crate) fn all_named(&self) -> Result<Vec<(Handle, VersionKind, VersionRecord)>> {
        let mut named = Vec::new();
        for kind in [VersionKind::Snapshot, VersionKind::Branch] {
            self.scan_named(kind, Handle(0), |handle, record| {
                named.push((handle, kind, record));
                true
            })?;
        }
        Ok(named)
    }

    /// Every snapshot and branch, by the engine's version that it names at this moment.
    pub(crate) fn names_by_version(&self) -> Result<HashMap<Version, NamedVersion>> {
        let named = self.all_named()?.into_iter();
        Ok(named.map(|(handle, kind, record)| (record.version, NamedVersion::new(handle, kind, record))).collect())
    }

    /// The snapshots that the retention rules of a branch took.
    pub(crate) fn automatic_snapshots(&self, of: Handle) -> Result<Vec<Handle>> {
        self.collect(GlobalKey::Automatic { branch: of, snapshot: Handle(0) }, |key| match key {
            GlobalKey::Automatic { branch, snapshot } if branch == of => Some(snapshot),
            _ => None,
        })
    }

    /// Where dedup keeps its index, if it has one.
    pub(crate) fn fingerprints(&self) -> Result<Option<FingerprintsRecord>> {
        Ok(self.get(GlobalKey::Fingerprints)?.map(|bytes| FingerprintsRecord::decode(&bytes)).transpose()?)
    }

    /// The next unused handle. They are given out in a cycle, so that one is reused only long after the kernel has
    /// forgotten the files of its last version.
    pub(super) fn free_handle(&self) -> Result<Handle> {
        let last = self.get(GlobalKey::LastHandle)?.map(|bytes| decode_number(&bytes)).transpose()?.unwrap_or(0);
        let count = u64::from(Handle::MAX.0);
        for step in 0..count {
            let handle = Handle(((last % count + step) % count + 1) as u32);
            if self.record(handle)?.is_none() {
                return Ok(handle);
            }
        }
        Err(Error::new(libc::ENOSPC, "the image has too many versions"))
    }
}
