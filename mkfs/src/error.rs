//! Why an image could not be created.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;

use stratafs_fs::Escaped;

/// Why an image was not created: one line that names a path and a cause.
///
/// [`source`](std::error::Error::source) returns the underlying error of the host, the engine or the filesystem, if
/// there is one.
#[derive(Debug)]
pub struct Error {
    path: PathBuf,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error("{0}")]
    Host(#[from] io::Error),
    #[error("{0}")]
    Engine(#[from] stratafs_engine::Error),
    #[error("{0}")]
    Filesystem(#[from] stratafs_fs::Error),
    #[error("{0}")]
    Image(#[from] stratafs_engine::device::ImageError),
    /// The image filled up during the copy.
    #[error("{0}; give a larger --size")]
    Full(#[source] stratafs_fs::Error),
    /// The data was measured before the copy, and cannot fit.
    #[error("too small for {} MiB of files; give a larger --size", data_bytes.div_ceil(1 << 20))]
    TooSmall { data_bytes: u64 },
    #[error("this name is reserved at the root of an image; rename it")]
    ReservedName,
    #[error("cancelled, and left as it was")]
    CancelledBeforeWriting,
    #[error("cancelled, so no image was made")]
    Cancelled,
    #[error("the copy was cut short")]
    CutShort,
    /// An export goes on without a file, or without a part of one.
    #[error("{0}")]
    LeftOut(String),
}

impl Error {
    pub(crate) fn new(path: impl Into<PathBuf>, cause: impl Into<Cause>) -> Self {
        Self { path: path.into(), cause: cause.into() }
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        // The number that `io::Error` appends tells a reader nothing more.
        let cause = self.cause.to_string();
        let cause = cause.split(" (os error").next().unwrap_or_default();
        write!(f, "{}: {cause}", Escaped(self.path.as_os_str().as_bytes()))
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.cause.source()
    }
}

// `io::Error` lacks these traits only because it can hold any error. Ours is never mutated, and callers rely on them.
impl UnwindSafe for Error {}
impl RefUnwindSafe for Error {}

impl From<rustix::io::Errno> for Cause {
    fn from(errno: rustix::io::Errno) -> Self {
        Self::Host(errno.into())
    }
}
