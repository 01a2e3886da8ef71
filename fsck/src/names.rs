//! Checks the unversioned keys: the records of snapshots and branches, and everything that refers to them.
//!
//! The record of each named version is the source of truth. The indexes by name, UUID and time must follow from it.
//! Each fault is returned together with its fix.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use stratafs_engine::{Engine, Error, Object, Result, Version, View};
use stratafs_fs::records::{
    FORMAT, FingerprintsRecord, GlobalKey, NameRecord, Prefix, ROOT_INODE, RetentionRecord, Settings, VERSION_SETTINGS,
    VersionRecord, decode_number, encode_number, index_entries,
};
use stratafs_fs::{Escaped, Handle, VersionKind};

use crate::records;

#[derive(Clone, Debug)]
pub(crate) struct Named {
    pub(crate) handle: Handle,
    pub(crate) kind: VersionKind,
    pub(crate) record: VersionRecord,
}

pub(crate) enum Fix {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    /// Deletes the record of a version that is gone.
    DeleteRecord(Named),
    /// Moves the name to a new child of its version.
    NewLeaf(Named),
    /// Gives a name to a version that has files and no name.
    Adopt(Version),
    Retire(Version),
    Pin(Version),
    Unpin(Version),
}

pub(crate) struct Fault {
    pub(crate) what: String,
    pub(crate) fix: Fix,
}

/// The state of the key that holds the filesystem's format number. mkfs writes it last, to mark the image as complete.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) enum FormatKey {
    #[default]
    Present,
    /// Its value is malformed, or the index cannot read the range that holds it.
    Damaged,
    /// The index is readable there, and does not have it.
    Absent,
}

impl FormatKey {
    /// The key and its correct value.
    pub(crate) fn entry() -> (Vec<u8>, Vec<u8>) {
        (GlobalKey::Format.encode(), encode_number(FORMAT))
    }

    pub(crate) fn fault(self) -> Option<Fault> {
        let (key, value) = Self::entry();
        let what = "the mark of the format is lost".into();
        (self != Self::Present).then_some(Fault { what, fix: Fix::Put(key, value) })
    }
}

#[derive(Default)]
pub(crate) struct Names {
    /// Not part of `faults`, because an absent key is a fault to fix only if mkfs is known to have finished.
    pub(crate) format_key: FormatKey,
    pub(crate) by_version: BTreeMap<Version, Named>,
    pub(crate) by_handle: HashMap<Handle, Version>,
    /// Versions that more than one record names.
    pub(crate) shared: BTreeSet<Version>,
    /// The temporary versions of operations that were in progress.
    pub(crate) hidden: BTreeSet<Version>,
    /// The version that holds the index of dedup.
    pub(crate) fingerprints: Option<Version>,
    /// The orphans and pending truncates that the next mount will finish.
    pub(crate) orphans: BTreeSet<(Handle, Object)>,
    /// Every inode number that was ever allocated is below this.
    pub(crate) lease: u64,
    pub(crate) faults: Vec<Fault>,
    pins: HashMap<Version, u64>,
}

impl Names {
    pub(crate) fn read(engine: &Engine) -> Result<Self> {
        let (mut names, globals) = (Self::default(), engine.view(Version::GLOBAL)?);
        names.check_format(engine, &globals)?;
        names.read_records(engine, &globals)?;
        names.check_entries(&globals)?;
        records::scan(globals.range_from(&[]), |key, value| {
            let decoded = GlobalKey::decode(key);
            if !decoded.map_or(Ok(false), |decoded| names.accept(engine, decoded, value))? {
                names.fault(
                    format!("the global key \"{}\" is stray or malformed", Escaped(key)),
                    Fix::Delete(key.into()),
                );
            }
            Ok(())
        })?;
        names.check_versions(engine)?;
        Ok(names)
    }

    fn fault(&mut self, what: String, fix: Fix) {
        self.faults.push(Fault { what, fix });
    }

    pub(crate) fn named(&self, handle: Handle) -> Option<&Named> {
        self.by_version.get(self.by_handle.get(&handle)?)
    }

