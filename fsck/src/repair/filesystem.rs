//! Repairs the filesystem, in an engine whose own structures are consistent.
//!
//! The names of the versions come first, and then each faulty version in turn. A version is repaired in rounds. Each
//! round checks it and fixes the findings in small transactions. A fix may cause another inconsistency, such as a wrong
//! count in the parent directory, which the next round finds. So the repair keeps no state on the device, and after an
//! interruption it simply starts again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use stratafs_engine::check::{DamagedBlocks, DamagedObject, Problems};
use stratafs_engine::{Engine, Intent, Object, Result, Touch, Transaction, Version, View};
use stratafs_fs::records::{GlobalKey, Inode, Key};
use stratafs_fs::{Escaped, Timestamp};

use super::{Policy, versions};
use crate::Options;
use crate::names::{Named, Names};
use crate::tree::{check_all, check_version};

/// A version that is still faulty after this many rounds is left for the final check to report.
const ROUND_LIMIT: usize = 200;
/// The same goes for a version whose count of problems has not fallen for this many rounds.
const IDLE_ROUND_LIMIT: usize = 6;

/// Descriptions of what was lost, each with the names of the versions that lost it.
pub(super) type Losses = BTreeMap<String, Vec<String>>;

/// Returns one line for each thing that was lost.
pub(super) fn repair(engine: &Engine, options: &Options, policy: Policy, keys_were_lost: bool) -> Result<Vec<String>> {
    let (mut losses, engine_options) = (Losses::new(), options.for_engine());
    let names = versions::repair(engine, &mut losses)?;
    let mut unreadable = BTreeMap::<Version, BTreeSet<Object>>::new();
    let mut data = options.verify_data(engine)?;
    for DamagedObject { object, versions } in data.damaged {
        versions.into_iter().for_each(|version| unreadable.entry(version).or_default().extend([object]));
    }
    if let Some(version) = names.fingerprints.filter(|version| unreadable.contains_key(version)) {
        change(engine, |transaction| {
            transaction.retire(version);
            transaction.delete(Version::GLOBAL, &GlobalKey::Fingerprints.encode())
        })?;
    }
    if policy == Policy::RefuseLosses {
        // The check before this saw no damaged file, so the device has just failed a read. The next check reports that.
        (unreadable, data.blocks) = Default::default();
    }
    let exhaustive = options.exhaustive || stratafs_engine::check::is_small(engine);
    let trees = check_all(engine, &names, &engine_options, exhaustive, &mut Problems::default())?;
    if let Some(fault) = names.check_lease(trees.newest_inode) {
        versions::apply(engine, &names, fault.fix, &mut losses)?;
    }
    let is_faulty = |version: &Version| trees.faulty.contains(version) || unreadable.contains_key(version);
    let faulty: Vec<_> = names.by_version.values().filter(|named| is_faulty(&named.record.version)).cloned().collect();
    for (done, named) in faulty.iter().enumerate() {
        (engine_options.progress)("repairing", done as u64, faulty.len() as u64);
        let damaged_files = unreadable.remove(&named.record.version).unwrap_or_default();
        let named = versions::make_writable(engine, named)?;
        let mut repair = VersionRepair {
            engine,
            options,
            names: &names,
            version: named.record.version,
            named,
            now: SystemTime::now().into(),
            keys_were_lost,
            damaged_files,
            damaged_blocks: &data.blocks,
            recreated: Vec::new(),
            reported: BTreeSet::new(),
            losses: &mut losses,
        };
        repair.run()?;
    }
    let line = |(what, versions): (String, Vec<String>)| match versions[..] {
        [] => what,
        _ => format!("{what} (in {})", versions.join(", ")),
    };
    Ok(losses.into_iter().map(line).collect())
}

/// Runs `work` in a transaction that may use the space reserved for deletions, so that it works on a full image.
pub(super) fn change<T>(engine: &Engine, work: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
    let mut transaction = engine.begin(Intent::Shrink)?;
    let outcome = work(&mut transaction)?;
    transaction.commit().map(|()| outcome)
}

/// The repair of one version. It must be a leaf of the version tree, since only those can be written.
pub(super) struct VersionRepair<'a> {
    pub(super) engine: &'a Engine,
    options: &'a Options,
    pub(super) names: &'a Names,
    pub(super) named: Named,
    pub(super) version: Version,
    pub(super) now: Timestamp,
    /// Whether the index has lost keys, so that a directory entry may be gone with all three of its records.
    pub(super) keys_were_lost: bool,
    /// The files with damaged data that have not been repaired yet.
    pub(super) damaged_files: BTreeSet<Object>,
    pub(super) damaged_blocks: &'a DamagedBlocks,
    /// Directories whose inode record was lost and has been recreated.
    pub(super) recreated: Vec<Object>,
    /// Lost inodes that have already been reported under one of their paths.
    pub(super) reported: BTreeSet<Object>,
    losses: &'a mut Losses,
}

impl VersionRepair<'_> {
    fn run(&mut self) -> Result<()> {
        let (mut fewest, mut idle_rounds) = (u64::MAX, 0);
        for _ in 0..ROUND_LIMIT {
            let mut problems = Problems::default();
            let mut findings =
                check_version(self.engine, self.names, &self.named, &self.options.for_engine(), &mut problems)?;
            findings.files.extend(&self.damaged_files);
            idle_rounds = if problems.count < fewest { 0 } else { idle_rounds + 1 };
            fewest = fewest.min(problems.count);
            if findings.is_sound() || idle_rounds == IDLE_ROUND_LIMIT {
                break;
            }
            for key in &findings.malformed_keys {
                change(self.engine, |transaction| transaction.delete(self.version, key))?;
            }
            // Directories come first: an entry may restore the name of a file that would otherwise go to lost+found.
            self.repair_directories(&findings.directories)?;
            if findings.directories.is_empty() {
                findings.files.iter().try_for_each(|&id| self.repair_file(id))?;
            }
        }
        self.report_recreated()
    }

    pub(super) fn view(&self) -> Result<View> {
        self.engine.view(self.version)
    }

    /// Reports something as lost from this version.
    pub(super) fn lose(&mut self, what: String) {
        let name = Escaped(&self.named.record.name).to_string();
        let versions = self.losses.entry(what).or_default();
        versions.extend((versions.last() != Some(&name)).then_some(name));
    }

    /// Sets or removes records in one transaction.
    pub(super) fn set(&self, records: &[(Key<'_>, Option<&[u8]>)]) -> Result<()> {
        change(self.engine, |transaction| {
            records.iter().try_for_each(|&(key, value)| {
                if let Some(inode) = crate::records::owner(key) {
                    transaction.touch(self.version, inode, Touch::Changed);
                }
                match value {
                    Some(value) => transaction.put(self.version, &key.encode(), value),
                    None => transaction.delete(self.version, &key.encode()),
                }
            })
        })
    }

    pub(super) fn store(&self, id: Object, inode: &Inode) -> Result<()> {
        self.set(&[(Key::Inode(id), Some(&inode.encode()))])
    }
}
