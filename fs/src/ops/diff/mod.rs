//! Comparing two versions, at a cost that follows what changed between them.
//!
//! The engine's change log gives the [`candidates`]: the inodes that may differ. Every change of a name also stores the
//! inode that it names, so changed names are found from the candidates' back-references, without reading a directory.

pub(crate) mod candidates;
pub(crate) mod differences;
pub(crate) mod file;
pub(crate) mod list;
pub(crate) mod narrow;
pub(crate) mod paths;
mod sorted_bytes;
