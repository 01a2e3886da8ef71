//! The state that all operations on one open image share.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use stratafs_engine::{Engine, Intent, Object, Transaction, Version, View};

use super::globals::{Globals, NamedVersion};
use super::orphans::OrphanList;
use super::records::{GlobalKey, NameRecord, encode_number};
use super::table::{OpenVersion, VersionTable};
use crate::error::require;
use crate::name::check_length;
use crate::types::INODE_BITS;
use crate::{Clock, Error, Handle, Result, Timestamp, VersionKind};

/// How many inode numbers one record sets aside. Those left over when the image is closed are never used.
const LEASE_INODES: u64 = 1 << 14;

/// How a filesystem is opened.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The source of all times. The default is the system's clock.
    pub clock: Arc<dyn Clock>,
    /// Derives the UUIDs of versions from this and not from chance, so that a run can be repeated.
    #[doc(hidden)]
    pub uuid_seed: Option<u64>,
    /// Refuses every change, and leaves alone what a crash interrupted. A read-only engine needs it.
    pub read_only: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { clock: Arc::new(|| SystemTime::now().into()), uuid_seed: None, read_only: false }
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options").field("read_only", &self.read_only).finish_non_exhaustive()
    }
}

/// An open image, as records and named versions.
pub(crate) struct Volume {
    pub(crate) engine: Engine,
    pub(crate) options: Options,
    /// Held from checking that a version's name is free until the commit that takes it.
    pub(crate) names: Mutex<()>,
    pub(crate) table: VersionTable,
    pub(crate) orphans: OrphanList,
    /// Held by a write that draws on the engine's reserve of space. The reserve is too small for many at once, so they
    /// take turns instead of failing.
    pub(crate) reserve_users: Mutex<()>,
    /// The inode numbers that are recorded as used on the device, and that no file has yet.
    leased_inodes: Mutex<Range<u64>>,
}

impl Volume {
    pub(crate) fn new(engine: Engine, options: Options, next_inode: u64) -> Self {
        Self {
            engine,
            options,
            names: Mutex::default(),
            table: VersionTable::default(),
            orphans: OrphanList::default(),
            reserve_users: Mutex::default(),
            leased_inodes: Mutex::new(next_inode..next_inode),
        }
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.options.clock.now()
    }

    pub(crate) fn sync(&self) -> Result<()> {
        if self.options.read_only { Ok(()) } else { Ok(self.engine.sync()?) }
    }

    pub(crate) fn begin(&self, intent: Intent) -> Result<Transaction> {
        require(!self.options.read_only, libc::EROFS, "the filesystem is read-only")?;
        Ok(self.engine.begin(intent)?)
    }

    pub(crate) fn globals(&self) -> Result<Globals> {
        Globals::of(&self.engine)
    }

    /// A named version as it is at this moment.
    pub(crate) fn view(&self, handle: Handle) -> Result<View> {
        self.open_version(handle)?.view(&self.engine)
    }

    pub(crate) fn version(&self, handle: Handle) -> Result<NamedVersion> {
        self.globals()?.named(handle)?.ok_or_else(Error::version_gone)
    }

    pub(crate) fn version_named(&self, name: &[u8]) -> Result<Option<NamedVersion>> {
        check_length(name)?;
        let globals = self.globals()?;
        let Some(bytes) = globals.get(GlobalKey::Name(name))? else { return Ok(None) };
        globals.named(NameRecord::decode(&bytes)?.handle)
    }

    pub(crate) fn open_version(&self, handle: Handle) -> Result<Arc<OpenVersion>> {
        self.table.open(&self.engine, handle)
    }

    pub(crate) fn open_branch(&self, handle: Handle) -> Result<Arc<OpenVersion>> {
        let open = self.open_version(handle)?;
        require(open.kind == VersionKind::Branch, libc::EROFS, "a snapshot is read-only")?;
        Ok(open)
    }

    pub(crate) fn open_snapshot(&self, handle: Handle) -> Result<Arc<OpenVersion>> {
        let open = self.open_version(handle)?;
        require(open.kind == VersionKind::Snapshot, libc::EINVAL, "it is a branch; take a snapshot of it first")?;
        Ok(open)
    }

    /// The lowest inode number that has not been given out.
    pub(crate) fn next_inode_number(&self) -> u64 {
        self.leased_inodes.lock().start
    }

    /// A number that no inode of any version has had.
    pub(crate) fn new_inode_number(&self) -> Result<Object> {
        let mut leased = self.leased_inodes.lock();
        if leased.is_empty() {
            let end = leased.end.saturating_add(LEASE_INODES);
            require(end <= 1 << INODE_BITS, libc::ENOSPC, "the image has no inode numbers left")?;
            // The log keeps the order of commits, so no inode survives a crash without its lease.
            let mut transaction = self.begin(Intent::Retire)?;
            transaction.put(Version::GLOBAL, &GlobalKey::InodeLease.encode(), &encode_number(end))?;
            transaction.commit()?;
            leased.end = end;
        }
        debug_assert!(leased.start < leased.end, "an inode number is given out without a lease");
        leased.start += 1;
        Ok(Object(leased.start - 1))
    }
}
