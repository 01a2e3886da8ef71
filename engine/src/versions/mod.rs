//! The version tree, and what each version did to the one before it.
//!
//! A version is *held* until it is retired. Each keeps two books in the unversioned tables, both relative to its
//! parent: a [ledger](ledger) of the references that it gained and lost, and [marks](marks) on what it changed.
//! Everything that compares versions or frees their space runs from these books, so it costs what the change costs.

mod edit;
mod ledger;
mod marks;
mod node;
mod rebuild;
mod reclaim;
mod schedule;
mod shares;
mod tables;
mod tree;
mod usage;

pub(crate) use edit::{Edit, Outcome};
pub use marks::{Change, Touch};
pub(crate) use marks::{Mark, OBJECT_PART, changes};
pub(crate) use node::{Book, Node};
pub(crate) use reclaim::Resume;
pub(crate) use schedule::Schedule;
pub(crate) use shares::{Extras, GROUP_BLOCKS, shared_blocks};
pub(crate) use tree::Tree;
pub use tree::VersionInfo;
pub(crate) use usage::exclusive_bytes;
