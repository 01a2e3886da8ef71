//! Checks and repairs stratafs images.
//!
//! A check has three parts: the engine's own structures, the names of the versions, and the tree of files in each
//! named version. A repair fixes them in the same order, and then checks again.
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

mod check;
mod names;
mod overlay;
mod records;
mod repair;
mod report;
mod tree;

use std::fmt;
use std::sync::Arc;

pub use report::{Problem, Report};
use stratafs_engine::check::{self as engine_check, DataSurvey, Survey};
use stratafs_engine::device::Device;
use stratafs_engine::{Engine, Result};

use check::Checked;
use records::object_of_key;
use repair::Policy;

const DEFAULT_MEMORY_BYTES: usize = 512 << 20;
const MIN_MEMORY_BYTES: usize = 1 << 20;

/// How far a check or a repair has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// The name of the current phase, for display.
    pub phase: &'a str,
    /// The work done in this phase. Each phase has its own unit.
    pub done: u64,
    /// The total work of this phase.
    pub total: u64,
}

type Observer = dyn Fn(&str, u64, u64) + Send + Sync;

/// How to check.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// Whether to read the data of files too.
    pub data: bool,
    /// Whether to check each version in full, and not only where its change log says that it differs from another.
    /// Small images are always checked so.
    pub exhaustive: bool,
    /// Memory for caches and counts. Counts that exceed it spill to the temporary directory. The default is 512 MiB.
    pub memory_bytes: Option<usize>,
    progress: Option<Arc<Observer>>,
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Options");
        fields
            .field("data", &self.data)
            .field("exhaustive", &self.exhaustive)
            .field("memory_bytes", &self.memory_bytes);
        fields.finish_non_exhaustive()
    }
}

impl Options {
    /// Sets a callback that receives the progress of the work.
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

    /// Finds nothing unless [`Self::data`] is set.
    fn verify_data(&self, engine: &Engine) -> Result<DataSurvey> {
        if !self.data {
            return Ok(DataSurvey::default());
        }
        let options = self.for_engine();
        let progress = |done, total| {
            (options.progress)("data", done, total);
            true
        };
        engine_check::verify_data(engine, options.aggregator_bytes(), &progress)
    }
}

/// Checks an image, and never writes to it. An error means that the check could not be made.
pub fn check(device: Arc<dyn Device>, options: &Options) -> Result<Report> {
    Ok(Checked::image(&device, options)?.report)
}

/// Like [`check()`], on an open image that nothing else uses meanwhile. If it is writable, this takes a checkpoint, and
/// heals what a second copy or parity can.
#[doc(hidden)]
pub fn check_engine(engine: &Engine, options: &Options) -> Result<Report> {
    Ok(Checked::engine(engine, options, Survey::default())?.report)
}

/// Checks an image and repairs it, giving up whatever is damaged. An interrupted repair can be run again.
///
/// An image whose [mkfs did not finish](Report::mkfs_unfinished) is left as it is.
pub fn repair(device: Arc<dyn Device>, options: &Options) -> Result<Report> {
    repair::run(&device, options, Checked::image(&device, options)?, Policy::AcceptLosses)
}

/// Checks an image, and repairs it only if that loses nothing. This is safe to run unattended, as at boot.
///
/// Otherwise the image is left as it is, [`Report::remaining`] holds its problems, and [`Report::would_lose`] says what
/// [`repair()`] would give up.
pub fn preen(device: Arc<dyn Device>, options: &Options) -> Result<Report> {
    repair::preen(&device, options)
}
