//! Refusing a stream.

use crate::Error;

/// The error for a stream that passes its checksums and makes no sense.
pub(super) fn malformed(what: impl std::fmt::Display) -> Error {
    Error::new(libc::EINVAL, format!("the stream is not valid: {what}"))
}
