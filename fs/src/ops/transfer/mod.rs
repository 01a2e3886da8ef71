//! Copying a tree of files into and out of a version: `import`, `export` and `mkfs --from`.
//!
//! A tree travels as a sequence of [`Item`]s. This crate never opens a file of the host. The command does that, with
//! its own user's rights, and exchanges the items with the daemon. The sequence is never stored, so its encoding may
//! change in any release.

pub(crate) mod export;
mod fill;
pub(crate) mod import;
mod item;

pub use fill::Filler;
pub use item::{Header, Item, PIECE_BYTES, Xattrs};
