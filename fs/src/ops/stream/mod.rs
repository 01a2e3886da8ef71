//! Sending a snapshot to another image. `docs/format/stream.md` gives the bytes.
//!
//! A stream names no inode number. It numbers the files that it mentions, each of which it either creates or finds by
//! name in the base. So any image that has the base can apply it, wherever that base came from.

mod error;
mod frame;
mod origins;
pub(crate) mod receive;
mod record;
pub(crate) mod send;
#[cfg(test)]
mod tests;
