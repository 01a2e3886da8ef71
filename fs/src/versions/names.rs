//! The records that tie a name, a handle and a version together.

use stratafs_engine::{Transaction, Uuid, Version, View};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::edit::METADATA;
use crate::name::{check_length, check_name};
use crate::records::{GlobalKey, NameRecord, VersionRecord, decode_number, encode_number};
use crate::{Error, Escaped, Filesystem, Handle, Result, Timestamp, VersionKind};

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
    pub(super) fn new(handle: Handle, kind: VersionKind, record: VersionRecord) -> Self {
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
}

impl<'a> NewName<'a> {
    pub(crate) fn new(kind: VersionKind, name: &'a [u8]) -> Self {
        Self { kind, name, generated: false, automatic_for: None, origin: None }
    }
}

pub(super) fn deleted() -> Error {
    Error::new(libc::ESTALE, "the version no longer exists")
}

/// A view of the keys that belong to no version.
pub(crate) struct Globals(pub(crate) View);

impl Globals {
    pub(crate) fn get(&self, key: GlobalKey<'_>) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(&key.encode())?)
    }

    /// Shows `visit` the keys from `first` on that are of its variant, until it returns false.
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

    /// What `pick` makes of the keys from `first` on, up to the first that it refuses.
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

    /// Handles go round, so that one comes back only long after the kernel has forgotten its files.
    fn free_handle(&self) -> Result<Handle> {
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

/// Every entry that leads to a named version, with its value.
pub fn index_entries(handle: Handle, kind: VersionKind, record: &VersionRecord) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut entries = vec![(GlobalKey::Name(&record.name), NameRecord { kind, handle }.encode())];
    if kind == VersionKind::Snapshot {
        entries.push((GlobalKey::Uuid(record.uuid), encode_number(handle.0.into())));
        let versions = std::iter::once(record.version).chain(record.anchor);
        entries.extend(versions.map(|version| (GlobalKey::SnapshotAt(version, handle), Vec::new())));
        entries
            .extend(record.automatic_for.map(|branch| (GlobalKey::Automatic { branch, snapshot: handle }, Vec::new())));
    }
    entries.into_iter().map(|(key, value)| (key.encode(), value)).collect()
}

impl Filesystem {
    /// The snapshot or branch that has a handle.
    pub fn version(&self, handle: Handle) -> Result<NamedVersion> {
        self.globals()?.named(handle)?.ok_or_else(deleted)
    }

    /// The snapshot or branch that has a name.
    pub fn version_named(&self, name: &[u8]) -> Result<Option<NamedVersion>> {
        check_length(name)?;
        let globals = self.globals()?;
        let Some(bytes) = globals.get(GlobalKey::Name(name))? else { return Ok(None) };
        globals.named(NameRecord::decode(&bytes)?.handle)
    }

    /// Gives a version another name. A snapshot that retention rules took is the user's from then on.
    pub fn rename_version(&self, handle: Handle, new_name: &[u8]) -> Result<()> {
        let open = self.open_version(handle)?;
        let mut transaction = self.begin(METADATA)?;
        {
            let (writer, _names) = (open.lock()?, self.names.lock());
            let old = writer.record(&mut transaction)?;
            if old.name == new_name {
                return Ok(());
            }
            self.globals()?.check_free(&NewName::new(open.kind, new_name))?;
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
        self.sync()
    }

    /// Names a version. The caller holds the lock on names until it has committed.
    pub(crate) fn add_name(
        &self,
        transaction: &mut Transaction,
        new: &NewName<'_>,
        version: Version,
        anchor: Option<Version>,
    ) -> Result<NamedVersion> {
        let globals = self.globals()?;
        let handle = globals.free_handle()?;
        let mut name = new.name.to_vec();
        if new.generated && globals.get(GlobalKey::Name(&name))?.is_some() {
            name.extend(format!("-{}", handle.0).bytes());
        }
        globals.check_free(&NewName { name: &name, generated: false, ..*new })?;
        let (uuid, created) = new.origin.unwrap_or_else(|| (self.new_uuid(version), self.now()));
        let record = VersionRecord { version, anchor, uuid, created, automatic_for: new.automatic_for, name };
        transaction.put(Version::GLOBAL, &GlobalKey::LastHandle.encode(), &encode_number(handle.0.into()))?;
        transaction.put(Version::GLOBAL, &GlobalKey::Named(new.kind, handle).encode(), &record.encode())?;
        for (key, value) in index_entries(handle, new.kind, &record) {
            transaction.put(Version::GLOBAL, &key, &value)?;
        }
        Ok(NamedVersion::new(handle, new.kind, record))
    }

    fn new_uuid(&self, version: Version) -> Uuid {
        let Some(seed) = self.options.uuid_seed else { return Uuid::new_v4() };
        let unique = [&self.engine.info().uuid.as_bytes()[..], &version.0.to_le_bytes()].concat();
        uuid::Builder::from_random_bytes(xxh3_128_with_seed(&unique, seed).to_le_bytes()).into_uuid()
    }
}
