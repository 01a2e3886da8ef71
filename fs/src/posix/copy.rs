//! `copy_file_range`: copying that shares blocks, within a version or from another.
//!
//! Blocks can be shared where both offsets are at the same place in a block. Then only the ragged ends are copied, and
//! not even the last one if it ends both files. Otherwise every byte is copied, except that holes stay holes.

use stratafs_engine::{Intent, Position};

use super::data::{WRITE_STEP_BYTES, end_of, require_file};
use super::space::{BLOCK, seek, step_end};
use crate::edit::{Edit, Node};
use crate::error::require;
use crate::tree::Tree;
use crate::{Filesystem, NodeId, Result};

impl Filesystem {
    /// Copies up to `length` bytes, and returns how many: fewer only at the end of the source, or if the copy failed
    /// after it had begun. It takes several transactions.
    pub fn copy_range(&self, from: NodeId, from_offset: u64, to: NodeId, to_offset: u64, length: u64) -> Result<u64> {
        let source_version = self.open_version(from.handle())?;
        let source = source_version.view(&self.engine)?.inode(from.object())?;
        require_file(&source)?;
        let length = length.min(source.size.saturating_sub(from_offset));
        end_of(to_offset, length)?;
        require(from != to || from_offset.abs_diff(to_offset) >= length, libc::EINVAL, "the ranges overlap")?;
        let aligned = from_offset % BLOCK == to_offset % BLOCK;
        let bytes = length.min(if aligned { BLOCK } else { WRITE_STEP_BYTES as u64 });
        let mut copied = 0;
        while copied < length {
            let version = source_version.version()?;
            let start = Position { version, object: from.object(), offset: from_offset + copied };
            let step = self.change_contents(to, Intent::Grow { bytes }, |edit, target| {
                edit.copy_step(start, target, to_offset + copied, length - copied)
            });
            match step {
                Ok(0) => break,
                Ok(bytes) => copied += bytes,
                // The source's name has moved to another version, where the next attempt finds it.
                Err(error) if error.errno() == libc::ESTALE && source_version.version()? != version => {}
                Err(error) if copied == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(copied)
    }
}

impl Edit<'_> {
    /// Copies the start of a range, and returns how many bytes that was.
    fn copy_step(&mut self, from: Position, target: &mut Node, offset: u64, length: u64) -> Result<u64> {
        let source_size = self.transaction.view(from.version)?.inode(from.object)?.size;
        let length = length.min(source_size.saturating_sub(from.offset));
        if length == 0 {
            return Ok(0);
        }
        let ends_both = from.offset + length == source_size && offset + length >= target.size;
        let whole_blocks = if ends_both { length.next_multiple_of(BLOCK) } else { length / BLOCK * BLOCK };
        let copied = if from.offset % BLOCK != offset % BLOCK {
            self.copy_unaligned(from, target, offset, length)?
        } else if !offset.is_multiple_of(BLOCK) || whole_blocks == 0 {
            self.copy_bytes(from, target, offset, length.min(BLOCK - offset % BLOCK))?
        } else {
            self.share_step(from, target, offset, whole_blocks)?.min(length)
        };
        target.size = target.size.max(offset + copied);
        self.contents_changed(target)?;
        Ok(copied)
    }

    fn copy_unaligned(&mut self, from: Position, target: &mut Node, offset: u64, length: u64) -> Result<u64> {
        let (view, end) = (self.transaction.view(from.version)?, from.offset + length);
        let data = seek(view, from.object, from.offset..end, true)?.unwrap_or(end);
        if data > from.offset {
            return Ok(self.punch_step(target, offset..offset + (data - from.offset))? - offset);
        }
        let end = end.min(data + WRITE_STEP_BYTES as u64 - offset % BLOCK);
        let hole = seek(view, from.object, data..end, false)?.unwrap_or(end);
        self.copy_bytes(from, target, offset, hole - data)
    }

    fn copy_bytes(&mut self, from: Position, target: &mut Node, offset: u64, length: u64) -> Result<u64> {
        let bytes = self.transaction.view(from.version)?.read(from.object, from.offset, length as usize)?;
        self.write(target, offset, &bytes).map(|()| length)
    }

    /// Shares the start of a range of whole blocks, and returns how many bytes that was. The size is left alone.
    pub(crate) fn share_step(&mut self, from: Position, target: &mut Node, offset: u64, length: u64) -> Result<u64> {
        let source = self.transaction.view(from.version)?;
        let length = step_end(source, from.object, from.offset..from.offset + length)? - from.offset;
        let length = step_end(self.before()?, target.id, offset..offset + length)? - offset;
        let to = Position { version: self.version, object: target.id, offset };
        let added = self.transaction.share(from, to, length)?;
        target.add_allocated(added);
        Ok(length)
    }
}
