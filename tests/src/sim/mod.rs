//! Drives a whole filesystem on the simulated device, beside the reference model. Everything follows from a seed.

pub mod crash;
pub mod fuzz;
mod generate;
mod merge;
mod observe;
mod outcomes;
mod perform;
mod programs;
mod script;
pub mod seal;
mod setup;
mod trees;
mod world;

use std::fmt::{self, Display};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use stratafs_engine::device::Device;

pub use generate::{Scale, Workload};
pub use observe::{observe, observe_node, observe_tree, observe_with_orphans, versions};
pub use script::{Script, check_model};
pub use setup::{Setup, StepClock};
pub use world::{Step, World};

/// The result of a check.
pub type Checked<T = ()> = Result<T, Failure>;

/// What a check found, or the error that stopped it.
#[derive(Clone)]
pub struct Failure {
    /// The errno, if the filesystem returned an error rather than a wrong answer.
    pub errno: Option<i32>,
    message: String,
}

impl Failure {
    /// A wrong answer.
    pub fn wrong(message: impl Into<String>) -> Self {
        Self { errno: None, message: message.into() }
    }

    /// Adds context to the message.
    #[must_use]
    pub fn during(self, what: impl Display) -> Self {
        Self { message: format!("{what}: {}", self.message), ..self }
    }
}

impl From<stratafs_fs::Error> for Failure {
    fn from(error: stratafs_fs::Error) -> Self {
        Self { errno: Some(error.errno()), message: format!("{error} (errno {})", error.errno()) }
    }
}

impl From<stratafs_engine::Error> for Failure {
    fn from(error: stratafs_engine::Error) -> Self {
        stratafs_fs::Error::from(error).into()
    }
}

/// Prints the plain message, since `unwrap` shows failures through `Debug`.
impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// Fails with the message that `mismatch` holds, if it holds one.
pub fn expect_none(mismatch: Option<String>) -> Checked {
    mismatch.map_or(Ok(()), |message| Err(Failure::wrong(message)))
}

/// Fails unless `fsck` finds nothing wrong on a device, file data included.
pub fn fsck(device: Arc<dyn Device>) -> Checked {
    expect_clean(stratafs_fsck::check(device, &with_data()))
}

/// The options that make `fsck` read file data too.
pub fn with_data() -> stratafs_fsck::Options {
    let mut options = stratafs_fsck::Options::default();
    options.data = true;
    options
}

fn expect_clean(report: stratafs_engine::Result<stratafs_fsck::Report>) -> Checked {
    let report = report.map_err(|error| Failure::from(error).during("fsck"))?;
    expect_none((!report.is_clean()).then(|| format!("fsck: {report}")))
}

/// Turns a panic into a failure, so that it is reported with its seed.
pub fn catching<T>(work: impl FnOnce() -> Checked<T>) -> Checked<T> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    outcome.unwrap_or_else(|_| Err(Failure::wrong("a panic")))
}

/// Runs `work`, and panics if it hangs. The limit is far beyond what the slowest machine needs.
pub fn within_patience(work: impl FnOnce() + Send + 'static) {
    let (alive, ended) = mpsc::channel::<()>();
    let worker = thread::spawn(move || {
        let _alive = alive;
        work();
    });
    assert!(ended.recv_timeout(Duration::from_secs(600)) != Err(RecvTimeoutError::Timeout), "it hangs");
    worker.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause));
}
