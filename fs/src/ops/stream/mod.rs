//! Sending a snapshot to another image. `docs/format/stream.md` gives the bytes.
//!
//! A stream names no inode number. It numbers the files that it mentions, each of which it either creates or finds by
//! name in the base. So any image that has the base can apply it, wherever that base came from.

mod error;
pub(crate) mod frame;
pub(crate) mod inspect;
pub(crate) mod patches;
pub(crate) mod receive;
pub(crate) mod record;
pub(crate) mod resume;
pub(crate) mod send;
mod sources;
#[cfg(test)]
mod tests;
