//! `copy_file_range`: copying that shares blocks, within a version or from another.
//!
//! Blocks can be shared if both offsets have the same alignment within a block. Then only the partial blocks at each
//! end are copied, and the last one is shared too if both files end in it. Otherwise every byte is copied, except that
//! holes stay holes.

use stratafs_engine::{Intent, Position};

use super::extents::{BLOCK, WRITE_STEP_BYTES, end_of, require_file, seek};
use super::{data, extents, privileges};
use crate::error::require;
use crate::volume::Volume;
use crate::volume::edit::{Edit, InodeMut};
use crate::volume::tree::Tree;
use crate::{ErrorKind, NodeId, Result};

pub(crate) fn copy_range(
    volume: &Volume,
    from: NodeId,
    from_offset: u64,
    to: NodeId,
    to_offset: u64,
    length: u64,
) -> Result<u64> {
    let source_version = volume.open_version(from.handle())?;
    let source = source_version.view(&volume.engine)?.inode(from.object())?;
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
        let step = data::change_contents(volume, to, Intent::Grow { bytes }, |edit, target| {
            copy_step(edit, start, target, to_offset + copied, length - copied)
        });
        match step {
            Ok(0) => break,
            Ok(bytes) => copied += bytes,
            // The source's name has moved to another version, where the next attempt finds it.
            Err(error) if error.kind() == ErrorKind::VersionGone && source_version.version()? != version => {}
            Err(error) if copied == 0 => return Err(error),
            Err(_) => break,
        }
    }
    Ok(copied)
}

/// Copies the start of a range, and returns how many bytes that was.
fn copy_step(edit: &mut Edit<'_>, from: Position, target: &mut InodeMut, offset: u64, length: u64) -> Result<u64> {
    let source_size = edit.transaction.view(from.version)?.inode(from.object)?.size;
    let length = length.min(source_size.saturating_sub(from.offset));
    if length == 0 {
        return Ok(0);
    }
    let ends_both = from.offset + length == source_size && offset + length >= target.size;
    let whole_blocks = if ends_both { length.next_multiple_of(BLOCK) } else { length / BLOCK * BLOCK };
    let copied = if from.offset % BLOCK != offset % BLOCK {
        copy_unaligned(edit, from, target, offset, length)?
    } else if !offset.is_multiple_of(BLOCK) || whole_blocks == 0 {
        copy_bytes(edit, from, target, offset, length.min(BLOCK - offset % BLOCK))?
    } else {
        extents::share_step(edit, from, target, offset, whole_blocks)?.min(length)
    };
    target.size = target.size.max(offset + copied);
    privileges::contents_changed(edit, target)?;
    Ok(copied)
}

fn copy_unaligned(edit: &mut Edit<'_>, from: Position, target: &mut InodeMut, offset: u64, length: u64) -> Result<u64> {
    let (view, end) = (edit.transaction.view(from.version)?, from.offset + length);
    let data = seek(view, from.object, from.offset..end, true)?.unwrap_or(end);
    if data > from.offset {
        return Ok(extents::punch_step(edit, target, offset..offset + (data - from.offset))? - offset);
    }
    let end = end.min(data + WRITE_STEP_BYTES as u64 - offset % BLOCK);
    let hole = seek(view, from.object, data..end, false)?.unwrap_or(end);
    copy_bytes(edit, from, target, offset, hole - data)
}

fn copy_bytes(edit: &mut Edit<'_>, from: Position, target: &mut InodeMut, offset: u64, length: u64) -> Result<u64> {
    let bytes = edit.transaction.view(from.version)?.read(from.object, from.offset, length as usize)?;
    extents::write(edit, target, offset, &bytes).map(|()| length)
}