    pub(crate) fn branch(&self, handle: Handle) -> Option<&Named> {
        self.named(handle).filter(|named| named.kind == VersionKind::Branch)
    }

    fn check_format(&mut self, engine: &Engine, globals: &View) -> Result<()> {
        self.format_key = match globals.get(&GlobalKey::Format.encode()) {
            Ok(Some(value)) => match decode_number(&value) {
                Ok(FORMAT) => return Ok(()),
                Ok(format) => {
                    let cause =
                        format!("the filesystem has format {format}, and this release reads only format {FORMAT}");
                    return Err(Error::Unrecognized(cause));
                }
                Err(_) => FormatKey::Damaged,
            },
            Ok(None) => FormatKey::Absent,
            Err(Error::Damaged(_)) => FormatKey::Damaged,
            Err(error) => return Err(error),
        };
        // Another program may use the engine for its own keys. A repair must not turn those into a filesystem.
        let root = |version| engine.view(version).and_then(|view| records::inode(&view, ROOT_INODE)).ok().flatten();
        if engine.versions().into_iter().all(|(version, _)| root(version).is_none()) {
            return Err(Error::Unrecognized("the image holds no filesystem".into()));
        }
        Ok(())
    }

    fn read_records(&mut self, engine: &Engine, globals: &View) -> Result<()> {
        let prefix = &GlobalKey::Named(VersionKind::Branch, Handle(1)).encode()[..1];
        records::scan(globals.prefix(prefix), |key, value| {
            let (Ok(GlobalKey::Named(kind, handle)), Ok(record)) =
                (GlobalKey::decode(key), VersionRecord::decode(value))
            else {
                return Ok(());
            };
            let (name, version) = (format!("\"{}\"", Escaped(&record.name)), record.version);
            let named = Named { handle, kind, record };
            match engine.version(version).filter(|info| info.held) {
                None => self.fault(format!("the version named {name} does not exist"), Fix::DeleteRecord(named)),
                Some(_) if self.by_handle.contains_key(&handle) => {
                    self.fault(format!("{name} has the handle of another version"), Fix::Delete(key.into()));
                }
                Some(_) if self.by_version.contains_key(&version) => {
                    self.shared.insert(version);
                    self.fault(format!("{name} shares its version with another name"), Fix::NewLeaf(named));
                }
                Some(info) => {
                    if kind == VersionKind::Branch && info.children > 0 {
                        self.fault(format!("the branch {name} is frozen"), Fix::NewLeaf(named.clone()));
                    }
                    self.by_handle.insert(handle, version);
                    self.by_version.insert(version, named);
                }
            }
            Ok(())
        })
    }

    /// The index entries that a named version must have. An automatic snapshot has none under a deleted branch.
    fn entries(&self, named: &Named) -> Vec<(Vec<u8>, Vec<u8>)> {
        let automatic_for = named.record.automatic_for.filter(|&branch| self.branch(branch).is_some());
        index_entries(named.handle, named.kind, &VersionRecord { automatic_for, ..named.record.clone() })
    }

    /// Whether an index entry agrees with the record of the version that it points to.
    fn is_entry(&self, key: GlobalKey<'_>, value: &[u8]) -> bool {
        let handle = match key {
            GlobalKey::Name(_) => NameRecord::decode(value).ok().map(|record| record.handle),
            GlobalKey::Uuid(_) => decode_number(value).ok().and_then(|number| number.try_into().ok()).map(Handle),
            GlobalKey::SnapshotAt(_, handle) | GlobalKey::Automatic { snapshot: handle, .. } => Some(handle),
            _ => None,
        };
        let entry = (key.encode(), value.to_vec());
        let leads_to = |named: &Named| index_entries(named.handle, named.kind, &named.record).contains(&entry);
        handle.and_then(|handle| self.named(handle)).is_some_and(leads_to)
    }

