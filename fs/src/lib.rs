//! A versioned POSIX filesystem on the stratafs engine, with its FUSE adapter.
//!
//! [`Filesystem`] is the whole filesystem as a plain API, which needs no mount.
//!
//! The wording of errors and reports may change. Items that are hidden from this documentation serve the other
//! stratafs crates, and may change in any release.
//!
//! ```
//! use std::sync::Arc;
//!
//! use stratafs_engine::device::MemoryDevice;
//! use stratafs_engine::{Engine, FormatOptions};
//! use stratafs_fs::{Caller, Content, Difference, Filesystem, MAIN_BRANCH, Options, WriteOptions, engine_options};
//!
//! let device = Arc::new(MemoryDevice::new(64 << 20));
//! Engine::format(device.clone(), &FormatOptions::default())?;
//! let fs = Filesystem::create(Engine::open(device, &engine_options())?, Caller::default(), Options::default())?;
//! let main = fs.version_named(MAIN_BRANCH)?.expect("a new filesystem has it").handle;
//!
//! let before = fs.snapshot(main, Some(b"before"))?;
//! let file = fs.make(main.root(), b"notes", Content::File, 0o644, Caller::default())?;
//! fs.write(file.node, 0, b"hello", WriteOptions::default())?;
//! assert_eq!(fs.diff(before.handle, main)?, [Difference::Added(b"notes".to_vec())]);
//! # Ok::<(), stratafs_fs::Error>(())
//! ```

mod batch;
mod bulk;
mod compare;
#[doc(hidden)]
pub mod control;
mod dedup;
mod edit;
mod error;
mod features;
mod filesystem;
pub mod fuse;
mod merge;
mod name;
mod posix;
#[doc(hidden)]
pub mod records;
mod scrub;
mod stream;
mod time;
mod tree;
mod types;
mod versions;

pub use compare::Difference;
pub use dedup::DedupReport;
pub use error::{Error, Result};
pub use features::engine_options;
pub use filesystem::{Filesystem, Options, StatFs};
pub use merge::{Conflict, ConflictKind, Merge, MergeOptions, Side};
pub use name::{BRANCHES_FOLDER, Escaped, MAIN_BRANCH, MAX_NAME_BYTES, SNAPSHOTS_FOLDER};
pub use posix::{Allocate, Entry, FileData, Rename, SetAttributes, WriteOptions, XattrOptions};
pub use scrub::{DamagedFile, ScrubReport};
pub use time::{Clock, Timestamp};
pub use types::{Attributes, Caller, Content, Handle, Kind, MAX_FILE_BYTES, NodeId, VersionKind};
pub use versions::{LogEntry, NamedVersion, Retained, Rule, TreeEntry};
#[doc(hidden)]
pub use {bulk::Bulk, compare::Invalidation};
