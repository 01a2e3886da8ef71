//! `fallocate`, and `lseek` to the next data or hole.

use std::ops::Range;

use stratafs_engine::Intent;

use super::extents::{BLOCK, STEP_BYTES, end_of, require_file, seek};
use super::{data, extents, privileges};
use crate::error::require;
use crate::volume::Volume;
use crate::volume::edit::{Edit, InodeMut};
use crate::volume::tree::Tree;
use crate::{Error, NodeId, Result};

/// What `fallocate` does to a range.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Allocate {
    /// Gives its holes blocks.
    Reserve {
        /// Whether the file stays shorter than the range's end.
        keep_size: bool,
    },
    /// Makes it read as zeros, and gives it blocks.
    Zero {
        /// Whether the file stays shorter than the range's end.
        keep_size: bool,
    },
    /// Makes it read as zeros, and frees its blocks.
    Punch,
}

/// With `keep_times`, the caller sets mtime and ctime.
pub(crate) fn allocate(
    volume: &Volume,
    node: NodeId,
    offset: u64,
    length: u64,
    mode: Allocate,
    keep_times: bool,
) -> Result<()> {
    require(length > 0, libc::EINVAL, "the range is empty")?;
    let end = end_of(offset, length)?;
    if mode != Allocate::Punch {
        // Filling the image first would only make other writers fail too.
        let capacity = volume.engine.space().total_bytes;
        require(length <= capacity, libc::ENOSPC, "the range is larger than the image")?;
    }
    let note_change = |edit: &mut Edit<'_>, file: &mut InodeMut| {
        if keep_times {
            privileges::drop_privileges(edit, file, false)
        } else {
            privileges::contents_changed(edit, file)
        }
    };
    let mut position = offset;
    while position < end {
        position = match mode {
            Allocate::Punch => data::change_contents(volume, node, Intent::Shrink, |edit, file| {
                note_change(edit, file)?;
                extents::punch_step(edit, file, position..end)
            })?,
            Allocate::Reserve { keep_size } | Allocate::Zero { keep_size } => {
                let step = position..end.min(position / BLOCK * BLOCK + STEP_BYTES);
                let step = if end - position <= STEP_BYTES { position..end } else { step };
                data::change_contents(volume, node, Intent::Grow { bytes: step.end - step.start }, |edit, file| {
                    reserve(edit, file, step.clone(), matches!(mode, Allocate::Zero { .. }), keep_size)?;
                    note_change(edit, file)
                })?;
                step.end
            }
        };
    }
    Ok(())
}

pub(crate) fn seek_data(volume: &Volume, node: NodeId, offset: u64) -> Result<u64> {
    seek_in_file(volume, node, offset, true)
}

pub(crate) fn seek_hole(volume: &Volume, node: NodeId, offset: u64) -> Result<u64> {
    seek_in_file(volume, node, offset, false)
}

fn seek_in_file(volume: &Volume, node: NodeId, offset: u64, data: bool) -> Result<u64> {
    let view = volume.view(node.handle())?;
    let inode = view.inode(node.object())?;
    require_file(&inode)?;
    require(offset < inode.size, libc::ENXIO, "the offset is past the end of the file")?;
    let found = seek(&view, node.object(), offset..inode.size, data)?.or((!data).then_some(inode.size));
    found.ok_or_else(|| Error::new(libc::ENXIO, "no data follows the offset"))
}

fn reserve(edit: &mut Edit<'_>, file: &mut InodeMut, bytes: Range<u64>, zero: bool, keep_size: bool) -> Result<()> {
    if zero {
        extents::punch(edit, file, bytes.clone())?;
    }
    if !keep_size {
        file.size = file.size.max(bytes.end);
    }
    extents::preallocate(edit, file, bytes)
}
