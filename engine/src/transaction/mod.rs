//! Changing versions.
//!
//! Transactions are optimistic. While one is open it takes no lock, and collects three things:
//!
//! - a batch of changes to the index;
//! - data, in blocks that it has allocated;
//! - a list of [`AccountingOp`]s, which say what must be checked and recorded about versions and references.
//!
//! The commit runs those operations against the state of that moment. It fails, and changes nothing, if a version has
//! been cloned or retired meanwhile, or another commit has changed a window that this one has read.

mod changes;
mod data;
mod draft;
mod prefetch;

use std::fmt;
use std::sync::Arc;

use smallvec::SmallVec;

use changes::Changes;
pub use data::Position;
use draft::WindowDrafts;

use crate::extent::{RefBlocks, Run};
use crate::index::Op;
use crate::keys::{WindowId, plain_key};
use crate::runtime::{Core, Reservation};
use crate::types::Extent;
use crate::versions::Accounting;
use crate::wal::{Record, SpaceChange};
use crate::{Error, MAX_KEY_BYTES, MAX_VALUE_BYTES, Object, Result, Touch, Version, View};

const BATCH_LIMIT_BYTES: usize = 1 << 30;

/// What the commit must check or record, in order.
#[derive(Clone, Copy, Debug)]
enum AccountingOp {
    /// The version is about to be written.
    Write(Version),
    /// Its data is about to be shared.
    Borrow(Version),
    Create(Version),
    Clone {
        parent: Version,
        child: Version,
    },
    Retire(Version),
    PinVersion(Version),
    Unpin(Version),
    Touch(Version, Object, Touch),
    /// A window existed `before` a change, or does `after` it.
    Window {
        id: WindowId,
        before: bool,
        after: bool,
        added_bytes: i64,
    },
    Gain {
        version: Version,
        ref_blocks: RefBlocks,
        fresh: bool,
    },
    Lose(Version, RefBlocks),
}

impl AccountingOp {
    fn apply(self, accounting: &mut Accounting<'_>) -> Result<()> {
        match self {
            Self::Write(version) => accounting.require_writable(version)?,
            Self::Borrow(version) => accounting.require_held(version)?,
            Self::Create(version) => accounting.create(version),
            Self::Clone { parent, child } => accounting.clone_version(parent, child)?,
            Self::Retire(version) => accounting.retire(version)?,
            Self::PinVersion(version) => accounting.pin(version)?,
            Self::Unpin(version) => accounting.unpin(version),
            Self::Touch(version, object, touch) => accounting.touch(version, object, touch)?,
            Self::Window { id, before, after, added_bytes } => {
                accounting.add_logical_bytes(id.version, added_bytes)?;
                accounting.touch_window(id, before, after)?;
            }
            Self::Gain { version, ref_blocks, fresh } => accounting.gain(version, ref_blocks, fresh)?,
            Self::Lose(version, ref_blocks) => accounting.lose(version, ref_blocks)?,
        }
        Ok(())
    }
}

/// Changes that take effect together or not at all. Dropping a transaction abandons it.
///
/// Any number may be open at once. Keys are not isolated: the last commit wins, so callers that read and then write the
/// same keys need a lock of their own. The data of objects is isolated: see [`Error::Conflict`].
pub struct Transaction {
    core: Arc<Core>,
    /// How many commits there had been when this began.
    commits_before: u64,
    growth_limit: Option<(Version, u64)>,
    views: SmallVec<[View; 2]>,
    changes: Changes,
    drafts: WindowDrafts,
    ops: Vec<AccountingOp>,
    /// The version that the last [`AccountingOp::Write`] named, if nothing has happened to a version since.
    writing: Option<Version>,
    /// Every data block that this has allocated.
    allocated: Vec<Extent>,
    claims: Vec<SpaceChange>,
    runs: Vec<Run>,
    _reservation: Reservation,
}

impl Transaction {
    pub(crate) fn new(core: Arc<Core>, reservation: Reservation) -> Self {
        Self {
            commits_before: core.commit_count(),
            growth_limit: None,
            core,
            views: SmallVec::new(),
            changes: Changes::new(),
            drafts: WindowDrafts::default(),
            ops: Vec::with_capacity(8),
            writing: None,
            allocated: Vec::new(),
            claims: Vec::new(),
            runs: Vec::new(),
            _reservation: reservation,
        }
    }

    /// A version as it was when this transaction first looked at it, without the transaction's own changes.
    pub fn view(&mut self, version: Version) -> Result<&View> {
        let position = match self.views.iter().position(|view| view.version() == version) {
            Some(position) => position,
            None => {
                self.views.push(View::new(&self.core, version)?);
                self.views.len() - 1
            }
        };
        Ok(&self.views[position])
    }

    /// The value of a key, with this transaction's own changes.
    pub fn get(&mut self, version: Version, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let key = plain_key(key);
        match self.changes.get(version, &key) {
            Some(value) => Ok(value.map(<[u8]>::to_vec)),
            None => self.view(version)?.reader.get(&key),
        }
    }

    /// Sets a key of up to [`MAX_KEY_BYTES`] to a value of up to [`MAX_VALUE_BYTES`].
    pub fn put(&mut self, version: Version, key: &[u8], value: &[u8]) -> Result<()> {
        check_length("value", value, MAX_VALUE_BYTES)?;
        self.set(version, key, Some(value))
    }

