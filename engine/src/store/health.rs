//! Whether the image may be written, and what has gone wrong with it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::{Error, Result};

const RECENT_COUNT: usize = 16;

/// The errors seen since the image was opened.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ErrorStats {
    /// Damaged blocks whose contents came from parity or a second copy.
    pub healed: u64,
    /// Reads that found damage beyond healing.
    pub damaged: u64,
    /// The latest of both, oldest first.
    pub recent: Vec<String>,
    /// Why the image turned read-only, if it did.
    pub failure: Option<String>,
}

pub(super) struct Health {
    read_only: AtomicBool,
    /// Why the image turned read-only: in words, and as the error that caused it, if one did.
    failure: OnceLock<(String, Option<Error>)>,
    errors: Mutex<ErrorStats>,
}

impl Health {
    pub(super) fn new(read_only: bool) -> Self {
        Self { read_only: read_only.into(), failure: OnceLock::new(), errors: Mutex::default() }
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        match self.failure.get() {
            Some((why, _)) => Err(Error::Failed(why.clone())),
            None if self.read_only.load(Ordering::Acquire) => Err(Error::ReadOnly),
            None => Ok(()),
        }
    }

    pub(super) fn close(&self) {
        self.read_only.store(true, Ordering::Release);
    }

    /// Only the first failure is kept, since later ones are its consequences.
    pub(super) fn fail(&self, why: String, cause: Option<Error>) -> Error {
        let (first, _) = self.failure.get_or_init(|| {
            log::error!("the image is now read-only: {why}");
            (why, cause)
        });
        Error::Failed(first.clone())
    }

    pub(super) fn failure_cause(&self) -> Option<Error> {
        self.failure.get()?.1.clone()
    }

    pub(super) fn note(&self, message: String, count: impl FnOnce(&mut ErrorStats)) {
        let mut errors = self.errors.lock();
        count(&mut errors);
        if !errors.recent.contains(&message) {
            log::warn!("{message}");
            if errors.recent.len() == RECENT_COUNT {
                errors.recent.remove(0);
            }
            errors.recent.push(message);
        }
    }

    pub(super) fn stats(&self) -> ErrorStats {
        ErrorStats { failure: self.failure.get().map(|(why, _)| why.clone()), ..self.errors.lock().clone() }
    }
}
