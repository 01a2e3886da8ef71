//! Many operations on one version, in as few transactions as their size allows.

use stratafs_engine::{Intent, Object, Version};

use crate::edit::Edit;
use crate::error::require;
use crate::posix::{BLOCK, WRITE_STEP_BYTES, end_of, require_same_version};
use crate::{Caller, Content, Filesystem, Handle, NodeId, Result, SetAttributes, XattrOptions};

/// What one transaction may add.
const TRANSACTION_BYTES: u64 = 1 << 20;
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

/// Fills a branch with many files quickly, by putting many operations in each transaction.
///
/// The methods do what those of [`Filesystem`] with the same names do. After an error, or if this is dropped before
/// [`finish`](Self::finish), the latest operations are lost.
pub struct Bulk<'a> {
    batch: Batch<'a>,
    branch: Handle,
}

impl Filesystem {
    /// Starts to fill a branch.
    pub fn bulk(&mut self, branch: Handle) -> Result<Bulk<'_>> {
        Ok(Bulk { batch: Batch::new(self, self.open_branch(branch)?.version()?, Some(branch)), branch })
    }
}

impl<'a> Bulk<'a> {
    /// Runs an operation, and abandons the transaction if it fails halfway.
    fn run<T>(&mut self, node: NodeId, operation: impl FnOnce(&mut Batch<'a>) -> Result<T>) -> Result<T> {
        require(node.handle() == self.branch, libc::EXDEV, "the file is in another version")?;
        operation(&mut self.batch).inspect_err(|_| self.batch.open = None)
    }

    /// Makes a file of any kind.
    pub fn make(
        &mut self,
        folder: NodeId,
        name: &[u8],
        content: Content<'_>,
        mode: u16,
        caller: Caller,
    ) -> Result<NodeId> {
        let bytes = if let Content::Symlink(target) = content { BLOCK.min(target.len() as u64) } else { 0 };
        let node = self.run(folder, |batch| batch.edit(bytes)?.make(folder.object(), name, content, mode, caller))?;
        Ok(self.branch.node(node.id))
    }

    /// Gives a file another name.
    pub fn link(&mut self, node: NodeId, folder: NodeId, name: &[u8]) -> Result<()> {
        require_same_version(node, folder)?;
        self.run(node, |batch| batch.edit(0)?.link(node.object(), folder.object(), name).map(drop))
    }

    /// Writes to a file, and leaves its times alone.
    pub fn write(&mut self, node: NodeId, offset: u64, bytes: &[u8]) -> Result<()> {
        self.run(node, |batch| batch.write(node.object(), offset, bytes))
    }

    /// Changes attributes. A file can only grow.
    pub fn set_attributes(&mut self, node: NodeId, wanted: &SetAttributes) -> Result<()> {
        self.run(node, |batch| {
            let edit = batch.edit(0)?;
            let mut file = edit.node(node.object())?;
            let shrinks = wanted.size.is_some_and(|size| size < file.size);
            require(!shrinks, libc::EINVAL, "a file cannot be truncated in bulk")?;
            edit.set_attributes(&mut file, wanted)?;
            edit.store(&mut file)
        })
    }

    /// Sets an extended attribute or an ACL.
    pub fn set_xattr(&mut self, node: NodeId, name: &[u8], value: &[u8]) -> Result<()> {
        let bytes = TRANSACTION_BYTES.min(value.len() as u64);
        self.run(node, |batch| batch.edit(bytes)?.set_xattr(node.object(), name, value, XattrOptions::default()))
    }

    /// Commits what is left.
    pub fn finish(mut self) -> Result<()> {
        self.batch.commit()
    }
}
