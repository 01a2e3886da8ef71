//! Which parts of a file take space: truncating, preallocating, punching, and finding holes.
//!
//! These cover ranges of any length, so they go in *steps* of one transaction each. A step ends after a number of
//! windows that exist, however far apart they lie, so holes cost nothing.

use std::ops::Range;

use stratafs_engine::{BLOCK_BYTES, Block, Intent, Object, View, WINDOW_BYTES};

use super::data::{end_of, require_file};
use crate::edit::{Edit, Node};
use crate::error::require;
use crate::records::Flags;
use crate::tree::Tree;
use crate::{Error, Filesystem, MAX_FILE_BYTES, NodeId, Result};

pub(crate) const BLOCK: u64 = BLOCK_BYTES as u64;
pub(crate) const WINDOW_BLOCKS: usize = (WINDOW_BYTES / BLOCK) as usize;
const STEP_WINDOWS: u64 = 64;
const STEP_BYTES: u64 = STEP_WINDOWS * WINDOW_BYTES;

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

/// The indexes of the windows that overlap a range of bytes.
pub(crate) fn windows_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / WINDOW_BYTES..bytes.end.div_ceil(WINDOW_BYTES)
}

/// Where a step over `bytes` of an object ends.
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

/// The first offset in `bytes` that lies in a block of data, or else that lies in none.
pub(super) fn seek(view: &View, object: Object, bytes: Range<u64>, data: bool) -> Result<Option<u64>> {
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

impl Filesystem {
    /// Does what `fallocate` does. A range that holds more than 8 MiB takes several transactions.
    pub fn allocate(&self, node: NodeId, offset: u64, length: u64, mode: Allocate) -> Result<()> {
        require(length > 0, libc::EINVAL, "the range is empty")?;
        let end = end_of(offset, length)?;
        if mode != Allocate::Punch {
            // Filling the image first would only make other writers fail too.
            let room = self.engine.space().total_bytes;
            require(length <= room, libc::ENOSPC, "the range is larger than the image")?;
        }
        let mut position = offset;
        while position < end {
            position = match mode {
                Allocate::Punch => self.change_contents(node, Intent::Shrink, |edit, file| {
                    edit.contents_changed(file)?;
                    edit.punch_step(file, position..end)
                })?,
                Allocate::Reserve { keep_size } | Allocate::Zero { keep_size } => {
                    let step = position..end.min(position / BLOCK * BLOCK + STEP_BYTES);
                    let step = if end - position <= STEP_BYTES { position..end } else { step };
                    self.change_contents(node, Intent::Grow { bytes: step.end - step.start }, |edit, file| {
                        edit.reserve(file, step.clone(), matches!(mode, Allocate::Zero { .. }), keep_size)
                    })?;
                    step.end
                }
            };
        }
        Ok(())
    }

    /// The first offset from `offset` on that holds data. Gives `ENXIO` if there is none.
    pub fn seek_data(&self, node: NodeId, offset: u64) -> Result<u64> {
        self.seek(node, offset, true)
    }

    /// The first offset from `offset` on that is in a hole, is preallocated or is the end. Gives `ENXIO` from the end on.
    pub fn seek_hole(&self, node: NodeId, offset: u64) -> Result<u64> {
        self.seek(node, offset, false)
    }

    fn seek(&self, node: NodeId, offset: u64, data: bool) -> Result<u64> {
        let view = self.view(node.handle())?;
        let inode = view.inode(node.object())?;
        require_file(&inode)?;
        require(offset < inode.size, libc::ENXIO, "the offset is past the end of the file")?;
        let found = seek(&view, node.object(), offset..inode.size, data)?.or((!data).then_some(inode.size));
        found.ok_or_else(|| Error::new(libc::ENXIO, "no data follows the offset"))
    }
}

impl Edit<'_> {
    pub(super) fn contents_changed(&mut self, file: &mut Node) -> Result<()> {
        file.modified(self.now);
        self.drop_privileges(file, false)
    }

    fn reserve(&mut self, file: &mut Node, bytes: Range<u64>, zero: bool, keep_size: bool) -> Result<()> {
        if zero {
            self.punch(file, bytes.clone())?;
        }
        if !keep_size {
            file.size = file.size.max(bytes.end);
        }
        self.preallocate(file, bytes)?;
        self.contents_changed(file)
    }

    pub(crate) fn preallocate(&mut self, file: &mut Node, bytes: Range<u64>) -> Result<()> {
        if bytes.end > file.size {
            file.flags.set(Flags::RESERVED_PAST_END, true);
        }
        let added = self.transaction.preallocate(self.version, file.id, bytes)?;
        file.add_allocated(added);
        Ok(())
    }

    /// Whether a range has no hole.
    pub(super) fn is_allocated(&mut self, file: &Node, bytes: Range<u64>) -> Result<bool> {
        let blocks = bytes.start / BLOCK..bytes.end.div_ceil(BLOCK);
        for index in windows_of(&bytes) {
            let window = self.before()?.window(file.id, index)?;
            let first = index * WINDOW_BLOCKS as u64;
            let is_gap = |block| blocks.contains(&(first + block as u64)) && window.block(block) == Block::Hole;
            if (0..WINDOW_BLOCKS).any(is_gap) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(super) fn punch(&mut self, file: &mut Node, bytes: Range<u64>) -> Result<()> {
        if file.allocated_bytes > 0 {
            let added = self.transaction.punch(self.version, file.id, bytes)?;
            file.add_allocated(added);
        }
        Ok(())
    }

    /// Punches the start of a range, and returns where it stopped.
    pub(crate) fn punch_step(&mut self, file: &mut Node, bytes: Range<u64>) -> Result<u64> {
        let few_windows = file.allocated_bytes <= STEP_WINDOWS * BLOCK;
        let end = if few_windows { bytes.end } else { step_end(self.before()?, file.id, bytes.clone())? };
        self.punch(file, bytes.start..end).map(|()| end)
    }

    /// Sets the size of a file. If that frees more than one step can, the file is left flagged as trimming.
    pub(crate) fn resize(&mut self, file: &mut Node, size: u64) -> Result<()> {
        let old_size = std::mem::replace(&mut file.size, size);
        let unbounded = file.flags.contains(Flags::RESERVED_PAST_END) || file.flags.contains(Flags::TRIMMING);
        if size < old_size || size == old_size && unbounded {
            self.trim_step(file, size, if unbounded { MAX_FILE_BYTES } else { old_size })?;
        }
        Ok(())
    }

    /// Removes some of what lies past a file's size, all of which is between `start` and `end`. Returns where it stopped.
    pub(super) fn trim_step(&mut self, file: &mut Node, start: u64, end: u64) -> Result<u64> {
        let end = end.next_multiple_of(BLOCK);
        let stopped = self.punch_step(file, start..end)?;
        file.flags.set(Flags::TRIMMING, stopped < end);
        file.flags.set(Flags::RESERVED_PAST_END, false);
        Ok(stopped)
    }
}