    /// Removes a key, if it is there.
    pub fn delete(&mut self, version: Version, key: &[u8]) -> Result<()> {
        self.set(version, key, None)
    }

    fn set(&mut self, version: Version, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        check_length("key", key, MAX_KEY_BYTES)?;
        if version != Version::GLOBAL {
            self.will_write(version);
        }
        self.changes.set_plain(version, key, value);
        Ok(())
    }

    fn will_write(&mut self, version: Version) {
        if self.writing.replace(version) != Some(version) {
            self.ops.push(AccountingOp::Write(version));
        }
    }

    /// Lists an object as changed in [comparisons](crate::Engine::compare) with this version's ancestors. Writing,
    /// punching and sharing its data do that by themselves.
    pub fn touch(&mut self, version: Version, object: Object, touch: Touch) {
        self.will_write(version);
        self.ops.push(AccountingOp::Touch(version, object, touch));
    }

    /// Makes an empty version with no parent. Until the commit it can take keys, but no data, and cannot be read.
    pub fn create_version(&mut self) -> Version {
        let version = self.core.counters.next_version();
        self.changes.batch.push(Op::Create { version });
        self.ops.push(AccountingOp::Create(version));
        version
    }

    /// Makes a child that sees all that `parent` sees, in constant time. A version with children cannot be written.
    /// Until the commit the child can take keys, but no data, and cannot be read.
    pub fn clone_version(&mut self, parent: Version) -> Result<Version> {
        if parent == Version::GLOBAL {
            return Err(Error::Invalid("the unversioned keys cannot be cloned".into()));
        }
        let child = self.core.counters.next_version();
        // By the commit another transaction may have made it, and no parent may be newer than its child.
        if parent >= child {
            return Err(Error::NoSuchVersion(parent));
        }
        self.drafts.write_to(&mut self.changes);
        self.changes.batch.push(Op::Clone { parent, child });
        self.ops.push(AccountingOp::Clone { parent, child });
        self.writing = None;
        Ok(child)
    }

    /// Deletes a version, whether or not it has descendants. Data that no held version sees is freed in the background.
    ///
    /// While it has several children it stays in the tree as their common ancestor. Its keys can then still be read,
    /// but its objects cannot.
    pub fn retire(&mut self, version: Version) {
        self.ops.push(AccountingOp::Retire(version));
        self.writing = None;
    }

    /// Keeps a version in the tree after it is retired, with its keys and windows, for as long as it has a child. That
    /// does not keep its data. Pins are counted.
    #[doc(hidden)]
    pub fn pin(&mut self, version: Version) {
        self.ops.push(AccountingOp::PinVersion(version));
    }

    /// Takes away one pin, if the version still exists.
    #[doc(hidden)]
    pub fn unpin(&mut self, version: Version) {
        self.ops.push(AccountingOp::Unpin(version));
    }

    /// Makes the commit fail with [`Error::OverLimit`] if it adds more than `bytes` to the data that `version` has
    /// added itself, after what it frees of that.
    #[doc(hidden)]
    pub fn limit_growth(&mut self, version: Version, bytes: u64) {
        self.growth_limit = Some((version, bytes));
    }

    /// Applies the changes. They are durable after the next [`sync`](crate::Engine::sync), and with
    /// [background threads](crate::OpenOptions::background) within five seconds.
    pub fn commit(mut self) -> Result<()> {
        self.drafts.write_to(&mut self.changes);
        if self.ops.is_empty() && self.changes.batch.as_bytes().is_empty() {
            return Ok(());
        }
        if self.changes.batch.as_bytes().len() > BATCH_LIMIT_BYTES {
            return Err(Error::Invalid("a transaction's keys and values are over the limit of 1 GiB".into()));
        }
        // Prefetching does every lookup twice, which pays only if other writers compete for the commit lock. If it
        // fails, the commit meets the same error.
        if self.core.commit_count() != self.commits_before {
            drop(self.prefetch_accounting());
        }
        // A view is a snapshot of the write buffer. With none left, the buffer is changed in place instead of being
        // copied.
        self.views.clear();
        let record = Record { batch: std::mem::take(&mut self.changes.batch), space: std::mem::take(&mut self.claims) };
        let batch_bytes = record.size_bytes();
        let runs = std::mem::take(&mut self.runs);
        let Self { core, drafts, ops, commits_before, growth_limit, .. } = &self;
        let outcome = core.commit(record, runs, |accounting| {
            ops.iter().try_for_each(|step| step.apply(accounting))?;
            if let Some((version, bytes)) = *growth_limit
                && accounting.growth_bytes(version)? > bytes
            {
                return Err(Error::OverLimit);
            }
            if core.commit_count() == *commits_before { Ok(()) } else { drafts.check_unchanged(&*core.index) }
        });
        // If the image has failed, the commit may have claimed the blocks, so they must not be freed. Nothing will be
        // allocated again anyway.
        if outcome.is_ok() || !self.core.store.is_writable() {
            self.allocated.clear();
        }
        outcome.map(|()| self.core.throttle(batch_bytes))
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("batch_bytes", &self.changes.batch.as_bytes().len()).finish_non_exhaustive()
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.allocated.iter().for_each(|&extent| self.core.store.abandon(extent));
    }
}

fn check_length(what: &str, bytes: &[u8], limit: usize) -> Result<()> {
    if bytes.len() > limit {
        return Err(Error::Invalid(format!("a {what} of {} bytes is over the limit of {limit}", bytes.len())));
    }
    Ok(())
}
