//! Three-way merge by file.
//!
//! 1. [`base`] finds the latest states that both sides contain, by their [`notes`]. The newest is the base, and
//!    [`doubt`] finds the files for which it will not do.
//! 2. [`identity`] tells which inodes of base, source and target are one file.
//! 3. [`plan`] merges the names, and [`fields`] the contents and attributes, of each file that the source changed. The
//!    target is only looked at where the source leads, so its own changes cost nothing.
//! 4. [`structure`] checks that the merged names form a tree.
//! 5. [`apply`] builds the result in a hidden clone of the target, and one transaction moves the branch there.
//!
//! The target is locked from the first step to the last. The base may have lost its data, so only its records are read.

mod apply;
mod base;
mod doubt;
mod fields;
mod identity;
mod notes;
mod pins;
mod plan;
mod run;
mod structure;
mod types;

pub(crate) use pins::MergePins;
pub(crate) use run::merge;
pub use types::{Conflict, ConflictKind, Merge, MergeOptions, Side};
