//! Reading and writing the bytes of files.
//!
//! A file's bytes are those of the engine's object with the inode's number. Past its size an object reads as zeros,
//! unless the inode is flagged as trimming, so a file grows by changing nothing but its size.

use std::ops::{Deref, Range};

use stratafs_engine::{Data, Intent};

use super::BLOCK;
use crate::edit::{Edit, Node};
use crate::error::require;
use crate::records::{Flags, Inode};
use crate::tree::Tree;
use crate::{Error, Filesystem, Kind, MAX_FILE_BYTES, NodeId, Result};

/// The most data that one transaction writes.
pub(crate) const WRITE_STEP_BYTES: usize = 1 << 20;
/// The most that one call reads.
const MAX_READ_BYTES: u64 = 64 << 20;

/// Bytes that were read from a file.
#[derive(Debug)]
pub struct FileData(Option<Data>);

impl Deref for FileData {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.as_deref().unwrap_or_default()
    }
}

/// What a write does besides storing bytes.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct WriteOptions {
    /// The bytes come late, from a cache. Times and capabilities are left alone, since they may have been set after the
    /// program wrote.
    #[doc(hidden)]
    pub delayed: bool,
    /// The writer lacks the privilege to keep set-id bits.
    pub clear_set_id: bool,
}

pub(super) fn require_file(inode: &Inode) -> Result<()> {
    require(!inode.is_directory(), libc::EISDIR, "it is a directory")?;
    require(inode.kind == Kind::File, libc::EINVAL, "not a regular file")
}

/// The end of a range that a file can hold.
pub(crate) fn end_of(offset: u64, length: u64) -> Result<u64> {
    let end = offset.checked_add(length).filter(|&end| end <= MAX_FILE_BYTES);
    end.ok_or_else(|| Error::new(libc::EFBIG, "the file would be too large"))
}

impl Filesystem {
    /// Reads `length` bytes of a file, or as many as there are, and at most 64 MiB.
    pub fn read(&self, node: NodeId, offset: u64, length: usize) -> Result<FileData> {
        let view = self.view(node.handle())?;
        let inode = view.inode(node.object())?;
        require_file(&inode)?;
        let length = inode.size.saturating_sub(offset).min(MAX_READ_BYTES).min(length as u64) as usize;
        Ok(FileData((length > 0).then(|| view.read(node.object(), offset, length)).transpose()?))
    }

    /// Brings part of a file into memory, for reads that are expected soon.
    pub(crate) fn prefetch(&self, node: NodeId, bytes: Range<u64>) {
        if let Ok(view) = self.view(node.handle()) {
            view.prefetch(node.object(), bytes);
        }
    }

    /// Writes to a file, each MiB atomically. Returns how much was written: less than all only if a later MiB failed.
    pub fn write(&self, node: NodeId, offset: u64, bytes: &[u8], options: WriteOptions) -> Result<usize> {
        end_of(offset, bytes.len() as u64)?;
        let mut written = 0;
        for piece in bytes.chunks(WRITE_STEP_BYTES) {
            let outcome = self.write_step(node, offset + written as u64, piece, options);
            match outcome {
                Ok(()) => written += piece.len(),
                Err(error) if written == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(written)
    }

    /// Makes a few small [delayed](WriteOptions::delayed) writes, each an offset and its bytes: all of them or none.
    pub(crate) fn write_delayed(&self, node: NodeId, pieces: &[(u64, &[u8])]) -> Result<()> {
        let span = |&(offset, bytes): &(u64, &[u8])| (offset % BLOCK + bytes.len() as u64).next_multiple_of(BLOCK);
        self.change_contents(node, Intent::Grow { bytes: pieces.iter().map(span).sum() }, |edit, file| {
            pieces.iter().try_for_each(|&(offset, bytes)| edit.write(file, offset, bytes))
        })
    }

    fn write_step(&self, node: NodeId, offset: u64, bytes: &[u8], options: WriteOptions) -> Result<()> {
        let write = |edit: &mut Edit<'_>, file: &mut Node| {
            edit.write(file, offset, bytes)?;
            if !options.delayed {
                file.modified(edit.now);
            }
            if !options.delayed || options.clear_set_id {
                edit.drop_privileges(file, options.clear_set_id)?;
            }
            Ok(())
        };
        let length = bytes.len() as u64;
        match self.change_contents(node, Intent::Grow { bytes: length }, write) {
            // A write that gives up as many blocks as it takes may borrow from the reserve, as `fallocate` promises.
            Err(full) if full.errno() == libc::ENOSPC => {
                let _turn = self.borrowing.lock();
                self.change_contents(node, Intent::Replace { bytes: length }, |edit, file| {
                    if edit.is_allocated(file, offset..offset + length)? {
                        write(edit, file)
                    } else {
                        Err(full.clone())
                    }
                })
            }
            outcome => outcome,
        }
    }

    /// Runs one atomic operation on a regular file that holds no stale bytes past its size, and stores its inode.
    pub(super) fn change_contents<T>(
        &self,
        node: NodeId,
        intent: Intent,
        mut operation: impl FnMut(&mut Edit<'_>, &mut Node) -> Result<T>,
    ) -> Result<T> {
        loop {
            let outcome = self.change(node.handle(), intent, |edit| {
                let mut file = edit.node(node.object())?;
                require_file(&file)?;
                if file.flags.contains(Flags::TRIMMING) {
                    return Ok(None);
                }
                let before = *file;
                let result = operation(edit, &mut file)?;
                // A delayed overwrite changes no attribute, and the engine records changed data by itself.
                if *file != before {
                    edit.store(&mut file)?;
                }
                Ok(Some(result))
            });
            match outcome {
                Ok(Some(result)) => return Ok(result),
                Ok(None) => self.finish_trimming(node)?,
                // Blocks that the operation meant to share have changed meanwhile.
                Err(error) if error.errno() == libc::EAGAIN => {}
                Err(error) => return Err(error),
            }
        }
    }
}

impl Edit<'_> {
    /// The caller stores `file`.
    pub(crate) fn write(&mut self, file: &mut Node, offset: u64, bytes: &[u8]) -> Result<()> {
        require_file(file)?;
        file.size = file.size.max(end_of(offset, bytes.len() as u64)?);
        let added = self.transaction.write(self.version, file.id, offset, bytes)?;
        file.add_allocated(added);
        Ok(())
    }
}
