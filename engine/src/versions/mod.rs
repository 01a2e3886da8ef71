//! The version tree, and what each version did to the one before it.
//!
//! A version is *held* until it is retired. Each keeps two books in the unversioned tables, both relative to its
//! parent: a [ledger](ref_lists) of the references that it gained and lost, and [marks](change_log) on what it changed.
//! Everything that compares versions or frees their space runs from these books, so it costs what the change costs.

mod accounting;
mod bases;
mod change_log;
mod hoist;
mod overlay;
mod rebuild;
mod reclaim;
mod reclaim_queue;
mod record;
mod ref_lists;
mod shares;
mod tree;
mod usage;

pub(crate) use accounting::{Accounting, AccountingOutcome};
pub(crate) use bases::{KeptBases, is_allocated};
pub use change_log::Touch;
pub(crate) use change_log::{ChangeEntry, OBJECT_PART};
pub(crate) use rebuild::Rebuilder;
pub(crate) use reclaim::{ReclaimCursor, ReclaimStep};
pub(crate) use reclaim_queue::ReclaimQueue;
pub(crate) use record::{ChangeLog, ListId, VersionRecord};
pub(crate) use shares::{GROUP_BLOCKS, ShareCounts, shared_blocks};
pub use tree::VersionInfo;
pub(crate) use tree::VersionTree;
pub(crate) use usage::exclusive_bytes;
