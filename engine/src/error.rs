//! What can go wrong in the engine.

use std::io;
use std::sync::Arc;

use crate::Version;

/// The result of an engine operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an engine operation failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The device failed.
    #[error(transparent)]
    Io(Arc<io::Error>),
    /// Stored bytes fail their checksum or make no sense, and cannot be healed.
    #[error("damaged {0}")]
    Damaged(String),
    /// The device does not hold an image that this release can open.
    #[error("{0}")]
    Unrecognized(String),
    /// The image is full.
    #[error("no space left in the image")]
    NoSpace,
    /// The engine was opened read-only, or has been closed.
    #[error("the image is read-only")]
    ReadOnly,
    /// A write or flush failed earlier, so no more changes are accepted.
    /// [`Engine::failure_cause`](crate::Engine::failure_cause) has the original error.
    #[error("the image turned read-only: {0}")]
    Failed(String),
    /// The version does not exist, or has been retired.
    #[error("version {0} does not exist")]
    NoSuchVersion(Version),
    /// The version has children, so it can no longer change.
    #[error("version {0} has been cloned and cannot change")]
    Frozen(Version),
    /// Another transaction changed data that this one had read. Nothing was changed, and it can be run again.
    #[error("another transaction changed the same data")]
    Conflict,
    /// An argument is out of range.
    #[error("{0}")]
    Invalid(String),
    /// The transaction would add more data than its [limit](crate::Transaction::limit_growth). Nothing was changed.
    #[doc(hidden)]
    #[error("the quota is exceeded")]
    OverLimit,
}

impl Error {
    pub(crate) fn damaged(what: impl Into<String>) -> Self {
        Self::Damaged(what.into())
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(Arc::new(error))
    }
}
