//! Many operations on one version, in as few transactions as their size allows.

use stratafs_engine::{Intent, Object, Version};

use crate::edit::Edit;
use crate::posix::{BLOCK, WRITE_STEP_BYTES, end_of};
use crate::{Filesystem, Handle, Result};

/// What one transaction may add.
pub(crate) const TRANSACTION_BYTES: u64 = 1 << 20;
/// What an operation is charged besides its data. It also bounds the records of a transaction.
const OPERATION_BYTES: u64 = 1 << 10;

/// A series of edits of a version whose other writers the caller keeps out. Dropping it abandons the last.
pub(crate) struct Batch<'a> {
    fs: &'a Filesystem,
    version: Version,
    branch: Option<Handle>,
    /// The open edit, and how much of what it reserved is left.
    open: Option<(Edit<'a>, u64)>,
}

impl<'a> Batch<'a> {
    pub(crate) fn new(fs: &'a Filesystem, version: Version, branch: Option<Handle>) -> Self {
        Self { fs, version, branch, open: None }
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
        Ok(&mut self.open.insert((edit, left - needed)).0)
    }

    /// An edit that has no changes yet, for an operation that scans the version and so would not see them.
    pub(crate) fn fresh_edit(&mut self, data_bytes: u64) -> Result<&mut Edit<'a>> {
        self.commit()?;
        self.edit(data_bytes)
    }

    fn begin(&self, bytes: u64) -> Result<(Edit<'a>, u64)> {
        Ok((Edit::new(self.fs, self.fs.begin(Intent::Grow { bytes })?, self.version, self.branch), bytes))
    }

    pub(crate) fn commit(&mut self) -> Result<()> {
        self.open.take().map_or(Ok(()), |(edit, _)| edit.commit())
    }

    /// Drops the edits since the last commit.
    pub(crate) fn abandon(&mut self) {
        self.open = None;
    }

    /// Writes to a file, and leaves its times alone.
    pub(crate) fn write(&mut self, file: Object, offset: u64, bytes: &[u8]) -> Result<()> {
        end_of(offset, bytes.len() as u64)?;
        for (piece, offset) in bytes.chunks(WRITE_STEP_BYTES).zip((offset..).step_by(WRITE_STEP_BYTES)) {
            let span = (offset % BLOCK + piece.len() as u64).next_multiple_of(BLOCK);
            let edit = self.edit(span)?;
            let mut node = edit.node(file)?;
            edit.write(&mut node, offset, piece)?;
            edit.store(&mut node)?;
        }
        Ok(())
    }
}
