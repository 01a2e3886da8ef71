//! The version tree, and the accounting by which versions are compared and their space is freed.
//!
//! A version is *held* from when it is made until it is *retired*. Each has three lists in the unversioned tables, all
//! relative to its parent:
//!
//! - its *livelist* has the references to blocks that it created ([`ref_lists`]);
//! - its *deadlist* has the references that it inherited and then dropped;
//! - its *change log* has the objects and windows that it changed ([`change_log`]).
//!
//! Comparing versions and freeing their space read only these lists, never a version's own keys. So both cost in
//! proportion to what changed, and not to the size of the versions.
//!
//! [`accounting`] keeps the lists up to date in each commit. [`reclaim`] and [`hoist`] take retired versions apart, and
//! [`usage`] works out how much each version alone keeps allocated.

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
pub(crate) use usage::{exclusive_bytes, unshared_bytes};
