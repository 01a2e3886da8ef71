//! Sending a snapshot to another image. `docs/format/stream.md` gives the bytes.
//!
//! A stream names no inode number. It numbers the files that it mentions, each of which it either creates or finds by
//! name in the base. So any image that has the base can apply it, wherever that base came from.

mod frame;
mod origins;
mod receive;
mod record;
mod send;
#[cfg(test)]
mod tests;

use crate::Error;

/// The error for a stream that passes its checksums and makes no sense.
fn malformed(what: impl std::fmt::Display) -> Error {
    Error::new(libc::EINVAL, format!("the stream is not valid: {what}"))
}
