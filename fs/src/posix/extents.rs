//! Changing which blocks a file has, inside a transaction: write, share, preallocate, punch and resize.
//!
//! The engine maps a file in *windows* of 128 KiB. An operation on a long range goes in *steps* of one transaction
//! each. A step covers a fixed number of windows that exist, however far apart they lie, so holes cost nothing.
//!
//! These functions update the inode in memory. The caller stores it.

use std::ops::Range;

use stratafs_engine::{BLOCK_BYTES, Block, Object, Position, View, WINDOW_BYTES};

use crate::error::require;
use crate::volume::batch::Batch;
use crate::volume::edit::{Edit, InodeMut};
use crate::volume::records::{Flags, Inode};
use crate::{Error, Kind, MAX_FILE_BYTES, Result};

pub(crate) const BLOCK: u64 = BLOCK_BYTES as u64;
pub(crate) const WINDOW_BLOCKS: usize = (WINDOW_BYTES / BLOCK) as usize;
const STEP_WINDOWS: u64 = 64;
pub(super) const STEP_BYTES: u64 = STEP_WINDOWS * WINDOW_BYTES;
/// The most data that one transaction writes.
pub(crate) const WRITE_STEP_BYTES: usize = 1 << 20;

pub(crate) fn require_file(inode: &Inode) -> Result<()> {
    require(!inode.is_directory(), libc::EISDIR, "it is a directory")?;
    require(inode.kind == Kind::File, libc::EINVAL, "not a regular file")
}

/// The end of a range, or `EFBIG` if no file can be that long.
pub(crate) fn end_of(offset: u64, length: u64) -> Result<u64> {
    let end = offset.checked_add(length).filter(|&end| end <= MAX_FILE_BYTES);
    end.ok_or_else(|| Error::new(libc::EFBIG, "the file would be too large"))
}

/// The indexes of the windows that overlap a range of bytes.
pub(crate) fn windows_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / WINDOW_BYTES..bytes.end.div_ceil(WINDOW_BYTES)
}

/// Where the first step over `bytes` of an object ends.
pub(super) fn step_end(view: &View, object: Object, bytes: Range<u64>) -> Result<u64> {
    if bytes.end - bytes.start > STEP_BYTES {
        for (count, window) in (0..).zip(view.windows(object, windows_of(&bytes))) {
            let (index, _) = window?;
            if count == STEP_WINDOWS {
                return Ok(index * WINDOW_BYTES);
            }
        }
    }
    Ok(bytes.end)
}

/// The first offset in `bytes` that lies in a block of data, or with `data` false the first that does not.
pub(crate) fn seek(view: &View, object: Object, bytes: Range<u64>, data: bool) -> Result<Option<u64>> {
    let mut position = bytes.start;
    for window in view.windows(object, windows_of(&bytes)) {
        let (index, window) = window?;
        let start = index * WINDOW_BYTES;
        if !data && start > position {
            break;
        }
        let mut blocks = (position.saturating_sub(start) / BLOCK) as usize..WINDOW_BLOCKS;
        if let Some(block) = blocks.find(|&block| matches!(window.block(block), Block::Data { .. }) == data) {
            return Ok(Some(position.max(start + block as u64 * BLOCK)).filter(|&found| found < bytes.end));
        }
        position = start + WINDOW_BYTES;
    }
    Ok((!data && position < bytes.end).then_some(position))
}

pub(crate) fn write(edit: &mut Edit<'_>, file: &mut InodeMut, offset: u64, bytes: &[u8]) -> Result<()> {
    require_file(file)?;
    file.size = file.size.max(end_of(offset, bytes.len() as u64)?);
    let added = edit.transaction.write(edit.version, file.id, offset, bytes)?;
    file.add_allocated(added)?;
    Ok(())
}

/// Shares the start of a range of whole blocks, and returns how many bytes that was. The size is left alone.
pub(crate) fn share_step(
    edit: &mut Edit<'_>,
    from: Position,
    target: &mut InodeMut,
    offset: u64,
    length: u64,
) -> Result<u64> {
    let source = edit.transaction.view(from.version)?;
    let length = step_end(source, from.object, from.offset..from.offset + length)? - from.offset;
    let length = step_end(edit.before()?, target.id, offset..offset + length)? - offset;
    let to = Position { version: edit.version, object: target.id, offset };
    let added = edit.transaction.share(from, to, length)?;
    target.add_allocated(added)?;
    Ok(length)
}

