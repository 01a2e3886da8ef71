//! Many operations on one version, in as few transactions as their size allows.

use stratafs_engine::{Intent, Version};

use super::Volume;
use super::edit::Edit;
use crate::{Handle, Result};

/// The space that one transaction reserves.
pub(crate) const TRANSACTION_BYTES: u64 = 1 << 20;
/// The space counted for each operation besides its data. This also limits the operations in one transaction.
const OPERATION_BYTES: u64 = 1 << 10;

/// A series of [`Edit`]s of one version, each committed when it is full. Dropping the batch abandons the open one.
pub(crate) struct Batch<'a> {
    volume: &'a Volume,
    version: Version,
    branch: Option<Handle>,
    /// The open edit, and how much of what it reserved is left.
    open: Option<(Edit<'a>, u64)>,
}

impl<'a> Batch<'a> {
    pub(crate) fn new(volume: &'a Volume, version: Version, branch: Option<Handle>) -> Self {
        Self { volume, version, branch, open: None }
    }

    /// An edit with room for one more operation, which writes `data_bytes`.
    pub(crate) fn edit(&mut self, data_bytes: u64) -> Result<&mut Edit<'a>> {
        let needed = data_bytes + OPERATION_BYTES;
        if self.open.as_ref().is_some_and(|(_, left)| *left < needed) {
            self.commit()?;
        }
        let (edit, left) = match self.open.take() {
            Some(open) => open,
            None => self.begin(needed.max(TRANSACTION_BYTES)).or_else(|_| self.begin(needed))?,
        };
        debug_assert!(needed <= left, "an operation exceeds the space that its transaction reserved");
        Ok(&mut self.open.insert((edit, left - needed)).0)
    }

    /// As [`edit`](Self::edit), after committing what is open. Scans do not see a transaction's own changes.
    pub(crate) fn fresh_edit(&mut self, data_bytes: u64) -> Result<&mut Edit<'a>> {
        self.commit()?;
        self.edit(data_bytes)
    }

    fn begin(&self, bytes: u64) -> Result<(Edit<'a>, u64)> {
        Ok((Edit::new(self.volume, self.volume.begin(Intent::Grow { bytes })?, self.version, self.branch), bytes))
    }

    pub(crate) fn commit(&mut self) -> Result<()> {
        self.open.take().map_or(Ok(()), |(edit, _)| edit.commit())
    }

    /// Drops the edits since the last commit.
    pub(crate) fn abandon(&mut self) {
        self.open = None;
    }
}
