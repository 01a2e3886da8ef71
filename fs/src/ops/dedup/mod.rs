//! Sharing identical data among files and branches.
//!
//! Every block has a checksum in its window already, so finding candidates reads no data. A WB tree maps each checksum
//! to one place that had it. That index is only a hint: a place is looked at before it is believed, and bytes are
//! compared in the transaction that shares them. `docs/design/dedup.md` gives the reasons.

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
