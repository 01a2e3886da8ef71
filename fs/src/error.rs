//! What can go wrong in the filesystem: an errno for programs and a cause for people.

use std::borrow::Cow;
use std::io;

use stratafs_engine::Error as EngineError;

/// The result of a filesystem operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. It displays as one line.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Error {
    errno: i32,
    cause: Cow<'static, str>,
}

impl Error {
    /// An error that a system call reports as `errno`.
    #[doc(hidden)]
    pub fn new(errno: i32, cause: impl Into<Cow<'static, str>>) -> Self {
        Self { errno, cause: cause.into() }
    }

    /// The error number that a system call reports.
    pub fn errno(&self) -> i32 {
        self.errno
    }

    /// Records that pass their checksums contradict each other.
    pub(crate) fn inconsistent(what: impl std::fmt::Display) -> Self {
        Self::new(libc::EIO, format!("the image is inconsistent: {what}; run fsck"))
    }
}

/// Fails with `errno` unless `condition` holds.
pub(crate) fn require(condition: bool, errno: i32, cause: &'static str) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::new(errno, cause)) }
}

impl From<EngineError> for Error {
    fn from(error: EngineError) -> Self {
        let errno = match &error {
            EngineError::NoSpace => libc::ENOSPC,
            EngineError::ReadOnly | EngineError::Failed(_) | EngineError::Frozen(_) => libc::EROFS,
            EngineError::NoSuchVersion(_) => libc::ESTALE,
            EngineError::Conflict => libc::EAGAIN,
            EngineError::Invalid(_) => libc::EINVAL,
            _ => libc::EIO,
        };
        Self::new(errno, error.to_string())
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        let unnumbered = if error.kind() == io::ErrorKind::BrokenPipe { libc::EPIPE } else { libc::EIO };
        Self::new(error.raw_os_error().unwrap_or(unnumbered), error.to_string())
    }
}