    fn check_entries(&mut self, globals: &View) -> Result<()> {
        let mut faults = Vec::new();
        for named in self.by_version.values() {
            for (key, value) in self.entries(named) {
                let name = Escaped(&named.record.name);
                faults.push(match (records::get(globals, &key)?, GlobalKey::decode(&key)?) {
                    (Some(found), _) if found == value => continue,
                    (Some(found), decoded) if self.is_entry(decoded, &found) => {
                        let mut record =
                            VersionRecord { uuid: stratafs_engine::Uuid::new_v4(), ..named.record.clone() };
                        record.name = format!("recovered-{}", record.version).into_bytes();
                        let fix = Fix::Put(GlobalKey::Named(named.kind, named.handle).encode(), record.encode());
                        Fault { what: format!("\"{name}\" has the name or UUID of another version"), fix }
                    }
                    _ => {
                        Fault { what: format!("a key that leads to \"{name}\" is missing"), fix: Fix::Put(key, value) }
                    }
                });
            }
        }
        self.faults.extend(faults);
        Ok(())
    }

    /// Whether a key is valid. If it is, stores what it says in `self`.
    fn accept(&mut self, engine: &Engine, key: GlobalKey<'_>, value: &[u8]) -> Result<bool> {
        let is_unnamed =
            |version| engine.version(version).is_some_and(|info| info.held) && !self.by_version.contains_key(&version);
        Ok(match key {
            GlobalKey::Format => true,
            GlobalKey::LastHandle => decode_number(value).is_ok(),
            GlobalKey::InodeLease => decode_number(value).map(|lease| self.lease = lease).is_ok(),
            GlobalKey::Named(..) => VersionRecord::decode(value).is_ok(),
            GlobalKey::Name(_) | GlobalKey::Uuid(_) | GlobalKey::SnapshotAt(..) | GlobalKey::Automatic { .. } => {
                self.is_entry(key, value)
            }
            GlobalKey::Hidden(version) => is_unnamed(version) && self.hidden.insert(version),
            GlobalKey::Fingerprints => {
                let version = FingerprintsRecord::decode(value).ok().map(|record| record.version);
                self.fingerprints = version.filter(|&version| is_unnamed(version));
                self.fingerprints.is_some()
            }
            GlobalKey::Settings(handle) => {
                let suits = |settings: Settings| settings.quota_bytes.is_none() || self.branch(handle).is_some();
                engine.is_enabled(VERSION_SETTINGS)
                    && self.named(handle).is_some()
                    && Settings::decode(value).is_ok_and(suits)
            }
            GlobalKey::Retention(handle) => self.branch(handle).is_some() && RetentionRecord::decode(value).is_ok(),
            GlobalKey::OrphanList(handle, inode) => {
                let Some(branch) = self.branch(handle) else { return Ok(false) };
                records::inode(&engine.view(branch.record.version)?, inode)?.is_some_and(|inode| inode.needs_cleanup())
                    && self.orphans.insert((handle, inode))
            }
            GlobalKey::Pinned(state) => self.pins.insert(state, 1).is_none(),
        })
    }

    fn check_versions(&mut self, engine: &Engine) -> Result<()> {
        for (version, info) in engine.versions() {
            let is_known = self.by_version.contains_key(&version)
                || self.hidden.contains(&version)
                || self.fingerprints == Some(version);
            if info.held && !is_known {
                let view = engine.view(version)?;
                let has_files = !matches!(view.prefix(&Prefix::Inodes.encode()).next(), Ok(None));
                let fix = if has_files { Fix::Adopt(version) } else { Fix::Retire(version) };
                self.fault(format!("version {version} has no name"), fix);
            }
            let pins = self.pins.get(&version).copied().unwrap_or(0);
            // A retired version with at most one child is being reclaimed and cannot be pinned. Merges do without it.
            if pins < info.pins || pins > info.pins && (info.held || info.children > 1) {
                let fix = if pins < info.pins { Fix::Unpin(version) } else { Fix::Pin(version) };
                self.fault(format!("version {version} has {} pins, and merges hold {pins}", info.pins), fix);
            }
        }
        Ok(())
    }

    pub(crate) fn check_lease(&self, newest_inode: Object) -> Option<Fault> {
        let needed = newest_inode.max(ROOT_INODE).0.saturating_add(1);
        (self.lease < needed).then(|| Fault {
            what: format!("inode {} has a number that was never given out", needed - 1),
            fix: Fix::Put(GlobalKey::InodeLease.encode(), encode_number(needed)),
        })
    }
}
