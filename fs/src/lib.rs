//! A versioned POSIX filesystem on the stratafs engine, with its FUSE adapter.
//!
//! [`Filesystem`] is the whole filesystem as a plain API, which needs no mount.
//!
//! Inside, there are four layers, and each uses only those before it: `volume` (records, transactions and locks),
//! `posix` (operations on files), `ops` (operations on versions) and `fuse` (the mount). The last is behind the default
//! cargo feature `fuse`.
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

mod duration;
mod error;
mod filesystem;
#[cfg(feature = "fuse")]
pub mod fuse;
mod glob;
mod name;
mod ops;
mod posix;
mod rule;
mod time;
mod types;
mod volume;

#[doc(hidden)]
pub use duration::parse_duration;
pub use error::{Error, ErrorKind, Result};
pub use filesystem::{File, Filesystem, StatFs, engine_options};
#[cfg(feature = "fuse")]
#[doc(hidden)]
pub use fuse::control;
pub use glob::Glob;
pub use name::{BRANCHES_FOLDER, Escaped, MAIN_BRANCH, MAX_NAME_BYTES, SNAPSHOTS_FOLDER};
pub use ops::dedup::DedupReport;
pub use ops::diff::list::Difference;
#[doc(hidden)]
pub use ops::diff::list::DifferenceList;
pub use ops::history::LogEntry;
pub use ops::listing::TreeEntry;
pub use ops::merge::{
    Conflict, ConflictKind, Merge, MergeOptions, MergeRules, Settled, Settlement, Side, TextConflict,
};
pub use ops::restore::request::RestoreOptions;
pub use ops::retention::Retained;
pub use ops::scrub::{DamagedFile, ScrubReport};
#[doc(hidden)]
pub use ops::switch::{Access, ChangedOpenFile, Effect, Observer, Transition};
pub use posix::attributes::SetAttributes;
pub use posix::data::{FileData, WriteOptions};
pub use posix::lookup::Entry;
pub use posix::remove::Rename;
pub use posix::space::Allocate;
pub use posix::xattr::XattrOptions;
pub use rule::Rule;
pub use time::{Clock, Timestamp};
pub use types::{Attributes, Caller, Content, Handle, Kind, MAX_FILE_BYTES, NodeId, VersionKind};
pub use volume::Options;
pub use volume::globals::NamedVersion;
pub use volume::records::Settings;
#[doc(hidden)]
pub use {ops::bulk::Bulk, ops::patch::PatchedFile, ops::transfer, volume::records};

/// The codec of streams, for `push`, `pull` and `receive --dry-run`.
#[doc(hidden)]
pub mod stream {
    pub use crate::ops::stream::frame::{FrameReader, FrameWriter};
    pub use crate::ops::stream::inspect::{Summary, inspect};
    pub use crate::ops::stream::record::{FileNumber, Name, Record, Span, Stat};
}
