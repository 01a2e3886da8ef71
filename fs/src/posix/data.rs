//! Reading and writing the bytes of files.
//!
//! A file's bytes are those of the engine's object with the inode's number. Past its size an object reads as zeros,
//! unless a truncation is pending, so a file grows by changing nothing but its size.

use std::ops::{Deref, Range};

use stratafs_engine::{Data, Intent, Object, View};

use super::extents::{BLOCK, WRITE_STEP_BYTES, end_of, require_file};
use super::{cleanup, extents, privileges};
use crate::volume::edit::{Edit, InodeMut};
use crate::volume::records::Flags;
use crate::volume::tree::Tree;
use crate::volume::{Volume, edit};
use crate::{ErrorKind, NodeId, Result};

/// The most that one call reads.
const MAX_READ_BYTES: u64 = 64 << 20;

/// Bytes that were read from a file.
#[derive(Debug)]
pub struct FileData(Option<Data>);

impl FileData {
    /// Whether any of it had to be read from the device.
    #[doc(hidden)]
    pub fn was_fetched(&self) -> bool {
        self.0.as_ref().is_some_and(Data::was_fetched)
    }
}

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
    /// The write is the kernel's writeback of dirty pages. Times and capabilities are left alone, since they may have
    /// been set after the program wrote.
    #[doc(hidden)]
    pub delayed: bool,
    /// Leaves mtime and ctime alone, because the caller sets them.
    #[doc(hidden)]
    pub keep_times: bool,
    /// The writer lacks the privilege to keep set-id bits.
    pub clear_set_id: bool,
}

pub(crate) fn read(volume: &Volume, node: NodeId, offset: u64, length: usize) -> Result<FileData> {
    read_in(&volume.view(node.handle())?, node.object(), offset, length)
}

pub(crate) fn read_in(view: &View, id: Object, offset: u64, length: usize) -> Result<FileData> {
    let length = readable(view, id, offset, length)?;
    Ok(FileData((length > 0).then(|| view.read(id, offset, length)).transpose()?))
}

/// All the bytes of a file, unless it has more than `limit_bytes`.
#[cfg(feature = "fuse")]
pub(crate) fn read_small(volume: &Volume, node: NodeId, limit_bytes: usize) -> Result<Option<Data>> {
    let view = volume.view(node.handle())?;
    let length = readable(&view, node.object(), 0, limit_bytes + 1)?;
    Ok((length <= limit_bytes).then(|| view.read(node.object(), 0, length)).transpose()?)
}

#[cfg(feature = "fuse")]
pub(crate) fn start_read_in(
    view: &View,
    id: Object,
    offset: u64,
    length: usize,
) -> Result<stratafs_engine::PendingRead> {
    Ok(view.start_read(id, offset, readable(view, id, offset, length)?)?)
}

/// How many of `length` bytes at `offset` one read of a file returns.
fn readable(view: &View, id: Object, offset: u64, length: usize) -> Result<usize> {
    let inode = view.inode(id)?;
    require_file(&inode)?;
    Ok(inode.size.saturating_sub(offset).min(MAX_READ_BYTES).min(length as u64) as usize)
}

pub(crate) fn prefetch(volume: &Volume, node: NodeId, bytes: Range<u64>) {
    if let Ok(view) = volume.view(node.handle()) {
        view.prefetch(node.object(), bytes);
    }
}

pub(crate) fn write(volume: &Volume, node: NodeId, offset: u64, bytes: &[u8], options: WriteOptions) -> Result<usize> {
    end_of(offset, bytes.len() as u64)?;
    let mut written = 0;
    for piece in bytes.chunks(WRITE_STEP_BYTES) {
        let outcome = write_step(volume, node, offset + written as u64, piece, options);
        match outcome {
            Ok(()) => written += piece.len(),
            Err(error) if written == 0 => return Err(error),
            Err(_) => break,
        }
    }
    Ok(written)
}

pub(crate) fn write_delayed(volume: &Volume, node: NodeId, pieces: &[(u64, &[u8])]) -> Result<()> {
    let span = |&(offset, bytes): &(u64, &[u8])| (offset % BLOCK + bytes.len() as u64).next_multiple_of(BLOCK);
    change_contents(volume, node, Intent::Grow { bytes: pieces.iter().map(span).sum() }, |edit, file| {
        pieces.iter().try_for_each(|&(offset, bytes)| extents::write(edit, file, offset, bytes))
    })
}

fn write_step(volume: &Volume, node: NodeId, offset: u64, bytes: &[u8], options: WriteOptions) -> Result<()> {
    let write_piece = |edit: &mut Edit<'_>, file: &mut InodeMut| {
        extents::write(edit, file, offset, bytes)?;
        if !options.delayed && !options.keep_times {
            file.modified(edit.now);
        }
        if !options.delayed || options.clear_set_id {
            privileges::drop_privileges(edit, file, options.clear_set_id)?;
        }
        Ok(())
    };
    let length = bytes.len() as u64;
    match change_contents(volume, node, Intent::Grow { bytes: length }, write_piece) {
        // `fallocate` promises that allocated blocks can be overwritten. Such a write frees as many blocks as it
        // takes, so it may draw on the reserve.
        Err(full) if full.kind() == ErrorKind::ImageFull => {
            let _turn = volume.reserve_users.lock();
            change_contents(volume, node, Intent::Replace { bytes: length }, |edit, file| {
                if extents::is_allocated(edit, file, offset..offset + length)? {
                    write_piece(edit, file)
                } else {
                    Err(full.clone())
                }
            })
        }
        outcome => outcome,
    }
}

/// Runs one atomic operation on the contents of a regular file, and stores its inode. A pending truncation is completed
/// first, so that the operation cannot uncover stale bytes.
pub(super) fn change_contents<T>(
    volume: &Volume,
    node: NodeId,
    intent: Intent,
    mut operation: impl FnMut(&mut Edit<'_>, &mut InodeMut) -> Result<T>,
) -> Result<T> {
    loop {
        let outcome = edit::change(volume, node.handle(), intent, |edit| {
            let mut file = edit.node(node.object())?;
            require_file(&file)?;
            if file.flags.contains(Flags::TRUNCATING) {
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
            Ok(None) => cleanup::finish_truncate(volume, node)?,
            // Blocks that the operation meant to share have changed meanwhile.
            Err(error) if error.kind() == ErrorKind::Conflict => {}
            Err(error) => return Err(error),
        }
    }
}
