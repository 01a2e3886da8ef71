//! Repairing the filesystem in an engine whose own structures are sound.
//!
//! Each round checks, and then puts right what it found in small transactions. A remedy need not leave everything
//! consistent: the next round sees to what it upset. So no state is kept, and an interrupted repair just starts again.

mod directory;
mod file;
mod versions;

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use stratafs_engine::check::{DamagedObject, Problems};
use stratafs_engine::{Engine, Intent, Object, Result, Touch, Transaction, Version, View};
use stratafs_fs::records::{GlobalKey, Inode, Key};
use stratafs_fs::{Escaped, Timestamp};

use crate::Options;
use crate::names::{Named, Names};
use crate::tree::{check_all, check_version};

/// A version that is still faulty after this many rounds is left for the final check to report.
const ROUND_LIMIT: usize = 200;
/// So is one that several rounds in a row have not improved.
const IDLE_ROUND_LIMIT: usize = 6;

/// What was lost, each with the names of the versions that lost it.
type Losses = BTreeMap<String, Vec<String>>;

/// Returns what was lost.
pub(crate) fn filesystem(engine: &Engine, options: &Options, keys_were_lost: bool) -> Result<Vec<String>> {
    let (mut losses, engine_options) = (Losses::new(), options.for_engine());
    let names = versions::mend(engine, &mut losses)?;
    let mut unreadable = BTreeMap::<Version, BTreeSet<Object>>::new();
    for DamagedObject { object, versions } in if options.data { options.damaged_data(engine)? } else { Vec::new() } {
        versions.into_iter().for_each(|version| unreadable.entry(version).or_default().extend([object]));
    }
    if let Some(version) = names.fingerprints.filter(|version| unreadable.contains_key(version)) {
        change(engine, |transaction| {
            transaction.retire(version);
            transaction.delete(Version::GLOBAL, &GlobalKey::Fingerprints.encode())
        })?;
    }
    let exhaustive = options.exhaustive || stratafs_engine::check::is_small(engine);
    let trees = check_all(engine, &names, &engine_options, exhaustive, &mut Problems::default())?;
    if let Some(fault) = names.check_lease(trees.newest_inode) {
        versions::apply(engine, &names, fault.remedy, &mut losses)?;
    }
    let is_faulty = |version: &Version| trees.faulty.contains(version) || unreadable.contains_key(version);
    let faulty: Vec<_> = names.by_version.values().filter(|named| is_faulty(&named.record.version)).cloned().collect();
    for (done, named) in faulty.iter().enumerate() {
        (engine_options.progress)("repairing", done as u64, faulty.len() as u64);
        let unreadable = unreadable.remove(&named.record.version).unwrap_or_default();
        let named = versions::make_writable(engine, named)?;
        let (version, now) = (named.record.version, SystemTime::now().into());
        let (recreated, listed) = Default::default();
        let (names, losses) = (&names, &mut losses);
        Mender { engine, options, names, named, version, now, keys_were_lost, unreadable, recreated, listed, losses }
            .run()?;
    }
    let line = |(what, versions): (String, Vec<String>)| match versions[..] {
        [] => what,
        _ => format!("{what} (in {})", versions.join(", ")),
    };
    Ok(losses.into_iter().map(line).collect())
}

fn change<T>(engine: &Engine, work: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
    let mut transaction = engine.begin(Intent::Shrink)?;
    let outcome = work(&mut transaction)?;
    transaction.commit().map(|()| outcome)
}

/// The repair of one version, which is a leaf.
struct Mender<'a> {
    engine: &'a Engine,
    options: &'a Options,
    names: &'a Names,
    named: Named,
    version: Version,
    now: Timestamp,
    /// Whether the index has lost keys, so that entries may be gone with all their records.
    keys_were_lost: bool,
    /// Files with damaged data.
    unreadable: BTreeSet<Object>,
    /// Directories whose records were lost and have been made anew.
    recreated: Vec<Object>,
    /// Inodes whose loss has been listed under a name.
    listed: BTreeSet<Object>,
    losses: &'a mut Losses,
}

impl Mender<'_> {
    fn run(&mut self) -> Result<()> {
        self.unreadable.clone().into_iter().try_for_each(|id| self.erase(id))?;
        let (mut fewest, mut idle_rounds) = (u64::MAX, 0);
        for _ in 0..ROUND_LIMIT {
            let mut problems = Problems::default();
            let findings =
                check_version(self.engine, self.names, &self.named, &self.options.for_engine(), &mut problems)?;
            idle_rounds = if problems.count < fewest { 0 } else { idle_rounds + 1 };
            fewest = fewest.min(problems.count);
            if findings.is_sound() || idle_rounds == IDLE_ROUND_LIMIT {
                break;
            }
            for key in &findings.junk {
                change(self.engine, |transaction| transaction.delete(self.version, key))?;
            }
            // Entries come first: they may give back its name to a file that would otherwise count as an orphan.
            self.mend_directories(&findings.directories)?;
            if findings.directories.is_empty() {
                findings.files.iter().try_for_each(|&id| self.mend_file(id))?;
            }
        }
        self.list_recreated()
    }

    fn view(&self) -> Result<View> {
        self.engine.view(self.version)
    }

    fn lose(&mut self, what: String) {
        let name = Escaped(&self.named.record.name).to_string();
        let versions = self.losses.entry(what).or_default();
        versions.extend((versions.last() != Some(&name)).then_some(name));
    }

    /// Sets or removes records in one transaction.
    fn set(&self, records: &[(Key<'_>, Option<&[u8]>)]) -> Result<()> {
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

    fn store(&self, id: Object, inode: &Inode) -> Result<()> {
        self.set(&[(Key::Inode(id), Some(&inode.encode()))])
    }
}
