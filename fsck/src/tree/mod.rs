//! Checks the tree of files in each named version.
//!
//! The first version of each version tree gets a [`full`] check. Every other version is compared with a base that has
//! been checked, and only the inodes that differ are examined ([`delta`]). The delta check either proves a version
//! consistent or gives up, in which case the version gets a full check. Only the full check reports faults, so the
//! report is the same whichever path was taken.

mod delta;
mod file;
mod full;
mod loops;
mod sums;

use std::collections::{BTreeSet, HashMap};

pub(crate) use file::{Extents, File};
pub(crate) use full::check_version;
pub(crate) use loops::LoopFinder;
use stratafs_engine::check::{Options, Problems, changed_objects, steps};
use stratafs_engine::{Engine, Object, Result, Version};
use stratafs_fs::Escaped;

use crate::names::Names;

/// Examining one inode by point lookups costs about as much as scanning this many.
const LOOKUP_COST: u64 = 16;

pub(crate) struct Trees {
    pub(crate) inodes: u64,
    pub(crate) newest_inode: Object,
    pub(crate) faulty: BTreeSet<Version>,
}

pub(crate) fn check_all(
    engine: &Engine,
    names: &Names,
    options: &Options<'_>,
    exhaustive: bool,
    problems: &mut Problems,
) -> Result<Trees> {
    let mut trees = Trees { inodes: 0, newest_inode: Object(0), faulty: BTreeSet::new() };
    // An estimate of the number of inodes in each version.
    let mut sizes = HashMap::<Version, u64>::new();
    let steps = steps(engine, |version| names.by_version.contains_key(&version));
    for (done, &step) in steps.iter().enumerate() {
        (options.progress)("files", done as u64, steps.len() as u64);
        let named = &names.by_version[&step.version];
        if let Some(base) = step.base.filter(|_| !exhaustive) {
            let (size, is_sound) = (sizes[&base], !trees.faulty.contains(&base));
            sizes.insert(step.version, size);
            let limit = if is_sound { 64 + size / LOOKUP_COST } else { 0 };
            if let Some(changed) = changed_objects(engine, step, limit, options.aggregator_bytes() / 4)? {
                if !is_sound {
                    let [name, base] = [named, &names.by_version[&base]].map(|named| Escaped(&named.record.name));
                    problems.push(format_args!("{name}: it has the same files as {base}, and their faults"));
                    trees.faulty.insert(step.version);
                    continue;
                }
                if delta::is_sound(engine, names, step, changed, options, &mut trees)? {
                    continue;
                }
            }
        }
        let findings = check_version(engine, names, named, options, problems)?;
        sizes.insert(step.version, findings.inodes);
        trees.inodes += findings.inodes;
        trees.newest_inode = trees.newest_inode.max(findings.newest_inode);
        trees.faulty.extend((!findings.is_sound()).then_some(step.version));
    }
    Ok(trees)
}
