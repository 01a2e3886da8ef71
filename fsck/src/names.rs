//! Checking the keys that belong to no version: the names of snapshots and branches, and all that refers to them.
//!
//! The record of each named version is the truth, and the rest must follow from it. Each fault comes with its remedy.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use stratafs_engine::{Engine, Error, Object, Result, Version, View};
use stratafs_fs::records::{
    FORMAT, FingerprintsRecord, GlobalKey, NameRecord, Prefix, ROOT_INODE, RetentionRecord, VersionRecord,
    decode_number, encode_number, index_entries,
};
use stratafs_fs::{Escaped, Handle, VersionKind};

use crate::records;

#[derive(Clone, Debug)]
pub(crate) struct Named {
    pub(crate) handle: Handle,
    pub(crate) kind: VersionKind,
    pub(crate) record: VersionRecord,
}

pub(crate) enum Remedy {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    /// Deletes the record of a version that is gone.
    Forget(Named),
    /// Moves the name to a new child of its version.
    NewLeaf(Named),
    /// Gives a name to a version that has files.
    Adopt(Version),
    Retire(Version),
    Pin(Version),
    Unpin(Version),
}

pub(crate) struct Fault {
    pub(crate) what: String,
    pub(crate) remedy: Remedy,
}

#[derive(Default)]
pub(crate) struct Names {
    pub(crate) by_version: BTreeMap<Version, Named>,
    pub(crate) by_handle: HashMap<Handle, Version>,
    /// Versions that more than one record names.
    pub(crate) shared: BTreeSet<Version>,
    pub(crate) hidden: BTreeSet<Version>,
    pub(crate) fingerprints: Option<Version>,
    pub(crate) unfinished: BTreeSet<(Handle, Object)>,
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
                    Remedy::Delete(key.into()),
                );
            }
            Ok(())
        })?;
        names.check_versions(engine)?;
        Ok(names)
    }

    fn fault(&mut self, what: String, remedy: Remedy) {
        self.faults.push(Fault { what, remedy });
    }

    fn named(&self, handle: Handle) -> Option<&Named> {
        self.by_version.get(self.by_handle.get(&handle)?)
    }

    fn branch(&self, handle: Handle) -> Option<&Named> {
        self.named(handle).filter(|named| named.kind == VersionKind::Branch)
    }

    fn check_format(&mut self, engine: &Engine, globals: &View) -> Result<()> {
        let key = GlobalKey::Format.encode();
        let has_root = |version| engine.view(version).and_then(|view| records::inode(&view, ROOT_INODE)).ok().flatten();
        match records::get(globals, &key)?.and_then(|value| decode_number(&value).ok()) {
            Some(FORMAT) => return Ok(()),
            Some(format) => {
                let cause = format!("the filesystem has format {format}, and this release reads only format {FORMAT}");
                return Err(Error::Unrecognized(cause));
            }
            // Repair must not make a filesystem of what another program keeps in the engine.
            None if engine.versions().into_iter().all(|(version, _)| has_root(version).is_none()) => {
                return Err(Error::Unrecognized("the image holds no filesystem".into()));
            }
            None => {}
        }
        self.fault(
            "the mark of the format is missing, as when mkfs did not finish".into(),
            Remedy::Put(key, encode_number(FORMAT)),
        );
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
                None => self.fault(format!("the version named {name} does not exist"), Remedy::Forget(named)),
                Some(_) if self.by_handle.contains_key(&handle) => {
                    self.fault(format!("{name} has the handle of another version"), Remedy::Delete(key.into()));
                }
                Some(_) if self.by_version.contains_key(&version) => {
                    self.shared.insert(version);
                    self.fault(format!("{name} shares its version with another name"), Remedy::NewLeaf(named));
                }
                Some(info) => {
                    if kind == VersionKind::Branch && info.children > 0 {
                        self.fault(format!("the branch {name} is frozen"), Remedy::NewLeaf(named.clone()));
                    }
                    self.by_handle.insert(handle, version);
                    self.by_version.insert(version, named);
                }
            }
            Ok(())
        })
    }

    /// The entries that must lead to a named version. The rules that took a snapshot go with their branch.
    fn entries(&self, named: &Named) -> Vec<(Vec<u8>, Vec<u8>)> {
        let automatic_for = named.record.automatic_for.filter(|&branch| self.branch(branch).is_some());
        index_entries(named.handle, named.kind, &VersionRecord { automatic_for, ..named.record.clone() })
    }

    /// Whether an entry is one that leads to the version that it names.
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
                        let remedy = Remedy::Put(GlobalKey::Named(named.kind, named.handle).encode(), record.encode());
                        Fault { what: format!("\"{name}\" has the name or UUID of another version"), remedy }
                    }
                    _ => Fault {
                        what: format!("a key that leads to \"{name}\" is missing"),
                        remedy: Remedy::Put(key, value),
                    },
                });
            }
        }
        self.faults.extend(faults);
        Ok(())
    }

    /// Whether a key should stay. Notes what it says.
    fn accept(&mut self, engine: &Engine, key: GlobalKey<'_>, value: &[u8]) -> Result<bool> {
        let is_unnamed =
            |version| engine.version(version).is_some_and(|info| info.held) && !self.by_version.contains_key(&version);
        Ok(match key {
            GlobalKey::Format | GlobalKey::LastHandle => decode_number(value).is_ok(),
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
            GlobalKey::Retention(handle) => self.branch(handle).is_some() && RetentionRecord::decode(value).is_ok(),
            GlobalKey::OrphanList(handle, inode) => {
                let Some(branch) = self.branch(handle) else { return Ok(false) };
                records::inode(&engine.view(branch.record.version)?, inode)?.is_some_and(|inode| inode.needs_cleanup())
                    && self.unfinished.insert((handle, inode))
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
                let remedy = if has_files { Remedy::Adopt(version) } else { Remedy::Retire(version) };
                self.fault(format!("version {version} has no name"), remedy);
            }
            let pins = self.pins.get(&version).copied().unwrap_or(0);
            // A version that has begun to fold cannot be pinned, and a merge then takes it for lost.
            if pins < info.pins || pins > info.pins && (info.held || info.children > 1) {
                let remedy = if pins < info.pins { Remedy::Unpin(version) } else { Remedy::Pin(version) };
                self.fault(format!("version {version} has {} pins, and merges hold {pins}", info.pins), remedy);
            }
        }
        Ok(())
    }

    pub(crate) fn check_lease(&self, newest_inode: Object) -> Option<Fault> {
        let needed = newest_inode.max(ROOT_INODE).0 + 1;
        (self.lease < needed).then(|| Fault {
            what: format!("inode {} has a number that was never given out", needed - 1),
            remedy: Remedy::Put(GlobalKey::InodeLease.encode(), encode_number(needed)),
        })
    }
}