pub(crate) fn preallocate(edit: &mut Edit<'_>, file: &mut InodeMut, bytes: Range<u64>) -> Result<()> {
    if bytes.end > file.size {
        file.flags.set(Flags::RESERVED_PAST_END, true);
    }
    let added = edit.transaction.preallocate(edit.version, file.id, bytes)?;
    file.add_allocated(added)?;
    Ok(())
}

/// Whether a range has no hole.
pub(super) fn is_allocated(edit: &mut Edit<'_>, file: &InodeMut, bytes: Range<u64>) -> Result<bool> {
    let blocks = bytes.start / BLOCK..bytes.end.div_ceil(BLOCK);
    for index in windows_of(&bytes) {
        let window = edit.before()?.window(file.id, index)?;
        let first = index * WINDOW_BLOCKS as u64;
        let is_gap = |block| blocks.contains(&(first + block as u64)) && window.block(block) == Block::Hole;
        if (0..WINDOW_BLOCKS).any(is_gap) {
            return Ok(false);
        }
    }
    Ok(true)
}

pub(super) fn punch(edit: &mut Edit<'_>, file: &mut InodeMut, bytes: Range<u64>) -> Result<()> {
    if file.allocated_bytes > 0 {
        let added = edit.transaction.punch(edit.version, file.id, bytes)?;
        file.add_allocated(added)?;
    }
    Ok(())
}

/// Punches the start of a range, and returns where it stopped.
pub(crate) fn punch_step(edit: &mut Edit<'_>, file: &mut InodeMut, bytes: Range<u64>) -> Result<u64> {
    let few_windows = file.allocated_bytes <= STEP_WINDOWS * BLOCK;
    let end = if few_windows { bytes.end } else { step_end(edit.before()?, file.id, bytes.clone())? };
    punch(edit, file, bytes.start..end).map(|()| end)
}

/// Sets the size of a file. If that frees more than one step can, the file is left with a pending truncation.
pub(crate) fn resize(edit: &mut Edit<'_>, file: &mut InodeMut, size: u64) -> Result<()> {
    let old_size = std::mem::replace(&mut file.size, size);
    let unbounded = file.flags.contains(Flags::RESERVED_PAST_END) || file.flags.contains(Flags::TRUNCATING);
    if size < old_size || size == old_size && unbounded {
        truncate_step(edit, file, size, if unbounded { MAX_FILE_BYTES } else { old_size })?;
    }
    Ok(())
}

/// Does one step of a truncation, whose remaining blocks all lie between `start` and `end`. Returns where it stopped.
pub(super) fn truncate_step(edit: &mut Edit<'_>, file: &mut InodeMut, start: u64, end: u64) -> Result<u64> {
    let end = end.next_multiple_of(BLOCK);
    debug_assert!(start >= file.size, "a truncation frees blocks inside the file");
    let stopped = punch_step(edit, file, start..end)?;
    file.flags.set(Flags::TRUNCATING, stopped < end);
    file.flags.set(Flags::RESERVED_PAST_END, false);
    Ok(stopped)
}

/// Writes any amount to a file through a batch, and leaves its times alone. This stores the inode.
pub(crate) fn write_in_batch(batch: &mut Batch<'_>, file: Object, offset: u64, bytes: &[u8]) -> Result<()> {
    end_of(offset, bytes.len() as u64)?;
    for (piece, offset) in bytes.chunks(WRITE_STEP_BYTES).zip((offset..).step_by(WRITE_STEP_BYTES)) {
        let span = (offset % BLOCK + piece.len() as u64).next_multiple_of(BLOCK);
        let edit = batch.edit(span)?;
        let mut node = edit.node(file)?;
        write(edit, &mut node, offset, piece)?;
        edit.store(&mut node)?;
    }
    Ok(())
}

/// Makes a file the same as another from the offset of `from` to `end`, through a batch. The range starts at a block,
/// and ends at one or with the file. This stores the inode.
pub(crate) fn share_in_batch(batch: &mut Batch<'_>, mut from: Position, file: Object, end: u64) -> Result<()> {
    /// Sharing a block is charged this fraction of writing it, for its records.
    const CHARGE_DIVISOR: u64 = 32;
    const MAX_CHARGE_BYTES: u64 = 256 << 10;
    while from.offset < end {
        let length = end.next_multiple_of(BLOCK) - from.offset;
        let edit = batch.edit(BLOCK + MAX_CHARGE_BYTES.min(length / CHARGE_DIVISOR))?;
        let mut node = edit.node(file)?;
        from.offset += share_step(edit, from, &mut node, from.offset, length)?;
        edit.store(&mut node)?;
    }
    Ok(())
}
