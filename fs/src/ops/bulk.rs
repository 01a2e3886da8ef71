//! Filling a branch that nobody else uses, as `mkfs --from` does.

use crate::error::require;
use crate::posix::attributes::SetAttributes;
use crate::posix::create::require_same_version;
use crate::posix::extents::BLOCK;
use crate::posix::xattr::XattrOptions;
use crate::posix::{attributes, create, extents, xattr};
use crate::volume::Volume;
use crate::volume::batch::{Batch, TRANSACTION_BYTES};
use crate::{Caller, Content, Handle, NodeId, Result};

/// Fills a branch with many files quickly, by putting many operations in each transaction.
///
/// The methods do what those of [`Filesystem`](crate::Filesystem) with the same names do. After an error, or if this is
/// dropped before [`finish`](Self::finish), the latest operations are lost.
pub struct Bulk<'a> {
    batch: Batch<'a>,
    branch: Handle,
}

impl<'a> Bulk<'a> {
    pub(crate) fn new(volume: &'a Volume, branch: Handle) -> Result<Self> {
        Ok(Self { batch: Batch::new(volume, volume.open_branch(branch)?.version()?, Some(branch)), branch })
    }

    /// Runs an operation, and abandons the transaction if it fails halfway.
    fn run<T>(&mut self, node: NodeId, operation: impl FnOnce(&mut Batch<'a>) -> Result<T>) -> Result<T> {
        require(node.handle() == self.branch, libc::EXDEV, "the file is in another version")?;
        operation(&mut self.batch).inspect_err(|_| self.batch.abandon())
    }

    /// Makes a file of any kind.
    pub fn make(
        &mut self,
        directory: NodeId,
        name: &[u8],
        content: Content<'_>,
        mode: u16,
        caller: Caller,
    ) -> Result<NodeId> {
        let bytes = if let Content::Symlink(target) = content { BLOCK.min(target.len() as u64) } else { 0 };
        let node = self.run(directory, |batch| {
            create::make_in(batch.edit(bytes)?, directory.object(), name, content, mode, caller)
        })?;
        Ok(self.branch.node(node.id))
    }

    /// Gives a file another name.
    pub fn link(&mut self, node: NodeId, directory: NodeId, name: &[u8]) -> Result<()> {
        require_same_version(node, directory)?;
        self.run(node, |batch| create::link_in(batch.edit(0)?, node.object(), directory.object(), name).map(drop))
    }

    /// Writes to a file, and leaves its times alone.
    pub fn write(&mut self, node: NodeId, offset: u64, bytes: &[u8]) -> Result<()> {
        self.run(node, |batch| extents::write_in_batch(batch, node.object(), offset, bytes))
    }

    /// Changes attributes. A file can only grow.
    pub fn set_attributes(&mut self, node: NodeId, wanted: &SetAttributes) -> Result<()> {
        self.run(node, |batch| {
            let edit = batch.edit(0)?;
            let mut file = edit.node(node.object())?;
            let shrinks = wanted.size.is_some_and(|size| size < file.size);
            require(!shrinks, libc::EINVAL, "a file cannot be truncated in bulk")?;
            attributes::apply(edit, &mut file, wanted)?;
            edit.store(&mut file)
        })
    }

    /// Sets an extended attribute or an ACL.
    pub fn set_xattr(&mut self, node: NodeId, name: &[u8], value: &[u8]) -> Result<()> {
        let bytes = TRANSACTION_BYTES.min(value.len() as u64);
        self.run(node, |batch| xattr::set_in(batch.edit(bytes)?, node.object(), name, value, XattrOptions::default()))
    }

    /// Commits what is left.
    pub fn finish(mut self) -> Result<()> {
        self.batch.commit()
    }
}
