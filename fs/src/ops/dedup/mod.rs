//! Deduplication: making identical blocks of files and branches share their storage.
//!
//! The record of each window already has a checksum of every block, so finding candidates reads no data. An index maps
//! each checksum to one *place* that had it: a version, an inode and a block number. The index is only a hint. A place
//! is checked before it is used, and the bytes are compared in the transaction that shares them. `docs/design/dedup.md`
//! gives the reasons.

mod pass;
mod place;
mod report;
mod run;
mod share;
mod small;
#[cfg(test)]
mod tests;

pub use report::DedupReport;
pub(crate) use run::Dedup;
