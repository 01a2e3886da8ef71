//! The lowest layer of the filesystem: its records, transactions on them, the table of named versions, and the locks.
//!
//! A branch names a leaf of the engine's version tree, and a snapshot names any node. This layer keeps the records
//! consistent with each other. What an operation means to a user is decided above it, in `posix` and `ops`.
//!
//! # Locks
//!
//! They are taken in this order:
//!
//! 1. [`Volume::reserve_users`], by a write to a full image.
//! 2. The lock of a pass over the retention rules; or of a [rebuild](table::OpenVersion::rebuilding); or that of the
//!    [`orphans`], while a file's blocks are freed.
//! 3. The [writer lock](table::OpenVersion::lock) of a named version. Of two, the lower handle comes first.
//! 4. [`Volume::names`], while a name is checked and then given or taken away.
//! 5. The `current` version behind a name: shared while a view is made, exclusive while the name moves.
//! 6. The table of open versions, the inode lease and the orphan list. None of these nests in another.
//!
//! Readers block only on `current`, so only while a name moves. A writer waits for free space before it takes its
//! branch's lock, and a sync holds no lock that another operation needs.

pub(crate) mod batch;
pub(crate) mod edit;
pub(crate) mod globals;
pub(crate) mod hidden;
pub(crate) mod names;
pub(crate) mod orphans;
pub(crate) mod quota;
pub mod records;
mod state;
pub(crate) mod table;
pub(crate) mod tree;
pub(crate) mod walk;

pub use state::Options;
pub(crate) use state::Volume;
