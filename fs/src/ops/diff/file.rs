//! Comparing two files.
//!
//! The records of a file's windows give each block's address and checksum. Two blocks at one address are equal, and two
//! with different checksums are not. So data is read only for blocks with the same checksum at different addresses.

use std::ops::Range;
use std::sync::LazyLock;

use stratafs_engine::{BLOCK_BYTES, Block, Object, View, WINDOW_BYTES, Window};
use xxhash_rust::xxh3::xxh3_64;

use crate::posix::extents::{BLOCK, WINDOW_BLOCKS, windows_of};
use crate::volume::records::Inode;
use crate::volume::tree::{Tree, Xattrs};
use crate::{Kind, Result};

/// Comparing a file up to this size whole is cheaper than finding out where it changed.
pub(crate) const SMALL_FILE_BYTES: u64 = 8 * WINDOW_BYTES;

static ZEROS_CHECKSUM: LazyLock<u64> = LazyLock::new(|| xxh3_64(&[0; BLOCK_BYTES]));

/// Where the bytes of two files may differ.
#[derive(Clone, Debug)]
pub(crate) enum Scope {
    Everywhere,
    /// In the windows with these indexes, which are in order.
    Windows(Vec<u64>),
}

/// An inode in a version.
#[derive(Clone, Copy)]
pub(crate) struct File<'a> {
    pub(crate) view: &'a View,
    pub(crate) id: Object,
    pub(crate) inode: Inode,
}

fn checksum(block: Block) -> u64 {
    match block {
        Block::Data { checksum } => checksum,
        Block::Hole | Block::Preallocated => *ZEROS_CHECKSUM,
    }
}

impl<'a> File<'a> {
    /// An inode that has a name.
    pub(crate) fn find(view: &'a View, id: Object) -> Result<Option<Self>> {
        Ok(view.linked_inode(id)?.map(|inode| Self { view, id, inode }))
    }

    pub(crate) fn xattrs(&self) -> Result<Xattrs> {
        self.view.xattrs(self.id, &self.inode)
    }

    /// Whether a user would call it a change: anything but ctime, links, storage, and the times of a directory.
    pub(crate) fn differs_from(&self, other: &File<'_>, scope: &Scope) -> Result<bool> {
        let (a, b) = (&self.inode, &other.inode);
        Ok((a.mode, a.uid, a.gid) != (b.mode, b.uid, b.gid)
            || !a.is_directory() && (a.mtime, a.atime) != (b.mtime, b.atime)
            || self.xattrs()? != other.xattrs()?
            || !self.has_contents_of(other, scope, true)?)
    }

    /// Whether both are of one kind and hold the same bytes, target or device. Unless `read_data` is set, equal
    /// checksums are trusted, so that one of the versions may have lost its data.
    pub(crate) fn has_contents_of(&self, other: &File<'_>, scope: &Scope, read_data: bool) -> Result<bool> {
        let (a, b) = (&self.inode, &other.inode);
        match a.kind {
            _ if a.kind != b.kind => Ok(false),
            Kind::Symlink => Ok(self.id == other.id || self.view.target(self.id)? == other.view.target(other.id)?),
            Kind::File if a.size != b.size => Ok(false),
            Kind::File => self.visit_windows(other, scope, windows_of(&(0..a.size)), |index, ours, theirs| {
                let blocks = (a.size - index * WINDOW_BYTES).div_ceil(BLOCK).min(WINDOW_BLOCKS as u64);
                let differing = self.differing_blocks(other, index, [ours, theirs], read_data)?;
                Ok(u64::from(differing.trailing_zeros()) >= blocks)
            }),
            _ => Ok(a.rdev == b.rdev),
        }
    }

    /// The blocks of a window that read differently in the two files, as bits.
    pub(crate) fn differing_blocks(
        &self,
        other: &File<'_>,
        index: u64,
        [ours, theirs]: [&Window; 2],
        read_data: bool,
    ) -> Result<u32> {
        let (mut differing, mut unsure) = (0u32, 0u32);
        for block in (0..WINDOW_BLOCKS).filter(|&block| !ours.same_storage(block, theirs, block)) {
            let same_checksum = checksum(ours.block(block)) == checksum(theirs.block(block));
            *(if same_checksum { &mut unsure } else { &mut differing }) |= 1 << block;
        }
        if unsure != 0 && read_data {
            let read = |file: &File<'_>| file.view.read(file.id, index * WINDOW_BYTES, WINDOW_BYTES as usize);
            let (ours, theirs) = (read(self)?, read(other)?);
            for (block, (ours, theirs)) in ours.chunks(BLOCK_BYTES).zip(theirs.chunks(BLOCK_BYTES)).enumerate() {
                differing |= u32::from(ours != theirs) << block;
            }
        }
        Ok(differing)
    }

    /// Shows `visit` each pair of windows within `scope` and `indexes` of which either exists, in order. Stops and
    /// returns false as soon as it does.
    pub(crate) fn visit_windows(
        &self,
        other: &File<'_>,
        scope: &Scope,
        indexes: Range<u64>,
        mut visit: impl FnMut(u64, &Window, &Window) -> Result<bool>,
    ) -> Result<bool> {
        let first = [indexes.start];
        let listed = match scope {
            Scope::Windows(listed) => &listed[listed.partition_point(|&index| index < indexes.start)..],
            // Bloom filters can answer a point lookup of a missing window, and cannot answer a scan.
            Scope::Everywhere if indexes.end <= indexes.start + 1 => &first[..],
            Scope::Everywhere => return self.visit_all_windows(other, indexes, visit),
        };
        for &index in listed.iter().take_while(|&&index| index < indexes.end) {
            if !visit(index, &self.view.window(self.id, index)?, &other.view.window(other.id, index)?)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn visit_all_windows(
        &self,
        other: &File<'_>,
        indexes: Range<u64>,
        mut visit: impl FnMut(u64, &Window, &Window) -> Result<bool>,
    ) -> Result<bool> {
        let mut sides = [self.view.windows(self.id, indexes.clone()), other.view.windows(other.id, indexes)];
        let mut heads = [sides[0].next().transpose()?, sides[1].next().transpose()?];
        while let Some(index) = heads.iter().flatten().map(|(index, _)| *index).min() {
            let mut pair = [Window::default(), Window::default()];
            for ((head, side), slot) in heads.iter_mut().zip(&mut sides).zip(&mut pair) {
                if let Some((_, window)) = head.take_if(|(at, _)| *at == index) {
                    (*slot, *head) = (window, side.next().transpose()?);
                }
            }
            if !visit(index, &pair[0], &pair[1])? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
