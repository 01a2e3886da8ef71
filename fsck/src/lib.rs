//! Checks and repairs stratafs images.
//!
//! A check has three parts: the engine's own structures, the names of the versions, and the tree of files in each
//! named version. A repair puts them right in the same order, and then checks again.
//!
//! Items that are hidden from this documentation serve the other stratafs crates, and may change in any release.
//!
//! ```
//! use std::sync::Arc;
//!
//! use stratafs_engine::device::MemoryDevice;
//! use stratafs_engine::{Engine, FormatOptions, OpenOptions};
//! use stratafs_fs::Filesystem;
//!
//! let device = Arc::new(MemoryDevice::new(64 << 20));
//! Engine::format(device.clone(), &FormatOptions::default())?;
//! let engine = Engine::open(device.clone(), &OpenOptions::default())?;
//! Filesystem::create(engine, Default::default(), Default::default())?.close()?;
//! assert!(stratafs_fsck::check(device, &stratafs_fsck::Options::default())?.is_clean());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod mend;
mod names;
mod records;
mod report;
mod tree;

use std::sync::Arc;

pub use report::{Problem, Report};
use stratafs_engine::check::{self as engine_check, DamagedObject, Survey};
use stratafs_engine::device::Device;
use stratafs_engine::{Engine, Result};
use stratafs_fs::Escaped;

use names::Names;
use records::{PathOf, object_of_key};

const DEFAULT_MEMORY_BYTES: usize = 512 << 20;
const MIN_MEMORY_BYTES: usize = 1 << 20;
/// One repair may bring to light what another fault hid.
const REPAIR_ROUNDS: usize = 3;

/// How far a check or a repair has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// The part of the work at hand, in words for people.
    pub phase: &'a str,
    /// How much of it is done, in a unit of its own.
    pub done: u64,
    /// How much there is.
    pub total: u64,
}

type Observer = dyn Fn(&str, u64, u64) + Send + Sync;

/// How to check.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// Whether to read the data of files too.
    pub data: bool,
    /// Whether to check each version in full, and not only where its change record says that it differs from another.
    /// Small images are always checked so.
    pub exhaustive: bool,
    /// Memory for caches and counts, beyond which they go to the system's temporary directory. The default is 512 MiB.
    pub memory_bytes: Option<usize>,
    progress: Option<Arc<Observer>>,
}

impl Options {
    /// Has `observe` called as the work goes on.
    pub fn on_progress(&mut self, observe: impl Fn(Progress<'_>) + Send + Sync + 'static) {
        self.progress = Some(Arc::new(move |phase, done, total| observe(Progress { phase, done, total })));
    }

    fn for_engine(&self) -> engine_check::Options<'_> {
        engine_check::Options {
            memory_bytes: self.memory_bytes.unwrap_or(DEFAULT_MEMORY_BYTES).max(MIN_MEMORY_BYTES),
            exhaustive: self.exhaustive,
            object_of_key,
            features: stratafs_fs::engine_options().features,
            progress: self.progress.as_deref().unwrap_or(&|_, _, _| {}),
        }
    }

    fn damaged_data(&self, engine: &Engine) -> Result<Vec<DamagedObject>> {
        let options = self.for_engine();
        let progress = |done, total| {
            (options.progress)("data", done, total);
            true
        };
        Ok(engine_check::verify_data(engine, options.aggregator_bytes(), &progress)?.damaged)
    }
}

/// Checks an image, and never writes to it. An error means that the check could not be made.
pub fn check(device: Arc<dyn Device>, options: &Options) -> Result<Report> {
    Ok(open_and_check(&device, options)?.0)
}

/// As [`check`], on an open image that nothing else uses meanwhile. If it is writable, this takes a checkpoint, and
/// heals what a second copy or parity can.
#[doc(hidden)]
pub fn check_engine(engine: &Engine, options: &Options) -> Result<Report> {
    examine(engine, options, &mut Survey::default())
}

/// Checks an image and repairs it. A repair that is interrupted can be run again.
pub fn repair(device: Arc<dyn Device>, options: &Options) -> Result<Report> {
    let (mut report, mut survey) = open_and_check(&device, options)?;
    let mut options = options.clone();
    if report.is_clean() && !report.notes.is_empty() {
        Engine::open(Arc::clone(&device), &options.for_engine().open_options(false))?.close()?;
    }
    report.remaining.clone_from(&report.problems);
    for _ in 0..REPAIR_ROUNDS {
        if report.remaining.is_empty() {
            break;
        }
        options.data |= survey.doubts_data();
        if survey.log_is_cut {
            report.lost.push("the last changes before the crash, from the damaged place in the log on".into());
        }
        if survey.problems.count > 0 {
            engine_check::repair(&device, &options.for_engine(), &survey)?;
        }
        let engine = Engine::open(Arc::clone(&device), &options.for_engine().open_options(false))?;
        report.lost.extend(mend::filesystem(&engine, &options, survey.doubts_keys())?);
        engine.reclaim()?;
        engine.close()?;
        let after;
        (after, survey) = open_and_check(&device, &options)?;
        report = Report { problems: report.problems, lost: report.lost, remaining: after.problems, ..after };
        report.repaired = true;
    }
    Ok(report)
}

fn open_and_check(device: &Arc<dyn Device>, options: &Options) -> Result<(Report, Survey)> {
    let (engine, mut survey) = engine_check::open(device, &options.for_engine())?;
    Ok((examine(&engine, options, &mut survey)?, survey))
}

fn examine(engine: &Engine, options: &Options, survey: &mut Survey) -> Result<Report> {
    let engine_options = options.for_engine();
    let names = Names::read(engine)?;
    engine_check::inspect(engine, &engine_options, survey)?;
    let mut problems = survey.problems.clone();
    names.faults.iter().for_each(|fault| problems.push(&fault.what));
    let trees = tree::check_all(engine, &names, &engine_options, survey.exhaustive, &mut problems)?;
    if let Some(fault) = names.check_lease(trees.newest_inode) {
        problems.push(fault.what);
    }
    for DamagedObject { object, versions } in if options.data { options.damaged_data(engine)? } else { Vec::new() } {
        for version in versions {
            if let Some(named) = names.by_version.get(&version) {
                let (name, view) = (Escaped(&named.record.name), engine.view(version)?);
                problems.push(format_args!("{name}: {}: its data is damaged", PathOf(&view, object)));
            } else if names.fingerprints == Some(version) {
                problems.push("the index of dedup is damaged");
            }
        }
    }
    Ok(Report {
        problems: report::list(problems),
        notes: survey.notes.clone(),
        versions: names.by_version.len() as u64,
        inodes: trees.inodes,
        used_bytes: survey.used_bytes,
        ..Report::default()
    })
}
