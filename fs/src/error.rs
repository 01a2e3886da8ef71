//! What can go wrong in the filesystem.
//!
//! An [`Error`] keeps its cause. Code that must tell failures apart asks for the [`ErrorKind`]. The errno is only what
//! a system call reports, and several kinds share one.

use std::borrow::Cow;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::{fmt, io};

use stratafs_engine::Error as EngineError;

/// The result of a filesystem operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. It displays as one line, and its `source` is the error of the engine or of the operating
/// system behind it, if there is one.
#[derive(Clone, Debug)]
pub struct Error(Cause);

// An error never changes once it is made, so a panic cannot leave one half updated.
impl UnwindSafe for Error {}
impl RefUnwindSafe for Error {}

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request is not allowed, as when a name is taken. [`Error::errno`] tells which rule it breaks.
    Refused,
    /// The file no longer exists.
    FileGone,
    /// The snapshot or branch no longer exists.
    VersionGone,
    /// The image has no free space.
    ImageFull,
    /// The branch would hold more than its quota.
    OverQuota,
    /// Another operation changed the same data at the same time. Nothing was changed, and a retry may succeed.
    Conflict,
    /// What the image holds fails its checksum or contradicts itself.
    Damaged,
    /// The device failed, or a reader or writer that the caller supplied.
    Io,
}

#[derive(Clone, Debug)]
enum Cause {
    Refused { errno: i32, reason: Cow<'static, str> },
    FileGone,
    VersionGone,
    Inconsistent(String),
    Engine(EngineError),
    Io(Arc<io::Error>),
    Context { what: String, source: Box<Error> },
}

impl Error {
    /// A refusal that a system call reports as `errno`.
    #[doc(hidden)]
    pub fn new(errno: i32, reason: impl Into<Cow<'static, str>>) -> Self {
        Self(Cause::Refused { errno, reason: reason.into() })
    }

    /// The same error, displayed after `what` and a colon.
    #[doc(hidden)]
    #[must_use]
    pub fn context(self, what: impl fmt::Display) -> Self {
        Self(Cause::Context { what: what.to_string(), source: Box::new(self) })
    }

    pub(crate) fn over_quota() -> Self {
        EngineError::OverLimit.into()
    }

    pub(crate) fn file_gone() -> Self {
        Self(Cause::FileGone)
    }

    pub(crate) fn version_gone() -> Self {
        Self(Cause::VersionGone)
    }

    /// Records that pass their checksums contradict each other.
    pub(crate) fn inconsistent(what: impl fmt::Display) -> Self {
        Self(Cause::Inconsistent(what.to_string()))
    }

    /// The class of the error.
    pub fn kind(&self) -> ErrorKind {
        match &self.0 {
            Cause::FileGone => ErrorKind::FileGone,
            Cause::VersionGone | Cause::Engine(EngineError::NoSuchVersion(_)) => ErrorKind::VersionGone,
            Cause::Engine(EngineError::NoSpace) => ErrorKind::ImageFull,
            Cause::Engine(EngineError::OverLimit) => ErrorKind::OverQuota,
            Cause::Engine(EngineError::Conflict) => ErrorKind::Conflict,
            Cause::Inconsistent(_) | Cause::Engine(EngineError::Damaged(_)) => ErrorKind::Damaged,
            Cause::Io(_) | Cause::Engine(EngineError::Io(_) | EngineError::Failed(_)) => ErrorKind::Io,
            Cause::Refused { .. } | Cause::Engine(_) => ErrorKind::Refused,
            Cause::Context { source, .. } => source.kind(),
        }
    }

    /// The error number that a system call reports.
    pub fn errno(&self) -> i32 {
        match &self.0 {
            Cause::Refused { errno, .. } => *errno,
            Cause::FileGone | Cause::VersionGone | Cause::Engine(EngineError::NoSuchVersion(_)) => libc::ESTALE,
            Cause::Engine(EngineError::NoSpace) => libc::ENOSPC,
            Cause::Engine(EngineError::ReadOnly | EngineError::Failed(_) | EngineError::Frozen(_)) => libc::EROFS,
            Cause::Engine(EngineError::OverLimit) => libc::EDQUOT,
            Cause::Engine(EngineError::Conflict) => libc::EAGAIN,
            Cause::Engine(EngineError::Invalid(_)) => libc::EINVAL,
            Cause::Engine(_) | Cause::Inconsistent(_) => libc::EIO,
            Cause::Io(error) if error.kind() == io::ErrorKind::BrokenPipe => libc::EPIPE,
            Cause::Io(error) => error.raw_os_error().unwrap_or(libc::EIO),
            Cause::Context { source, .. } => source.errno(),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Cause::Refused { reason, .. } => f.write_str(reason),
            Cause::FileGone => f.write_str("the file no longer exists"),
            Cause::VersionGone => f.write_str("the version no longer exists"),
            Cause::Inconsistent(what) => write!(f, "the image is inconsistent: {what}; run fsck"),
            Cause::Engine(EngineError::OverLimit) => f.write_str("the branch would exceed its quota"),
            Cause::Engine(error) => write!(f, "{error}"),
            Cause::Io(error) => write!(f, "{error}"),
            Cause::Context { what, source } => write!(f, "{what}: {source}"),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match &self.0 {
            Cause::Engine(error) => Some(error),
            Cause::Io(error) => Some(&**error),
            Cause::Context { source, .. } => Some(&**source),
            Cause::Refused { .. } | Cause::FileGone | Cause::VersionGone | Cause::Inconsistent(_) => None,
        }
    }
}

/// Refuses with `errno` unless `condition` holds.
pub(crate) fn require(condition: bool, errno: i32, reason: &'static str) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::new(errno, reason)) }
}

impl From<EngineError> for Error {
    fn from(error: EngineError) -> Self {
        Self(Cause::Engine(error))
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|error| Self(Cause::Io(Arc::new(error))))
    }
}

/// The result wraps the error, and has the kind of its errno.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(Self::from_raw_os_error(error.errno()).kind(), error)
    }
}

#[cfg(test)]
mod tests {
    use std::error::Error as _;

    use super::*;

    #[test]
    fn context_keeps_the_kind_the_errno_and_the_chain_of_causes() {
        let error = Error::from(EngineError::NoSpace).context("cannot write");
        assert_eq!((error.kind(), error.errno()), (ErrorKind::ImageFull, libc::ENOSPC));
        assert_eq!(error.to_string(), "cannot write: no space left in the image");
        let root = error.source().and_then(|inner| inner.source()).unwrap();
        assert!(matches!(root.downcast_ref(), Some(EngineError::NoSpace)));
    }

    #[test]
    fn errors_that_share_an_errno_differ_in_kind() {
        let full_disk = Error::from(io::Error::from_raw_os_error(libc::ENOSPC));
        assert_eq!((full_disk.kind(), full_disk.errno()), (ErrorKind::Io, libc::ENOSPC));
        assert_eq!(Error::file_gone().errno(), Error::version_gone().errno());
        assert_ne!(Error::file_gone().kind(), Error::version_gone().kind());
    }
}
