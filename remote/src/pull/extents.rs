//! Arithmetic on extents: what differs between two versions of a file, and what one file can reflink from another.

use std::collections::VecDeque;
use std::ops::Range;

use stratafs_engine::BLOCK_BYTES;
use stratafs_fs::stream::FileNumber;

use crate::records::Extent;

pub(super) const BLOCK: u64 = BLOCK_BYTES as u64;

/// What the receiver must do to a part of a file.
#[derive(Debug, PartialEq)]
pub(super) enum Change {
    Write(Extent),
    Zero(Range<u64>),
}

/// The extents of one file that only the old tree has, and those that only the new one has, in order.
#[derive(Default)]
pub(super) struct ChangedExtents {
    pub(super) old: VecDeque<Extent>,
    pub(super) new: VecDeque<Extent>,
    /// All before this offset has been taken.
    position: u64,
}

impl ChangedExtents {
    /// Takes the changes before `limit`. Every extent that starts before it must have been added.
    pub(super) fn take_until(&mut self, limit: u64) -> Vec<Change> {
        let mut changes = Vec::new();
        while self.position < limit {
            let start = self.position;
            let [old, new] = [&mut self.old, &mut self.new].map(|extents| {
                while extents.pop_front_if(|extent| extent.end() <= start).is_some() {}
                extents.front().copied()
            });
            let next_edge = |extent: &Extent| if extent.offset > start { extent.offset } else { extent.end() };
            let end = old.iter().chain(&new).map(next_edge).fold(limit, u64::min);
            self.position = end;
            let [old, new] = [old, new].map(|extent| extent?.clip(start..end));
            match (old, new, changes.last_mut()) {
                // An extent that was only split has a new key, but the same bytes.
                (Some(old), Some(new), _) if old.address == new.address => {}
                (_, Some(new), Some(Change::Write(last))) if last.is_continued_by(&new) => {
                    last.address.length += new.address.length;
                }
                (_, Some(new), _) => changes.push(Change::Write(new)),
                (Some(_), None, Some(Change::Zero(last))) if last.end == start => last.end = end,
                (Some(_), None, _) => changes.push(Change::Zero(start..end)),
                (None, None, _) => {}
            }
        }
        changes
    }
}

/// An extent of a file that the stream has a number for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Piece {
    pub(super) file: FileNumber,
    pub(super) file_bytes: u64,
    pub(super) extent: Extent,
}

impl Piece {
    /// The whole blocks of this piece that `source` has too, and their offset there.
    ///
    /// If both files end at the same byte, their last block counts as whole.
    pub(super) fn blocks_in(&self, source: &Extent, source_file_bytes: u64) -> Option<(Range<u64>, u64)> {
        let (own, other) = (self.extent.address, source.address);
        let (start, end) = (own.offset.max(other.offset), own.end().min(other.end()));
        if own.pack != other.pack || start >= end {
            return None;
        }
        let to = self.extent.offset + u64::from(start - own.offset);
        let (from, length) = (source.offset + u64::from(start - other.offset), u64::from(end - start));
        let ends_both = to + length == self.file_bytes && from + length == source_file_bytes;
        let last = if ends_both { (to + length).next_multiple_of(BLOCK) } else { (to + length) / BLOCK * BLOCK };
        let blocks = to.next_multiple_of(BLOCK)..last;
        (to % BLOCK == from % BLOCK && !blocks.is_empty()).then(|| (blocks, from.next_multiple_of(BLOCK)))
    }

    pub(super) fn clip(&self, bytes: Range<u64>) -> Option<Self> {
        self.extent.clip(bytes).map(|extent| Self { extent, ..*self })
    }
}
