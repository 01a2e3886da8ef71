//! The error for an invalid stream.

use crate::Error;

/// The error for a stream that passes its checksums, but whose records are invalid.
pub(super) fn malformed(what: impl std::fmt::Display) -> Error {
    Error::new(libc::EINVAL, format!("the stream is not valid: {what}"))
}
