//! The address of one block of one file, and finding out what is stored there.

use stratafs_engine::{BLOCK_BYTES, Block, Object, Position, Version, WINDOW_BYTES, Window};

use crate::Handle;
use crate::volume::Volume;

/// The handle, inode and block of a place.
pub(super) const PLACE_WORDS: usize = 3;
pub(super) const WINDOW_BLOCKS: u64 = WINDOW_BYTES / BLOCK_BYTES as u64;

/// A block of a file.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) struct Place {
    pub(super) handle: Handle,
    pub(super) inode: Object,
    pub(super) block: u64,
}

impl Place {
    pub(super) fn plus(self, blocks: u64) -> Self {
        Self { block: self.block.saturating_add(blocks), ..self }
    }

    pub(super) fn position(self, version: Version) -> Position {
        Position { version, object: self.inode, offset: self.block * BLOCK_BYTES as u64 }
    }
}

impl From<[u64; PLACE_WORDS]> for Place {
    fn from([handle, inode, block]: [u64; PLACE_WORDS]) -> Self {
        Self { handle: Handle(handle as u32), inode: Object(inode), block }
    }
}

/// Looks up what places hold. It caches the last window, since places mostly come in runs.
pub(super) struct Prober<'a> {
    volume: &'a Volume,
    last: Option<(Place, Window)>,
}

impl<'a> Prober<'a> {
    pub(super) fn new(volume: &'a Volume) -> Self {
        Self { volume, last: None }
    }

    /// The address on the device of the block at `place`, if that block has this checksum.
    pub(super) fn locate(&mut self, place: Place, checksum: u64) -> Option<u64> {
        let start = Place { block: place.block - place.block % WINDOW_BLOCKS, ..place };
        if self.last.as_ref().is_none_or(|last| last.0 != start) {
            // What is gone or cannot be read is no copy to share.
            let window = self.volume.view(place.handle).ok()?.window(place.inode, place.block / WINDOW_BLOCKS).ok()?;
            self.last = Some((start, window));
        }
        let (window, block) = (&self.last.as_ref()?.1, (place.block % WINDOW_BLOCKS) as usize);
        window.location(block).filter(|_| window.block(block) == Block::Data { checksum })
    }
}
